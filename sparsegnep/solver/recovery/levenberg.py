"""A remedy for small games whose interior path runs into a singular JH.

Levenberg-Marquardt steps on the Fischer-Burmeister form of (1) need neither positive
multipliers nor a nonsingular matrix, so they can cross where the path cannot.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sparsegnep.annotations import (
    FEW_ROUNDINGS,
    TINY,
    Sparse,
    Vector,
)
from sparsegnep.newton.resources import Resources
from sparsegnep.problem.patterns import diagonal_matrix, scaled, stack_rows
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.worth import Worth

LARGEST = 1500  # variables and multipliers; the normal equations may be dense
TRIALS, WINDOW, PROGRESS = 150, 12, 0.95  # in all, and in which the residual must fall so far
ENOUGH = 1e-9  # a residual that leaves Newton's steps nothing to do
DAMPING, LEAST_DAMPING = 1e-2, 1e-8  # times the residual: at first, and at least
EASED, STIFFENED = 4, 5  # after a good and a bad trial; unequal, so that it cannot cycle


def _pairs(point: Point, worth: Worth) -> tuple[Vector, Vector, Vector]:
    problem, pressure = point.problem, worth.pressure(point)
    distance = -np.append(problem.bounds.values(point.x), point.rows[: problem.rows.n_inequalities])
    return distance, pressure, np.maximum(np.hypot(distance, pressure), TINY)


def _residual(point: Point, worth: Worth) -> Vector:
    distance, pressure, radius = _pairs(point, worth)
    equalities = point.rows[point.problem.rows.n_inequalities :]
    return np.concatenate(
        [point.H.stationarity / worth.variable, radius - distance - pressure, equalities]
    )


def _jacobian(point: Point, worth: Worth, unit: Vector) -> Sparse:
    """By x and by the multipliers, each in its `unit`."""
    problem, rows = point.problem, point.derivatives
    S, U = problem.curvature(point.x, point.y, point.row_multipliers)
    bounds, equalities = problem.bounds.jacobian(), np.ones(len(point.dual) - problem.m)
    distance, pressure, radius = _pairs(point, worth)
    by_x = scaled(
        stack_rows([bounds, rows.whole()], problem.n), np.append(1 - distance / radius, equalities)
    )
    by_dual = diagonal_matrix(np.append((pressure / radius - 1) / worth.pair, 0 * equalities))
    forces = stack_rows([bounds, rows.own], problem.n).T
    top = scaled(sparse.hstack([S + U @ rows.aggregate, forces], format="csr"), 1 / worth.variable)
    return scaled(sparse.vstack([top, sparse.hstack([by_x, by_dual])], format="csr"), None, unit)


def levenberg_marquardt(point: Point, worth: Worth, resources: Resources) -> tuple[Point, float]:
    """A point of smaller residual, whose λ may be negative, and that residual."""
    problem, norm = point.problem, point.problem.across.norm
    unit = np.concatenate([np.ones(problem.n), problem.bounds.spread(worth.variable), worth.row])
    residual, damping = _residual(point, worth), DAMPING
    sizes: list[float] = []
    for _ in range(TRIALS):
        sizes.append(size := norm(residual))
        if size < ENOUGH or (len(sizes) > WINDOW and size > PROGRESS * sizes[-WINDOW]):
            break
        resources.check_time()
        J = _jacobian(point, worth, unit)
        normal = J.T @ J + diagonal_matrix(np.full(len(unit), damping * size + FEW_ROUNDINGS))
        if not problem.across.all(np.isfinite(normal.data)):
            break
        dx, dual = np.split(unit * spsolve(normal.tocsc(), -(J.T @ residual)), [problem.n])
        x = problem.bounds.keep_inside(point.x + dx)
        trial = evaluate(problem, Iterate(x, point.dual + dual, point.slack))
        trial_residual = _residual(trial, worth)
        if norm(trial_residual) < size:
            point, residual, damping = trial, trial_residual, max(damping / EASED, LEAST_DAMPING)
        else:
            damping *= STIFFENED
    return point, norm(residual)
