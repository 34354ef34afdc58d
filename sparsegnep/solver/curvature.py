"""Whether each player's Lagrangian curves upwards in the directions left free to it."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.backends.factorization import upper_symmetric_part
from sparsegnep.newton.backends.fill import predict_fill
from sparsegnep.newton.backends.libraries import Qdldl, Singular
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.resources import Resources
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.ownership import split_by_player
from sparsegnep.problem.patterns import diagonal_matrix, magnitudes, scaled, squares
from sparsegnep.solver.point import Point
from sparsegnep.solver.result import Status, Stop
from sparsegnep.solver.scaling import Scaling

FLAT = 1e-6  # scaled curvature down to minus this counts as zero
RIGID = 1e7  # the scaled stiffness of an active constraint


class CurvatureTest:
    """Counts, by Sylvester's law of inertia, the negative eigenvalues of all players at once."""

    def __init__(
        self, hessian: OwnHessian, scaling: Scaling, exempt: Vector, resources: Resources
    ) -> None:
        self._player, self._resources = hessian.player, resources
        self._exempt = exempt | hessian.unsymmetric_players()  # these minimise no cost
        # In these units each row of the Hessian sums to at most about 1.
        self.unit = hessian.magnitude(scaling.x) / scaling.x + scaling.gradient / scaling.x
        self._root = 1 / np.sqrt(self.unit)
        self._direct = scaled(hessian.direct, self._root, self._root)
        left = scaled(hessian.left.T.tocsr(), None, self._root)
        right = scaled(hessian.right, None, self._root)
        balance = (np.maximum(_squares(left), 1e-30) / np.maximum(_squares(right), 1e-30)) ** 0.25
        left, right = scaled(left, 0.5 / balance), scaled(right, 0.5 * balance)
        # The symmetric part of left @ right is plusᵀ plus - minusᵀ minus.
        self._plus, self._minus = left + right, left - right
        self._copy_player = self._player[hessian.right.indices[hessian.right.indptr[:-1]]]

    def doubtful(self) -> Vector:
        """Marks the players that diagonal dominance does not prove convex."""
        ones, diagonal = np.ones(len(self._player)), self._direct.diagonal()
        minus = magnitudes(self._minus)
        doubtful = ~self._exempt
        for v in (ones, 1 / self._root):  # dominance in scaled or in the user's units will do
            others = (magnitudes(self._direct) @ v + minus.T @ (minus @ v)) / v - np.abs(diagonal)
            doubtful &= np.bincount(self._player, diagonal - others < -FLAT) > 0
        return np.asarray(doubtful)

    def bends_down(self, diagonal: Vector, rows: Sparse, softness: Vector) -> Vector:
        """Marks the players for whom H + diag(diagonal) + rowsᵀ rows / softness is indefinite."""
        doubtful = self.doubtful()
        if not doubtful.any():
            return doubtful
        parts, row, part_player = split_by_player(scaled(rows, None, self._root), self._player)
        lengths = np.maximum(_squares(parts), 1e-300)
        parts = scaled(parts, 1 / np.sqrt(lengths))
        border = sparse.vstack([parts, self._plus, self._minus], format="csr")
        copies = np.ones(len(self._copy_player))
        corner = np.concatenate(
            [-np.clip(softness[row] / lengths, 1 / RIGID, 1e20), -copies, copies]
        )
        top = self._direct + diagonal_matrix(np.minimum(diagonal / self.unit, RIGID) + FLAT)
        matrix = sparse.block_array(
            [[top, border.T], [border, diagonal_matrix(corner)]], format="csr"
        )
        player = np.concatenate([self._player, part_player, self._copy_player, self._copy_player])
        keep = np.flatnonzero(doubtful[player])
        upper = upper_symmetric_part(matrix[keep][:, keep])
        self._resources.require_memory(40 * predict_fill(upper).entries, "the curvature check")
        factor = Qdldl()
        try:
            factor.factor(upper)
        except Singular:
            return doubtful
        expected = np.concatenate([np.zeros(len(self._player)), corner < 0])[keep]
        surplus = np.bincount(player[keep], (factor.pivots() < 0) - expected, len(doubtful))
        return np.asarray(surplus > 0)


def _squares(matrix: Sparse) -> Vector:
    return np.asarray(squares(matrix) @ np.ones(matrix.shape[1]))


def saddle_players(point: Point, scaling: Scaling, resources: Resources) -> Vector:
    """Marks the players whose Lagrangian has negative curvature on their active constraints."""
    form, bounds = point.form, point.form.n_bounds
    if form.game._convex:
        return np.zeros(len(form.game.sizes), dtype=bool)
    distance, pressure = scaling.scaled_pairs(point)
    active = np.ones(len(point.dual), dtype=bool)
    active[: form.m] = pressure > distance
    S, U = form.curvature(point.x, point.y, (point.dual * active)[bounds:])
    hessian = OwnHessian(S, U, point.derivatives.aggregate, form.player)
    pinned = np.zeros(form.n)
    form.add_bound_terms(pinned, np.where(active[:bounds], np.inf, 0.0), +1)
    rows = point.derivatives.own[active[bounds:]]
    test = CurvatureTest(hessian, scaling, form.game._price_takers, resources)
    return test.bends_down(pinned, rows, np.zeros(rows.shape[0]))


def verdict(point: Point, scaling: Scaling, resources: Resources) -> Stop:
    """What to report at a point that meets the KKT conditions."""
    saddles = np.flatnonzero(saddle_players(point, scaling, resources))
    if not saddles.size:
        return Stop(Status.SOLVED, "The KKT conditions of all players hold to the tolerance.")
    name = point.form.game._player_name(int(saddles[0]))
    others = f" (and {len(saddles) - 1} more)" if len(saddles) > 1 else ""
    return Stop(
        Status.NOT_EQUILIBRIUM,
        f"The KKT conditions hold, but this is no equilibrium: {name}{others} is not at a "
        "minimum, since its cost has negative curvature in a direction that is free to it.",
    )


def concave_rows(point: Point, scaling: Scaling) -> Vector:
    """Marks the rows whose term in the Lagrangian bends down along a random direction."""
    form = point.form
    if form.linear:
        return np.zeros(form.n_rows, dtype=bool)
    room = np.minimum(point.x - form.game.lb, form.game.ub - point.x)
    step = np.minimum(1e-2 * scaling.x, 0.5 * room) * np.random.default_rng(0).uniform(
        -1, 1, form.n
    )
    ends = [form.rows(x, form.game._aggregates(x)) for x in (point.x + step, point.x - step)]
    bend = (ends[0] + ends[1] - 2 * point.rows) * np.sign(point.dual[form.n_bounds :])
    return np.asarray(bend < -1e-12 * scaling.row)


def convexifying_shift(
    matrix: NewtonMatrix, form: StandardForm, scaling: Scaling, resources: Resources
) -> Vector:
    """A diagonal, small for each player, with which its step heads for a minimum."""
    hessian = OwnHessian(matrix.S, matrix.U, matrix.B, form.player)
    test = CurvatureTest(hessian, scaling, form.game._price_takers, resources)
    level = np.zeros(len(form.game.sizes))
    for trial in 4.0 ** np.arange(-6, 2):
        bent = test.bends_down(
            matrix.barrier + level[form.player] * test.unit, matrix.Et, matrix.slack
        )
        if not bent.any():
            break
        level[bent] = trial
    # Twice what is needed keeps the shifted matrix away from singularity.
    return np.asarray(2 * level[form.player] * test.unit)
