"""The players' blocks of x, and the one way to read across them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import keep_entries


class Across:
    """Sums and extremes over the entries of all players.

    This one holds every player itself. Workers that hold only some combine their answers
    here, so the solver and the judge never reduce a whole vector in another way.
    """

    def sum(self, values: Vector) -> float:
        return float(values.sum())

    def dot(self, first: Vector, second: Vector) -> float:
        return float(first @ second)

    def max(self, values: Vector, initial: float = 0.0) -> float:
        return float(values.max(initial=initial))

    def min(self, values: Vector, initial: float = np.inf) -> float:
        return float(values.min(initial=initial))

    def ranked(self, values: Vector, rank: int) -> float:
        """The entry with `rank` others below it."""
        return float(np.partition(values, rank)[rank])

    def count(self, marks: Vector) -> int:
        return int(np.count_nonzero(marks))

    def any(self, marks: Vector) -> bool:
        return self.count(marks) > 0

    def all(self, marks: Vector) -> bool:
        return not self.any(~marks)

    def norm(self, values: Vector) -> float:
        return float(np.sqrt(self.dot(values, values)))

    def magnitude(self, values: Vector) -> float:
        """The largest absolute value."""
        return max(self.max(values), -self.min(values, 0.0))

    def median(self, values: Vector, empty: float = 1.0) -> float:
        """The lower one of two, so that a single huge value is never the median."""
        return self.ranked(values, (len(values) - 1) // 2) if len(values) else empty


@dataclass(frozen=True, eq=False)
class Players:
    """Player p owns `sizes[p]` consecutive variables."""

    sizes: Vector
    price_takers: Vector
    name: Callable[[int], str] = str
    unowned: int = 0  # the last blocks, which are states and prices and belong to nobody
    # Whether price takers minimise a cost at given aggregates. Otherwise only their F is known.
    takers_minimise: bool = False

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def real(self) -> slice:
        """The players without the unowned blocks."""
        return slice(len(self) - self.unowned)

    @cached_property
    def costless(self) -> Vector:
        """Marks those whose F is the gradient of no cost, so that they have no minimum."""
        costless = self.price_takers.copy()
        costless[self.real] &= not self.takers_minimise
        return costless

    def reading(self, by_y: Sparse, owner: Vector) -> Sparse:
        """Of slopes by y in rows with these owners, those through which the owner sees itself."""
        if not (self.takers_minimise and by_y.nnz):
            return by_y
        ignored = np.append(self.price_takers, False)[owner]  # shared rows have the owner -1
        return keep_entries(by_y, ~np.repeat(ignored, np.diff(by_y.indptr)))

    @cached_property
    def starts(self) -> Vector:
        """Each player's first variable."""
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def owner(self) -> Vector:
        """Each variable's player."""
        return self.spread(np.arange(len(self), dtype=np.int32))

    def owners(self, variables: Vector) -> Vector:
        """The same for a few of very many variables."""
        return np.searchsorted(self.starts, variables, side="right") - 1

    def block(self, player: int) -> slice:
        """One player's variables."""
        return slice(int(self.starts[player]), int(self.starts[player] + self.sizes[player]))

    def spread(self, per_player: Vector) -> Vector:
        """A value per variable."""
        return np.repeat(per_player, self.sizes)

    def each(self, operation: np.ufunc, per_variable: Vector) -> Vector:
        """A value per player, such as its sum by `np.add`."""
        if len(per_variable) == len(self):  # reduceat is slow on runs of one
            return per_variable.copy()
        return np.asarray(operation.reduceat(per_variable, self.starts))
