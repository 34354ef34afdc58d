"""The players' blocks of x."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import keep_entries

NOBODY = -1  # stands for a player of another rank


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
        if player == NOBODY:
            return slice(0, 0)
        return slice(int(self.starts[player]), int(self.starts[player] + self.sizes[player]))

    def spread(self, per_player: Vector) -> Vector:
        """A value per variable."""
        return np.repeat(per_player, self.sizes)

    def each(self, operation: np.ufunc, per_variable: Vector) -> Vector:
        """A value per player, such as its sum by `np.add`."""
        if len(per_variable) == len(self):  # reduceat is slow on runs of one
            return per_variable.copy()
        return np.asarray(operation.reduceat(per_variable, self.starts))
