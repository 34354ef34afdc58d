"""Formulas for one member, sorted into steps that serve all members at once.

A chain of additions, with the products that it alone uses, becomes one sum. So a sparse matrix
that CasADi has written out entry by entry is a single step again, whatever its graph.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.operations import COMPARISONS
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.tape import LEAVES, OPERANDS, Tape, sweep
from sparsegnep.autodiff.values import SLOT, Terms, Values, ascending, run_starts
from sparsegnep.kernels.compiler import kernel

COMMON, STRAY = 0, np.iinfo(np.int32).max  # the domains of what all may read, and of what none may


@dataclass
class Domains:
    """Sets of members. Each member belongs to one of its domain's `parent`, whose symbols it sees.

    A domain's `lineage` has a row per member: its ancestors, from the common one down to itself.
    """

    parent: list[int] = field(default_factory=lambda: [-1])
    lineage: list[Vector] = field(default_factory=lambda: [np.zeros((1, 1), dtype=SLOT)])

    def add(self, parent: int, owner: Vector) -> int:
        """A new domain, with a member for each entry of `owner`."""
        self.parent.append(parent)
        own = np.arange(len(owner), dtype=SLOT)
        self.lineage.append(np.column_stack([self.lineage[parent][owner], own]))
        return len(self.parent) - 1

    def ancestors(self, domain: int) -> list[int]:
        """Those whose symbols it sees, from the common one down to itself."""
        return [] if domain < 0 else [*self.ancestors(self.parent[domain]), domain]


@kernel
def _deepest(nodes: Any, first: Any, second: Any, parent: Any, domain: Any) -> None:
    """A node has the deeper of its operands' domains, if that sees the other."""
    for node in nodes:
        upper, lower = domain[first[node]], domain[second[node]]
        if upper > lower:
            upper, lower = lower, upper
        ancestor = lower
        while upper < ancestor < STRAY:
            ancestor = parent[ancestor]
        domain[node] = lower if ancestor == upper else STRAY


@kernel
def _levels(nodes: Any, first: Any, second: Any, is_own: Any, chain: Any, level: Any) -> None:
    """A node comes after the operands that have values of their own. Chains go by their heads."""
    for node in nodes:
        one, other = first[node], second[node]
        level[node] = max(level[one] + is_own[one], level[other] + is_own[other])
        chain[node] = chain[chain[node]]


@cache
def _lookup(codes: tuple[int, ...]) -> Vector:
    return np.isin(np.arange(OPERANDS + 1), codes)


def _is_among(code: Vector, *codes: int) -> Vector:
    return _lookup(codes).take(code, mode="clip")


