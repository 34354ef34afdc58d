"""Each player's second derivative in its own variables."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.ownership import own_chain, own_entries
from sparsegnep.problem.patterns import magnitudes
from sparsegnep.problem.players import Players

SYMMETRIC = 1e-9  # of its terms: the skew that rounding may leave in a computed Hessian


class OwnHessian:
    """The diagonal blocks of S + U B, kept as `direct + left @ right`."""

    def __init__(self, S: Sparse, U: Sparse, B: Sparse, players: Players) -> None:
        self.player = player = players.owner
        self.direct = own_entries(S, player, player)
        self.left, self.right = own_chain(players.reading(U, player), B, player, player)
        # A copy of an aggregate that holds one variable adds no more entries than it has.
        single = np.diff(self.right.indptr) == 1
        if single.any():
            self.direct = (self.direct + self.left[:, single] @ self.right[single]).tocsr()
            self.left, self.right = self.left[:, ~single], self.right[~single]

    def apply(self, vector: Vector) -> Vector:
        """The blocks times a vector."""
        return np.asarray(self.direct @ vector + self.left @ (self.right @ vector))

    def magnitude(self, vector: Vector) -> Vector:
        """The same product with every term counted as positive."""
        chained = magnitudes(self.left) @ (magnitudes(self.right) @ vector)
        return np.asarray(magnitudes(self.direct) @ vector + chained)

    def unsymmetric_players(self) -> Vector:
        """Marks the players whose block is the Hessian of no cost."""
        # A generic vector tells a block from its transpose without forming it.
        probe = np.random.default_rng(0).uniform(1, 2, len(self.player))
        transposed = self.direct.T @ probe + self.right.T @ (self.left.T @ probe)
        differs = np.abs(self.apply(probe) - transposed) > SYMMETRIC * self.magnitude(probe)
        return np.bincount(self.player, differs) > 0
