"""The one way to read across players."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.entrywise import extreme

Value = TypeVar("Value")
Later = Callable[[], Value]
NONE = np.zeros(0, dtype=int)


class Across:
    """Sums and extremes over the entries of all players, for a process that holds them all.

    On ranks these calls are collective. So the solver and the judge never reduce a vector in
    another way, and a branch round such a call depends only on what such a call has returned.
    Methods named `..._later` return a function that gives the value. All that are called before
    one of their values is needed, or before any other call here, share one message.
    """

    is_split, label = False, ""
    rank, ranks = 0, 1  # among those that have players
    common = NONE  # the entries of a vector of which every rank has a copy, ascending

    def sharing(self, common: Vector) -> "Across":
        """The same for vectors in which these entries are common."""
        return self

    def among(self, entries: Vector) -> "Across":
        """The same for vectors of which only these entries are taken."""
        if not self.common.size:
            return self
        return self.sharing(np.flatnonzero(np.isin(entries, self.common)))

    def is_common(self, length: int) -> Vector:
        """Marks the common entries in a vector of this length."""
        marks = np.zeros(length, dtype=bool)
        marks[self.common] = True
        return marks

    def once(self, values: Vector) -> Vector:
        """With 0 for the common entries, on all ranks but the first."""
        return values

    def completed(self, terms: Vector) -> Vector:
        """With the terms of all ranks added up in the common entries."""
        return terms

    def completed_later(self, terms: Vector) -> Later[Vector]:
        return lambda: terms

    def total(self, terms: Vector) -> Vector:
        """The sum of all ranks' arrays, which are of one shape."""
        return terms

    def of_first(self, values: Vector) -> Vector:
        """The first rank's."""
        return self.total(np.zeros(len(values)) if self.rank else values)

    def align_later(self, values: Vector) -> Later[None]:
        """Overwrite common entries with the first rank's, which may have been rounded otherwise."""
        return lambda: None

    def gathered(self, item: Value) -> list[Value]:
        """That of each rank."""
        return [item]

    def expect(self, length: int) -> None:
        """Say how many common rows and aggregates there are, which saves messages."""

    def together(self) -> AbstractContextManager[Any]:
        """If any rank raises an exception inside, all do."""
        return nullcontext()

    def _combined_later(self, operation: np.ufunc, number: Any) -> Later[float]:
        return lambda: float(number)

    def sum_later(self, values: Vector) -> Later[float]:
        return self._combined_later(np.add, self.once(values).sum())

    def dot_later(self, first: Vector, second: Vector) -> Later[float]:
        return self._combined_later(np.add, self.once(first) @ second)

    def max_later(self, values: Vector, initial: float = 0.0) -> Later[float]:
        return self._combined_later(np.maximum, extreme(np.maximum, values, initial))

    def min_later(self, values: Vector, initial: float = np.inf) -> Later[float]:
        return self._combined_later(np.minimum, extreme(np.minimum, values, initial))

    def magnitude_later(self, values: Vector) -> Later[float]:
        largest, least = extreme(np.maximum, values, 0), extreme(np.minimum, values, 0)
        return self._combined_later(np.maximum, max(largest, -least))

    def added(self, number: int) -> int:
        """The sum of each rank's."""
        return int(self._combined_later(np.add, number)())

    def anywhere(self, fact: Any) -> bool:
        return bool(self._combined_later(np.maximum, bool(fact))())

    def everywhere(self, fact: Any) -> bool:
        return not self.anywhere(not fact)

    def agree(self, item: Any) -> bool:
        """Whether all ranks have an equal one."""
        first, *others = self.gathered(item)
        return all(other == first for other in others)

    def named(self, names: Iterable[str]) -> tuple[str, ...]:
        """Those of all ranks. What several have named comes once."""
        first, *others = self.gathered(tuple(names))
        known = set(first)
        return first + tuple(dict.fromkeys(n for more in others for n in more if n not in known))

    def sum(self, values: Vector) -> float:
        return self.sum_later(values)()

    def dot(self, first: Vector, second: Vector) -> float:
        return self.dot_later(first, second)()

    def max(self, values: Vector, initial: float = 0.0) -> float:
        return self.max_later(values, initial)()

    def min(self, values: Vector, initial: float = np.inf) -> float:
        return self.min_later(values, initial)()

    def ranked(self, values: Vector, rank: int) -> float:
        """The entry with `rank` others below it."""
        return float(np.partition(values, rank)[rank])

    def size(self, length: int) -> int:
        """That of a whole vector, of which this process has so many entries."""
        return length

    def count(self, marks: Vector) -> int:
        return self.added(int(np.count_nonzero(self.once(marks))))

    def any(self, marks: Vector) -> bool:
        return self.count(marks) > 0

    def all(self, marks: Vector) -> bool:
        return not self.any(~marks)

    def norm(self, values: Vector) -> float:
        return float(np.sqrt(self.dot(values, values)))

    def magnitude(self, values: Vector) -> float:
        """The largest absolute value."""
        return self.magnitude_later(values)()

    def median(self, values: Vector, empty: float = 1.0) -> float:
        """The lower one of two, so that a single huge value is never the median."""
        size = self.size(len(values))
        return self.ranked(values, (size - 1) // 2) if size else empty


ALONE = Across()


class Apart(Across):
    """For one rank's terms by themselves: it knows the common entries, but asks no other rank."""

    def __init__(self, common: Vector) -> None:
        self.common = common

    def sharing(self, common: Vector) -> Across:
        return Apart(common)
