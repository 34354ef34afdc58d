"""The steps of a program. Each fills a run of slots, from the inputs or from earlier slots."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.operations import Operation
from sparsegnep.autodiff.values import BRANCHES, NO_INDICES, NOTHING, SLOT, Side, Terms, Values
from sparsegnep.kernels.compiler import kernel, uniform, unsigned
from sparsegnep.kernels.workers import CHUNK, is_game_large, over_lines, over_ranges

PASSES = 4  # over its slots, which an operation takes with the gathering of its arguments


@dataclass(eq=False, kw_only=True)
class Stage:
    """A program sets these fields when it appends the stage."""

    start: int = 0
    stop: int = 0
    traits: int = 0  # those of all its slots
    sources: list[int] = field(default_factory=list)  # the stages that it reads
    computed_at: int = -1  # the version of the inputs for which its slots are filled

    def operands(self, is_needed: Vector | None = None) -> list[Vector]:
        """The slots that it reads, for all of its own or for the marked ones."""
        return []

    def run(self, work: Vector, given: list[Vector]) -> None:
        """Fill its slots."""
        raise NotImplementedError


@dataclass(eq=False)
class Inputs(Stage):
    """Some entries of one of the given vectors."""

    side: Side
    places: Vector

    def run(self, work: Vector, given: list[Vector]) -> None:
        vector, own = given[self.side], work[self.start : self.stop]

        def fill(first: int, last: int) -> None:
            own[first:last] = vector.take(self.places[first:last]) if len(vector) else np.nan

        over_ranges(fill, len(own), PASSES)


@dataclass(eq=False)
class Applied(Stage):
    """An operation, entry by entry."""

    operation: Operation
    arguments: list[Values]
    partials: dict[int, Values] = field(default_factory=dict)  # by argument, once they are needed

    def operands(self, is_needed: Vector | None = None) -> list[Vector]:
        return [part.slot if is_needed is None else part.slot[is_needed] for part in self.arguments]

    def run(self, work: Vector, given: list[Vector]) -> None:
        own = work[self.start : self.stop]

        def fill(first: int, last: int) -> None:
            parts = (a.factor[first:last] * work.take(a.slot[first:last]) for a in self.arguments)
            own[first:last] = self.operation(*parts)

        if len(own) > CHUNK and self.operation.ufunc:
            over_ranges(fill, len(own), PASSES)
        else:
            fill(0, len(own))


class Sums(Stage):
    """Slot k is the sum of the terms from `starts[k]` up to `starts[k + 1]`, at least one.

    With all left slots at ONE, that is a sparse matrix times a vector. Factors and left slots that
    are all 1 are not stored.
    """

    def __init__(self, starts: Vector, terms: Terms) -> None:
        super().__init__()
        self.starts, self.right = starts, terms.right
        self.factor = NOTHING if (terms.factor == 1).all() else terms.factor
        self.left = terms.left if terms.left.any() else NO_INDICES

    def operands(self, is_needed: Vector | None = None) -> list[Vector]:
        terms = slice(None) if is_needed is None else is_needed.repeat(np.diff(self.starts))
        return [slots[terms] for slots in (self.left, self.right) if len(slots)]

    def drop_terms(self, marks: Vector) -> None:
        """Leave out the marked terms. Each sum must keep one."""
        if marks.any():
            self.starts = self.starts - np.append(0, marks.cumsum())[self.starts].astype(SLOT)
            self.right, self.factor, self.left = (
                part[~marks] if len(part) else part for part in (self.right, self.factor, self.left)
            )
            vars(self).pop("_targets", None)

    def run(self, work: Vector, given: list[Vector]) -> None:
        own = work[self.start : self.stop]
        if len(self.right) > CHUNK and is_game_large():
            slots = unsigned(self.starts), unsigned(self.left), unsigned(self.right)
            factor = uniform(self.factor)
            over_lines(
                lambda start, stop: _add_up(start, stop, slots, factor, work, own), self.starts
            )
        else:
            own[:] = np.bincount(self._targets, self._terms(work))
        if self.traits & BRANCHES and np.isnan(own).any():
            # The branch that is not taken counts for nothing, even where it is undefined.
            terms = self._terms(work)
            for operands in self.operands():
                terms[work[operands] == 0] = 0.0
            own[:] = np.bincount(self._targets, terms)

    @cached_property
    def _targets(self) -> Vector:
        """For `np.bincount`, which unlike `reduceat` adds the terms in their order."""
        return np.arange(self.stop - self.start).repeat(np.diff(self.starts))

    def _terms(self, work: Vector) -> Vector:
        terms = work.take(self.right)
        if len(self.left):
            terms *= work.take(self.left)
        if len(self.factor):
            terms *= self.factor
        return terms


@kernel
def _add_up(
    first: int, last: int, slots: tuple[Vector, ...], factor: Vector, work: Vector, sums: Vector
) -> None:
    starts, left, right = slots
    for row in range(np.uint64(first), np.uint64(last)):
        total = 0.0
        for term in range(starts[row], starts[row + np.uint64(1)]):
            value = work[right[term]]
            if len(left):
                value *= work[left[term]]
            total += value * factor[term] if len(factor) else value
        sums[row] = total
