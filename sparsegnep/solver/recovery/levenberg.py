"""A remedy for small games whose interior path runs into a singular JH.

Levenberg-Marquardt steps on the Fischer-Burmeister form of (1) need neither positive
multipliers nor a nonsingular matrix, so they can cross where the path cannot.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.resources import Resources
from sparsegnep.problem.patterns import diagonal_matrix, scaled, stack_rows
from sparsegnep.solver.point import Point, evaluate, keep_inside
from sparsegnep.solver.scaling import Scaling

LARGEST = 1500  # variables and multipliers; the normal equations may be dense
TRIALS = 150


def _at(like: Point, x: Vector, dual: Vector) -> Point:
    keep_inside(like.form, x)
    return evaluate(like.form, x, dual, like.slack, True)


def _pairs(point: Point, scaling: Scaling) -> tuple[Vector, Vector, Vector]:
    form = point.form
    unit = scaling.slack(form)
    distance = -np.concatenate([form.bounds(point.x), point.rows[: form.n_inequalities]]) / unit
    pressure = point.dual[: form.m] * unit / scaling.pair
    return distance, pressure, np.maximum(np.hypot(distance, pressure), 1e-300)


def _residual(point: Point, scaling: Scaling) -> Vector:
    distance, pressure, radius = _pairs(point, scaling)
    equalities = (point.rows / scaling.row)[point.form.n_inequalities :]
    return np.concatenate(
        [point.H.stationarity / scaling.gradient, radius - distance - pressure, equalities]
    )


def _jacobian(point: Point, scaling: Scaling, unit: Vector) -> Sparse:
    """By x and by the multipliers, each in its `unit`."""
    form, rows = point.form, point.derivatives
    S, U = form.curvature(point.x, point.y, point.dual[form.n_bounds :])
    bounds = form.bound_jacobian()
    G = stack_rows([bounds, (rows.by_x + rows.by_y @ rows.aggregate).tocsr()], form.n)
    distance, pressure, radius = _pairs(point, scaling)
    slack, h = scaling.slack(form), slice(form.n_inequalities, None)
    by_row = np.concatenate([(1 - distance / radius) / slack, 1 / scaling.row[h]])
    by_dual = np.concatenate([(pressure / radius - 1) * slack / scaling.pair, 0 * scaling.row[h]])
    top = sparse.hstack(
        [S + U @ rows.aggregate, stack_rows([bounds, rows.own], form.n).T], format="csr"
    )
    bottom = sparse.hstack([scaled(G, by_row), diagonal_matrix(by_dual)], format="csr")
    return scaled(
        sparse.vstack([scaled(top, 1 / scaling.gradient), bottom], format="csr"), None, unit
    )


def levenberg_marquardt(
    point: Point, scaling: Scaling, resources: Resources
) -> tuple[Point, float]:
    """A point of smaller residual, whose λ may be negative, and that residual."""
    form = point.form
    unit = np.concatenate(
        [scaling.x, scaling.pair / scaling.slack(form), scaling.multiplier[form.n_inequalities :]]
    )
    residual, damping = _residual(point, scaling), 1e-2
    sizes: list[float] = []
    for _ in range(TRIALS):
        sizes.append(size := float(np.linalg.norm(residual)))
        if size < 1e-9 or (len(sizes) > 12 and size > 0.95 * sizes[-12]):
            break
        resources.check_time()
        J = _jacobian(point, scaling, unit)
        normal = J.T @ J + diagonal_matrix(np.full(len(unit), damping * size + 1e-13))
        if not np.isfinite(normal.data).all():
            break
        step = unit * spsolve(normal.tocsc(), -(J.T @ residual))
        trial = _at(point, point.x + step[: form.n], point.dual + step[form.n :])
        trial_residual = _residual(trial, scaling)
        if np.linalg.norm(trial_residual) < size:
            point, residual, damping = trial, trial_residual, max(damping / 4, 1e-8)
        else:
            damping *= 5
    return point, float(np.linalg.norm(residual))
