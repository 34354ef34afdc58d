"""States: quantities that several players steer through one equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector


@dataclass(frozen=True, eq=False)
class States:
    """Each entry of the states is the sum of some variables, its parts.

    Players have the first parts, and nobody has the last one of each entry, the remainder. Each
    part has a copy of its entry's equation. These rows, in the same order, are the last of h
    before the fixed variables'.
    """

    parts: Vector  # their places in x, ascending
    entry: Vector  # and the entry that each adds to
    later_rows: int = 0  # the fixed variables', which follow the equations

    @cached_property
    def size(self) -> int:
        """The number of entries."""
        return int(self.entry[-1]) + 1

    @property
    def of_players(self) -> Vector:
        """The places of the players' parts."""
        return self.parts[: -self.size]

    @property
    def remainder(self) -> Vector:
        """The places of the remainder."""
        return self.parts[-self.size :]

    @property
    def rows(self) -> Vector:
        """The rows of the equations, counted from the end."""
        return np.arange(-len(self.parts), 0) - self.later_rows

    @property
    def common_rows(self) -> Vector:
        """The last of those, which the remainder and the price takers hold."""
        return self.rows[-self.size :]

    def bound_rows(self, end: int) -> Vector:
        """In a game's constraints as given, the states' bounds come just before those."""
        return np.arange(-self.size, 0) + end - len(self.parts)

    def gathered(self, x: Vector) -> Vector:
        """The x that users see: without the players' parts, and with whole states."""
        whole = x.copy()
        whole[self.remainder] = np.bincount(self.entry, x[self.parts])
        return np.delete(whole, self.of_players)

    def gathering(self, n: int) -> Sparse:
        """`gathered` as a matrix."""
        shown = np.cumsum(~np.isin(np.arange(n), self.of_players)) - 1
        shown[self.parts] = shown[self.remainder[self.entry]]
        return sparse.csr_array((np.ones(n), (shown, np.arange(n))))

    def scattering(self, n: int) -> Sparse:
        """`scattered` as a matrix, for the user's x followed by the players' parts."""
        own, shown = self.of_players, n - len(self.of_players)
        rows = np.concatenate(
            [np.delete(np.arange(n), own), own, self.remainder[self.entry[: len(own)]]]
        )
        columns = np.append(np.arange(n), np.arange(shown, n))
        return sparse.csr_array((np.append(np.ones(n), -np.ones(len(own))), (rows, columns)))

    def scattered(self, shown: Vector, parts: Vector | float = 0.0) -> Vector:
        """The inverse, given the players' parts."""
        x = np.insert(shown, self.of_players - np.arange(len(self.of_players)), parts)
        x[self.remainder] -= np.bincount(self.entry[: -self.size], x[self.of_players], self.size)
        return x
