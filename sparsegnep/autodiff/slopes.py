"""Sparse derivatives, by one sweep back through a program that carries all rows at once.

It takes time in proportion to the entries that it makes. No colouring is needed, so hubs and dense
rows cost no more than their own entries.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.operations import Operation
from sparsegnep.autodiff.program import Function, Program
from sparsegnep.autodiff.stages import Applied, Inputs, Sums
from sparsegnep.autodiff.tape import tape_of
from sparsegnep.autodiff.template import COMMON, Domains, Template
from sparsegnep.autodiff.values import (
    MOVES,
    NO_INDICES,
    ONE,
    SLOT,
    At,
    Side,
    Terms,
    Values,
    ascending,
    run_starts,
    runs,
)
from sparsegnep.kernels.arithmetic import joined
from sparsegnep.kernels.lookups import indexed, keys_of, marked
from sparsegnep.problem.patterns import compact, with_values

HUB = 16  # readers and terms of a sum, beyond which their product dwarfs their number
KEPT_PARTIALS = 256  # templates; more than CasADi has operations


@dataclass(frozen=True, eq=False)
class Entries:
    """Those of a sparse matrix, in the order of rows and then of columns."""

    rows: Vector
    columns: Vector
    values: Values

    @staticmethod
    def joined(parts: list["Entries"]) -> "Entries":
        """One after the other."""
        rows, columns = np.hstack([(part.rows, part.columns) for part in parts])
        return Entries(rows, columns, Values.joined(part.values for part in parts))

    def __getitem__(self, index: Vector | slice) -> "Entries":
        return Entries(indexed(self.rows, index), indexed(self.columns, index), self.values[index])


@dataclass(frozen=True, eq=False)
class Contributions:
    """Terms that have yet to be added up into the entries in their rows and columns."""

    rows: Vector
    columns: Vector
    terms: Terms

    def __getitem__(self, index: Vector | slice) -> "Contributions":
        rows, columns = indexed(self.rows, index), indexed(self.columns, index)
        return Contributions(rows, columns, self.terms[index])


def added_up(program: Program, parts: list[Contributions]) -> Entries:
    """The entries that they make, without those that are 0. The list is emptied, to save memory."""
    rows = joined([NO_INDICES, *(part.rows for part in parts)])
    columns = joined([NO_INDICES, *(part.columns for part in parts)])
    terms = Terms.joined([part.terms for part in parts])
    parts.clear()
    keys = keys_of(rows, columns, int(columns.max(initial=0)) + 1)
    order = ascending(keys)
    is_first = run_starts(indexed(keys, order))
    del keys
    terms, firsts = terms[order], is_first if isinstance(order, slice) else indexed(order, is_first)
    rows, columns = indexed(rows, firsts), indexed(columns, firsts)
    del order, firsts
    entries = Entries(rows, columns, program.sums(len(rows), is_first.cumsum() - 1, terms))
    return entries if entries.values.factor.all() else entries[entries.values.factor != 0]


def slopes(
    program: Program,
    outputs: Values,
    sides: Sequence[Side],
    rows: Vector | None = None,
    weights: Values | None = None,
) -> list[Entries]:
    """The derivatives of the outputs by each of these sides.

    Outputs with the same one of `rows` are added, after multiplying them by constant `weights`.
    """
    rows = np.arange(len(outputs), dtype=SLOT) if rows is None else rows
    found = _Sweep(program, sum(side.trait for side in sides)).run(outputs, rows, weights)
    return [added_up(program, found[side]) for side in sides]


def slopes_up_to_hubs(
    program: Program, outputs: Values, rows: Vector, weights: Values | None
) -> list[Entries]:
    """The same by x, by y, and by the slots of long sums in x that many rows read.

    The first two leave out what passes through those, which would be dense.
    """
    sweep = _Sweep(program, MOVES, stops_at_hubs=True)
    found = sweep.run(outputs, rows, weights)
    return [added_up(program, parts) for parts in (found[Side.X], found[Side.Y], sweep.at_hubs)]


class _Sweep:
    """The columns of what waits at a stage are slots of that stage."""

    def __init__(self, program: Program, wanted: int, stops_at_hubs: bool = False) -> None:
        self._program, self._wanted, self._stops_at_hubs = program, wanted, stops_at_hubs
        self._waiting: dict[int, list[Contributions]] = {}
        self._latest_first: list[int] = []
        self.at_hubs: list[Contributions] = []

    def _hand_on(self, given: Contributions) -> None:
        """Each goes to the stage that fills its column."""
        if not len(given.rows):
            return
        stages = indexed(self._program.stage_of, given.columns)
        stages = stages.astype(np.min_scalar_type(len(self._program.stages)))  # for a radix sort
        order = ascending(stages)
        ends = [*np.flatnonzero(run_starts(stages := indexed(stages, order))).tolist(), len(stages)]
        for first, last in pairwise(ends):
            if (number := int(stages[first])) not in self._waiting:
                heapq.heappush(self._latest_first, -number)
            part = slice(first, last) if isinstance(order, slice) else order[first:last]
            self._waiting.setdefault(number, []).append(given[part])

    def run(
        self, outputs: Values, rows: Vector, weights: Values | None
    ) -> list[list[Contributions]]:
        """What arrives at the inputs, by side."""
        seeds = Contributions(
            rows, outputs.slot, Terms.of(Values.constant(outputs.factor), weights)
        )
        self._hand_on(seeds[self._is_wanted(outputs.slot)])
        found: list[list[Contributions]] = [[] for _ in Side]
        while self._latest_first:
            number = -heapq.heappop(self._latest_first)
            stage, parts = self._program.stages[number], self._waiting.pop(number)
            if isinstance(stage, Inputs):
                found[stage.side] += [
                    Contributions(part.rows, stage.places[part.columns - stage.start], part.terms)
                    for part in parts
                ]
                continue
            adjoint = added_up(self._program, parts)
            if isinstance(stage, Sums):
                onward = self._through_sums(stage, adjoint)
            else:
                assert isinstance(stage, Applied)
                onward = self._through_operation(stage, adjoint)
            for part in onward:
                self._hand_on(part)
        return found

    def _is_wanted(self, slots: Vector) -> Vector:
        return np.asarray(indexed(self._program.traits, slots) & self._wanted != 0)

    def _through_sums(self, stage: Sums, adjoint: Entries) -> Iterator[Contributions]:
        own = adjoint.columns - stage.start
        starts = indexed(stage.starts, own)
        lengths = indexed(stage.starts, own + 1) - starts
        if self._stops_at_hubs and min(len(own), lengths.max(initial=0)) > HUB:
            is_hub = np.minimum(np.bincount(own)[own], lengths) > HUB
            is_hub &= self._program.traits.take(adjoint.columns) & Side.X.trait != 0
            hubs, lengths[is_hub] = adjoint[is_hub], 0
            self.at_hubs.append(Contributions(hubs.rows, hubs.columns, Terms.of(hubs.values)))
        terms, entries = runs(starts, lengths)
        for by, other in ((stage.right, stage.left), (stage.left, stage.right)):
            if not len(by):
                continue
            columns, term, entry = indexed(by, terms), terms, entries
            if not (is_wanted := self._is_wanted(columns)).all():
                columns, term, entry = (indexed(each, is_wanted) for each in (columns, term, entry))
            factor = indexed(adjoint.values.factor, entry)
            if len(stage.factor):
                factor *= indexed(stage.factor, term)
            partial = indexed(other, term) if len(other) else np.full(len(term), ONE, dtype=SLOT)
            products = Terms(factor, indexed(adjoint.values.slot, entry), partial)
            yield Contributions(indexed(adjoint.rows, entry), columns, products)

    def _through_operation(self, stage: Applied, adjoint: Entries) -> Iterator[Contributions]:
        own = adjoint.columns - stage.start
        for number, argument in enumerate(stage.arguments):
            if not (kept := marked(self._is_wanted(indexed(argument.slot, own)))).size:
                continue
            if number not in stage.partials:
                stage.partials[number] = _partials(self._program, stage, number)
            at = indexed(own, kept)
            terms, operands = (
                Terms.of(adjoint.values[kept], stage.partials[number][at]),
                argument[at],
            )
            terms.factor[:] *= operands.factor
            onward = Contributions(indexed(adjoint.rows, kept), operands.slot, terms)
            yield onward if terms.factor.all() else onward[terms.factor != 0]


def _entry_by_entry(count: int) -> Domains:
    domains = Domains()
    domains.add(COMMON, np.zeros(count, dtype=int))
    return domains


@lru_cache(KEPT_PARTIALS)
def _partial(operation: Operation, number: int) -> Template:
    """CasADi's formula for the derivative by one operand."""
    symbols = ca.SX.sym("operand", operation.arity)
    slope = ca.gradient(operation.formula(*symbols.elements()), symbols[number])
    return Template(tape_of([ca.densify(slope)], [symbols]), np.ones_like, _entry_by_entry(0))


def _partials(program: Program, stage: Applied, number: int) -> Values:
    template, domains = _partial(stage.operation, number), _entry_by_entry(stage.stop - stage.start)
    table = template.written(program, domains, ((1, stage.arguments[at]) for at in template.reads))
    return table.get(template.left_sides, COMMON + 1)


class Jacobian:
    """A CSR array on a fixed pattern, as a function."""

    def __init__(self, program: Program, entries: Entries, shape: tuple[int, int]) -> None:
        starts = np.append(0, np.cumsum(np.bincount(entries.rows, minlength=shape[0])))
        marks = np.ones(len(entries.rows), dtype=bool)
        self.pattern = compact(sparse.csr_array((marks, entries.columns, starts), shape))
        _ = self.pattern.has_canonical_format  # so that no matrix on it is searched again
        self._program, self._data = program, Function(program, entries.values)
        self.constant = not self._data.has(MOVES)

    def curved_rows(self) -> Vector:
        """Marks the rows with an entry that depends on x."""
        is_curved = self._program.has(self._data.values, Side.X.trait)
        return np.asarray(with_values(self.pattern, 1.0 * is_curved).sum(axis=1) > 0)

    def __call__(self, at: At) -> Sparse:
        return with_values(self.pattern, self._data(at))
