"""Showing that no point meets all constraints, and naming those in conflict."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import NonlinearConstraint
from sparsegnep.games.game import Game
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.solver.options import Settings
from sparsegnep.solver.point import Point
from sparsegnep.solver.result import Status, Stop
from sparsegnep.solver.rule import Task
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start.points import functions_at
from sparsegnep.solver.stopping import row_sizes, variable_sizes, violations

NAMED, LISTED = 12, 1000  # constraints in the message, and in Result.conflict


class ElasticGame(Game):
    """All players together minimise the sum of the rows' violations, each divided by `unit`.

    A row's elastic variables join the player of its first variable, which keeps the blocks.
    """

    def __init__(self, point: Point, unit: Vector) -> None:
        self._form = form = point.form
        game, G = form.game, point.derivatives.by_x
        equalities = np.arange(form.n_inequalities, form.n_rows)
        row = np.concatenate([np.arange(form.n_rows), equalities])
        sign = np.where(np.arange(len(row)) < form.n_rows, -1.0, 1.0)
        first = np.append(G.indices, 0)[G.indptr[row]]
        player = np.concatenate([form.player, form.player[first]])
        size = len(player)
        place = np.empty(size, dtype=int)
        place[np.argsort(player, kind="stable")] = np.arange(size)
        self.original, elastic = place[: form.n], place[form.n :]
        self._pick = sparse.csr_array(
            (np.ones(form.n), (np.arange(form.n), self.original)), (form.n, size)
        )
        self._stretch = sparse.csr_array((sign * unit[row], (row, elastic)), (form.n_rows, size))
        self._cost = np.bincount(elastic, minlength=size).astype(float)
        lb, ub = np.zeros(size), np.full(size, np.inf)
        lb[self.original], ub[self.original] = game.lb, game.ub
        lower = np.where(np.arange(form.n_rows) < form.n_inequalities, -np.inf, 0.0)
        rows = NonlinearConstraint(
            form.n_rows, self._values, self._jacobian, self._hessian, lower, 0.0
        )
        super().__init__(np.bincount(player), lb=lb, ub=ub, constraints=[rows], convex=True)
        self._affine, self._rows.linear = True, form.linear

    def gradient(self, x: Vector, y: Vector) -> Any:
        return self._cost

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return diagonal_matrix(np.zeros(len(x)))

    def _at(self, x: Vector) -> tuple[Vector, Vector]:
        return x[self.original], self._form.game._aggregates(x[self.original])

    def _values(self, x: Vector, y: Vector) -> Vector:
        return np.asarray(self._form.rows(*self._at(x)) + self._stretch @ x)

    def _jacobian(self, x: Vector, y: Vector) -> Sparse:
        rows = self._form.derivatives(*self._at(x))
        return (rows.by_x + rows.by_y @ rows.aggregate) @ self._pick + self._stretch

    def _hessian(self, x: Vector, y: Vector, multipliers: Vector) -> Sparse:
        # The holders' own curvature stands in for the rows' full one, which games do not give.
        return self._pick.T @ self._form.row_curvature(*self._at(x), multipliers)[0] @ self._pick


def _conflict(form: StandardForm, on_rows: Vector, on_bounds: Vector) -> tuple[str, ...]:
    """Names by falling weight in the certificate: shared rows, own rows, then bounds."""
    rows = np.flatnonzero(on_rows > 1e-3 * on_rows.max())
    rows = rows[np.lexsort((-np.round(on_rows[rows], 6), form.owner[rows] != SHARED))]
    names = [form.row_name(int(row)) for row in rows[:LISTED]]
    bounds = np.flatnonzero(on_bounds > 1e-3 * on_rows.max())[: min(NAMED, LISTED - len(names))]
    return (*names, *(form.bound_name(int(bound)) for bound in bounds))


def _is_certificate(point: Point, multipliers: Vector, scaling: Scaling, limit: float) -> bool:
    """Farkas: a combination of the linearised rows that stays positive within the bounds."""
    form, rows = point.form, point.derivatives
    G = rows.by_x + rows.by_y @ rows.aggregate
    slope, terms = G.T @ multipliers, abs(G).T @ np.abs(multipliers)
    room = np.where(slope > 0, point.x - form.game.lb, form.game.ub - point.x)
    # Slopes at the level of the solve's error are followed only as far as x plausibly goes.
    sizes = variable_sizes(point, scaling)
    flat = np.abs(slope) * sizes <= 1e-6 * (terms * sizes).max()
    room = np.where(flat, np.minimum(room, 10 * sizes), room)
    least = multipliers @ point.rows - np.abs(slope) @ room
    per_entry = row_sizes(point, sizes) / np.maximum(np.diff(G.indptr), 1)
    return bool(least > limit * (np.abs(multipliers) * per_entry).max())


def refuse_empty_rows(point: Point) -> None:
    """Raise Stop if a linear row without variables is violated, which needs no search."""
    form, rows = point.form, point.derivatives
    empty = (np.diff(rows.by_x.indptr) == 0) & (np.diff(rows.by_y.indptr) == 0)
    violated = np.flatnonzero(empty & (violations(point) > 1e-12))
    if form.linear and violated.size:
        names = tuple(form.row_name(int(row)) for row in violated[:LISTED])
        raise Stop(Status.INFEASIBLE, f"No variable can help to meet {_listed(names)}.", names)


def _listed(names: tuple[str, ...]) -> str:
    return "; ".join(names[:NAMED]) + (
        "; and more (see Result.conflict)" if len(names) > NAMED else ""
    )


def refuse_if_infeasible(
    task: Task, point: Point, scaling: Scaling, *, accept_local: bool = False
) -> None:
    """Raise Stop if the least violation is not zero.

    With nonlinear rows that is only a local finding, which counts if `accept_local`.
    """
    form, limit = point.form, max(10 * task.settings.tol, 1e-7)
    if isinstance(task.game, ElasticGame) or form.linear == accept_local:
        return
    sizes = np.minimum(variable_sizes(point, scaling), 1e3 * scaling.x)
    if (violations(point) <= limit * row_sizes(point, sizes)).all():
        return
    assert task.solve is not None
    unit = row_sizes(point, scaling.x) / np.maximum(np.diff(point.derivatives.by_x.indptr), 1)
    game, guess = ElasticGame(point, unit), None
    if not form.linear:
        guess = np.zeros(len(game.lb))
        guess[game.original] = point.x
    settings = Settings(tol=1e-9, max_iter=150, options=replace(task.settings.options, zeta=None))
    result = task.solve(Task(game, settings, task.resources, guess=guess, solve=task.solve))
    if not _is_certificate(
        functions_at(form, result.x[game.original]), result.multipliers[0], scaling, limit
    ):
        return
    pressure = result.bound_multipliers[game.original] * scaling.x
    on_bounds = np.concatenate([-pressure[form.lower], pressure[form.upper]])
    names = _conflict(form, np.abs(result.multipliers[0]) * unit, on_bounds)
    where = "No point" if form.linear else "No point near the iterates"
    raise Stop(
        Status.INFEASIBLE,
        f"{where} meets all constraints. In conflict: {_listed(names)}.",
        names,
    )
