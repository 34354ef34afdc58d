"""The one way to read across players."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from sparsegnep.annotations import Vector

Value = TypeVar("Value")
NONE = np.zeros(0, dtype=int)


class Across:
    """Sums and extremes over the entries of all players, for a process that holds them all.

    On ranks these calls are collective. So the solver and the judge never reduce a vector in
    another way, and a branch round such a call depends only on what such a call has returned.
    """

    is_split, label = False, ""
    rank, ranks = 0, 1  # among those that have players
    common = NONE  # the entries of a vector of which every rank has a copy, ascending

    def sharing(self, common: Vector) -> "Across":
        """The same for vectors in which these entries are common."""
        return self

    def among(self, entries: Vector) -> "Across":
        """The same for vectors of which only these entries are taken."""
        return self

    def once(self, values: Vector) -> Vector:
        """With 0 for the common entries, on all ranks but the first."""
        return values

    def completed(self, terms: Vector) -> Vector:
        """With the terms of all ranks added up in the common entries."""
        return terms

    def total(self, terms: Value) -> Value:
        """The sum of all ranks' arrays, which may be sparse and are of one shape."""
        return terms

    def gathered(self, item: Value) -> list[Value]:
        """That of each rank."""
        return [item]

    def of_first(self, values: Vector) -> Vector:
        """The first rank's, for what all have computed but may have rounded differently."""
        return values

    def together(self) -> AbstractContextManager[Any]:
        """If any rank raises an exception inside, all do."""
        return nullcontext()

    def _combined(self, operation: np.ufunc, number: Any) -> float:
        return float(number)

    def added(self, number: int) -> int:
        """The sum of each rank's."""
        return int(self._combined(np.add, number))

    def anywhere(self, fact: Any) -> bool:
        return bool(self._combined(np.maximum, bool(fact)))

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
        return self._combined(np.add, self.once(values).sum())

    def dot(self, first: Vector, second: Vector) -> float:
        return self._combined(np.add, self.once(first) @ second)

    def max(self, values: Vector, initial: float = 0.0) -> float:
        return self._combined(np.maximum, values.max(initial=initial))

    def min(self, values: Vector, initial: float = np.inf) -> float:
        return self._combined(np.minimum, values.min(initial=initial))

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
        return self._combined(np.maximum, max(values.max(initial=0.0), -values.min(initial=0.0)))

    def median(self, values: Vector, empty: float = 1.0) -> float:
        """The lower one of two, so that a single huge value is never the median."""
        size = self.size(len(values))
        return self.ranked(values, (size - 1) // 2) if size else empty


ALONE = Across()
