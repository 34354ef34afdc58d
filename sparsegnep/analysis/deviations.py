"""Games in which players deviate from a point while the others stay."""

from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import LinearConstraint, NonlinearConstraint
from sparsegnep.games.game import Game
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.patterns import diagonal_matrix, entry_rows, scaled
from sparsegnep.solver.point import Point


def _relaxed(point: Point) -> Vector:
    """Per row, the value that deviations may reach: no worse than the point's own."""
    g = slice(point.form.n_inequalities)
    limits = point.rows.copy()
    limits[g] = np.maximum(limits[g], 0)
    return limits


class ModelDeviation(Game):
    """All best responses at once, for second-order costs and linearised constraints.

    Each coalition has its own copy of a shared row, so one solve serves any number of
    players. That is exact for quadratic games. Price takers keep their gradient fixed.
    """

    _affine = True

    def __init__(
        self, point: Point, hessian: OwnHessian, shift: Vector, coalition: Vector, radius: Vector
    ) -> None:
        form, own = point.form, point.derivatives.own
        strategic = (~form.game._price_takers[form.player]).astype(float)
        self._point = point
        self._S = scaled(hessian.direct, strategic) + diagonal_matrix(shift)
        self._U = scaled(hessian.left, strategic)
        self._U.eliminate_zeros()
        used = np.unique(self._U.indices)
        self._U, B = self._U[:, used], hessian.right[used]
        self._y = B @ point.x
        keys = (
            entry_rows(own).astype(np.int64) * len(coalition) + coalition[form.player[own.indices]]
        )
        keys, copy = np.unique(keys, return_inverse=True)
        self.source = source = keys // len(coalition)
        rows = sparse.csr_array((own.data, (copy, own.indices)), shape=(len(keys), form.n))
        ub = rows @ point.x + (_relaxed(point) - point.rows)[source]
        lb = np.where(source < form.n_inequalities, -np.inf, ub)
        super().__init__(
            form.game.sizes,
            lb=np.maximum(form.game.lb, point.x - radius),
            ub=np.minimum(form.game.ub, point.x + radius),
            constraints=[LinearConstraint(rows, lb, ub)],
            aggregate=B,
            convex=True,
        )

    def gradient(self, x: Vector, y: Vector) -> Any:
        return self._point.gradient + self._S @ (x - self._point.x) + self._U @ (y - self._y)

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self._S, self._U

    def costs(self, x: Vector, y: Vector) -> Any:
        mean_gradient = 0.5 * (self._point.gradient + self.gradient(x, y))
        return np.bincount(self._point.form.player, mean_gradient * (x - self._point.x))


class ExactDeviation(Game):
    """One player's own nonlinear problem, with the others fixed."""

    def __init__(self, point: Point, player: int) -> None:
        self._point, self._form, self._player = point, point.form, player
        form, start = point.form, int(point.form.player_starts[player])
        self.own = own = slice(start, start + int(form.game.sizes[player]))
        holds = np.diff(point.derivatives.own[:, own].indptr) > 0
        self._held = held = np.flatnonzero((form.owner == player) | holds)
        ub = _relaxed(point)[held]
        lb = np.where(held < form.n_inequalities, -np.inf, ub)
        rows = (
            [NonlinearConstraint(len(held), self._values, self._jacobian, self._hessian, lb, ub)]
            if held.size
            else []
        )
        super().__init__(
            [own.stop - start],
            lb=form.game.lb[own],
            ub=form.game.ub[own],
            constraints=rows,
            aggregate=point.derivatives.aggregate[:, own],
            convex=True,
        )
        self._rows.linear = form.linear or not rows

    def _whole(self, x: Vector) -> Vector:
        whole = self._point.x.copy()
        whole[self.own] = x
        return whole

    def _aggregates(self, x: Vector) -> Vector:
        return self._form.game._aggregates(self._whole(x))

    def _aggregate_jacobian(self, x: Vector) -> Sparse:
        return self._form.game._aggregate_jacobian(self._whole(x))[:, self.own]

    def _own_part(self, pair: tuple[Sparse, Sparse]) -> tuple[Sparse, Sparse]:
        return pair[0][self.own, self.own], pair[1][self.own]

    def gradient(self, x: Vector, y: Vector) -> Any:
        return self._form.gradient(self._whole(x), y)[self.own]

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self._own_part(self._form.game._checked_jacobian(self._whole(x), y))

    def costs(self, x: Vector, y: Vector) -> Any:
        return self._form.game._checked_costs(self._whole(x))[[self._player]]

    def _values(self, x: Vector, y: Vector) -> Vector:
        return np.asarray(self._form.rows(self._whole(x), y)[self._held])

    def _jacobian(self, x: Vector, y: Vector) -> Any:
        rows = self._form.derivatives(self._whole(x), y)
        return rows.by_x[self._held][:, self.own], rows.by_y[self._held]

    def _hessian(self, x: Vector, y: Vector, multipliers: Vector) -> Any:
        every = np.bincount(self._held, multipliers, self._form.n_rows)
        return self._own_part(self._form.row_curvature(self._whole(x), y, every))