class Template:
    """The outputs of a tape, which is used up. Each of its symbols has a domain.

    The outputs marked `is_relation` are comparisons, and stand for their left and right sides.
    """

    def __init__(
        self,
        tape: Tape,
        domain_of: Callable[[Vector], Vector],
        domains: Domains,
        is_relation: Vector | None = None,
    ) -> None:
        self._tape = tape
        self._zero, self._one, minus_one, two = tape.constants(0, 1, -1, 2)
        self.left_sides, self.right_sides = tape.outputs, np.full_like(tape.outputs, self._zero)
        if is_relation is not None:
            self._take_apart(np.flatnonzero(is_relation))
        for code, factor in ((ca.OP_NEG, minus_one), (ca.OP_TWICE, two)):
            tape.second[tape.code == code] = factor
        tape.code[_is_among(tape.code, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ)] = ca.OP_MUL

        inputs = np.flatnonzero(tape.code == ca.OP_INPUT)
        self._inputs = inputs[ascending(tape.second[inputs])]
        self.reads = tape.second[self._inputs]  # the symbols that occur, ascending
        inner = np.flatnonzero(~_is_among(tape.code, *LEAVES)).astype(np.int32)
        self._domain = np.zeros(len(tape.code), dtype=np.int32)
        self._domain[tape.code == ca.OP_PARAMETER] = STRAY
        self._domain[self._inputs] = domain_of(self.reads)
        if self._domain.any():
            parent = np.array(domains.parent, dtype=np.int32)
            sweep(_deepest, inner, tape.first, tape.second, parent, self._domain)
        self.domain_of_sides = self._domain[self.left_sides], self._domain[self.right_sides]
        self._sort_into_steps(inner)

    def _take_apart(self, relations: Vector) -> None:
        tape, nodes = self._tape, self.left_sides[relations]
        code = tape.code[nodes]
        # CasADi decides such relations as x == x or x**2 >= 0 itself.
        is_decided, is_comparison = code == ca.OP_CONST, _is_among(code, ca.OP_LE, ca.OP_EQ)
        decided = np.where(is_decided & (tape.number[nodes] != 0), self._zero, self._one)
        left = np.where(is_comparison, tape.first[nodes], decided)
        right = np.where(is_comparison, tape.second[nodes], self._zero)
        is_chained = _is_among(tape.code[[left, right]], *COMPARISONS).any(axis=0)
        self.is_malformed = ~(is_decided | is_comparison) | is_chained
        self.is_equality = code != ca.OP_LE
        # CasADi may swap the sides of ==, and the multiplier's sign should not depend on that.
        is_constant = (tape.code[[left, right]] == ca.OP_CONST) & (code == ca.OP_EQ)
        self.equates_to_a_constant = is_constant.any(axis=0)
        self.left_sides[relations] = np.where(is_constant[0], right, left)
        self.right_sides[relations] = np.where(is_constant[0], left, right)
        is_inner = ~_is_among(tape.code, *LEAVES)
        is_read = np.zeros(len(tape.code), dtype=bool)
        for operands in (tape.first[is_inner], tape.second[is_inner], self.left_sides):
            is_read[operands] = True
        tape.code[nodes[is_comparison & ~is_read[nodes]]] = ca.OP_CONST  # so that it is not run

    def _sort_into_steps(self, inner: Vector) -> None:
        tape, domain, size = self._tape, self._domain, len(self._domain)
        read = [tape.first[inner], tape.second[inner], self.left_sides, self.right_sides]
        is_used_once = np.bincount(np.concatenate(read), minlength=size) == 1
        is_sum, is_product = _is_among(tape.code, ca.OP_ADD, ca.OP_SUB), tape.code == ca.OP_MUL
        sums = np.flatnonzero(is_sum).astype(np.int32)
        operands = np.column_stack([tape.first[sums], tape.second[sums]])
        is_private = is_used_once[operands] & (domain[operands] == domain[sums, None])
        # Only one operand continues a chain, so that terms are added in the order written.
        subtracts, continues = tape.code[sums] == ca.OP_SUB, is_private & is_sum[operands]
        continues[:, 1] &= ~(continues[:, 0] | subtracts)
        self._has_value = np.ones(size, dtype=bool)
        self._has_value[operands[continues | (is_private & is_product[operands])]] = False
        self._has_value[tape.code == OPERANDS] = False

        chain, level = np.arange(size, dtype=np.int32), np.zeros(size, dtype=np.int32)
        chain[sums.repeat(2)[continues.ravel()]] = operands[continues]
        sweep(_levels, inner, tape.first, tape.second, self._has_value, chain, level)
        nodes = inner[self._has_value[inner]]
        code = np.where((is_sum | is_product)[nodes], ca.OP_ADD, tape.code[nodes])
        keys = level[nodes] * (domain[nodes].max(initial=0) + np.int64(1)) + domain[nodes]
        keys = keys * (OPERANDS + 1 + len(tape.calls) + 1) + code
        order = ascending(keys)
        self._nodes, self._code = nodes[order], code[order]
        self._steps = np.append(np.flatnonzero(run_starts(keys[order])), len(nodes))

        place = np.empty(size, dtype=np.int32)  # of each chain among the nodes
        place[chain[self._nodes]] = np.arange(len(nodes))
        products, is_term = nodes[is_product[nodes]], ~continues.ravel()
        terms = np.append(operands.ravel()[is_term], products)
        targets = place[chain[np.append(sums.repeat(2)[is_term], products)]]
        is_negative = np.zeros(len(terms), dtype=bool)
        is_negative[: len(terms) - len(products)] = np.column_stack(
            [subtracts & False, subtracts]
        ).ravel()[is_term]
        is_written_out = ~self._has_value[terms]
        is_written_out[len(terms) - len(products) :] = True
        order = ascending(targets)
        terms, is_written_out = terms[order], is_written_out[order]
        self._targets, self._signs = targets[order], np.where(is_negative[order], -1.0, 1.0)
        self._left = np.where(is_written_out, tape.first[terms], self._one)
        self._right = np.where(is_written_out, tape.second[terms], terms)

    def written(
        self, program: Program, domains: Domains, symbols: Iterator[tuple[int, Values]]
    ) -> "Table":
        """Append the formulas to a program, for all members.

        `symbols` gives the values of those in `reads`, run by run: a run's length, and its values
        for one member after the other.
        """
        tape, table = self._tape, Table(self._domain, self._has_value, domains)
        constants = np.flatnonzero(tape.code == ca.OP_CONST)
        table.put(constants, Values.constant(tape.number[constants]))
        done = 0
        for length, values in symbols:
            table.put(self._inputs[done : done + length], values)
            done += length
        ends = zip(self._steps.tolist(), self._targets.searchsorted(self._steps), strict=True)
        for (first, first_term), (last, last_term) in pairwise(ends):
            nodes, code = self._nodes[first:last], int(self._code[first])
            domain = int(self._domain[nodes[0]])
            if code != ca.OP_ADD:
                operation = tape.operation(code)
                given = [
                    table.get(part, domain) for part in _operands(tape, nodes, operation.arity)
                ]
                table.put(nodes, program.applied(operation, given))
                continue
            count, span = len(domains.lineage[domain]), slice(first_term, last_term)
            terms = Terms.of(
                table.get(self._left[span], domain), table.get(self._right[span], domain)
            )
            terms.factor.reshape(count, last_term - first_term)[:] *= self._signs[span]
            targets = len(nodes) * np.arange(count)[:, None] + (self._targets[span] - first)
            table.put(nodes, program.sums(count * len(nodes), targets.ravel(), terms))
        return table


