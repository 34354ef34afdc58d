"""Games whose costs are quadratic, given as matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import Constraint
from sparsegnep.games.game import Game
from sparsegnep.games.inputs import as_integers, as_matrix, as_vector
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import times
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.players import Players


@fused(EACH)
def _total(by_x: Vector, by_y: Vector, constant: Vector) -> Any:
    return by_x + by_y + constant


class QuadraticGame(Game):
    """A game in which row i of Q x + U (B x) + c is the derivative of its owner's cost by x[i].

    A player's cost is counted from its own variables being zero, and is NaN if its own block is
    unsymmetric.

    Args:
        sizes: Each player's number of variables.
        Q: A square matrix, sparse or dense.
        c: A vector.
        lb: The lower bounds of x: None, a number, or one per variable.
        ub: Its upper bounds.
        constraints: LinearConstraints, shared or a player's own.
        aggregate: The pair (U, B), whose product is never formed.
    """

    _affine = True  # for games that an earlier release pickled

    def __init__(
        self,
        sizes: Any,
        Q: Any,
        c: Any,
        *,
        lb: Any = None,
        ub: Any = None,
        constraints: Sequence[Constraint] | Constraint = (),
        aggregate: tuple[Any, Any] | None = None,
    ) -> None:
        n = int(as_integers(sizes, "sizes").sum())
        self.Q = as_matrix(Q, "Q")
        if self.Q.shape != (n, n):
            raise ValueError(
                f"Q has shape {self.Q.shape}, but sizes gives the players {n} variables in all"
            )
        self.c = as_vector(c, n, "c")
        if aggregate is None:
            aggregate = (sparse.csr_array((n, 0)), sparse.csr_array((0, n)))
        if not isinstance(aggregate, tuple | list) or len(aggregate) != 2:
            raise ValueError("aggregate must be the pair (U, B)")
        B = as_matrix(aggregate[1], "aggregate B", (None, n))
        self.U: Sparse = as_matrix(aggregate[0], "aggregate U", (n, B.shape[0]))
        super().__init__(sizes, lb=lb, ub=ub, constraints=constraints, aggregate=B, affine=True)
        self.B: Sparse = self._aggregate

    def gradient(self, x: Vector, y: Vector) -> Any:
        return _total(times(self.Q, x), times(self.U, y), self.c)

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self.Q, self.U

    def costs(self, x: Vector, y: Vector) -> Any:
        own = OwnHessian(self.Q, self.U, self.B, Players(self.sizes, self._price_takers))
        costs = np.bincount(own.player, x * (self.gradient(x, y) - 0.5 * own.apply(x)))
        return np.where(own.unsymmetric_players(), np.nan, costs)