def written_once(program: Program, tape: Tape, symbols: Values) -> Values:
    """Append a tape to a program, given the values of all its symbols. Returns its outputs'."""
    domains = Domains()
    template = Template(tape, np.zeros_like, domains)
    read = [(len(template.reads), symbols[template.reads])]
    return template.written(program, domains, iter(read)).get(template.left_sides, COMMON)


def _operands(tape: Tape, nodes: Vector, arity: int) -> list[Vector]:
    """More than two hang on a chain of pairs."""
    found = [tape.second[nodes]]
    for _ in range(arity - 2):
        nodes = tape.first[nodes]
        found.append(tape.second[nodes])
    return [tape.first[nodes], *reversed(found)] if arity > 1 else found


class Table:
    """The values of a template's nodes, for each member of their domains."""

    def __init__(self, domain: Vector, has_value: Vector, domains: Domains) -> None:
        self._domain, self._lineage, self._filled = domain, domains.lineage, 0
        counts, depths = np.array([table.shape for table in domains.lineage]).T
        self._depth = depths - 1
        self._values = Values.constant(np.zeros(counts[domain[has_value]].sum()))
        self._first, self._stride = np.empty((2, len(domain)), dtype=np.intp)

    def put(self, nodes: Vector, values: Values) -> None:
        """Store those of some nodes of one domain, for one member after the other."""
        self._first[nodes], self._stride[nodes] = self._filled + np.arange(len(nodes)), len(nodes)
        self._values[self._filled : self._filled + len(values)] = values
        self._filled += len(values)

    def get(self, nodes: Vector, domain: int) -> Values:
        """Those of the nodes as the members of a domain see them, for one after the other."""
        if domain == COMMON:
            return self._values[self._first[nodes]]
        places = self._lineage[domain].take(self._depth[self._domain[nodes]], axis=1)
        places = places * self._stride[nodes]
        places += self._first[nodes]
        return self._values[places.ravel()]
