"""The search, for small games whose interior path runs into a singular JH.

Levenberg-Marquardt steps on the Fischer-Burmeister form of (1) need neither positive
multipliers nor a nonsingular matrix, so they can cross where the path cannot.
"""

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, TINY, Vector
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Point, evaluate

LARGEST = 400  # variables and multipliers, since the matrices are dense
TRIALS, WINDOW, PROGRESS = 150, 12, 0.95  # in all, and in which the residual must fall so far
ENOUGH = 1e-9  # a residual that leaves Newton's steps nothing to do
DAMPING, LEAST_DAMPING = 1e-2, 1e-8  # times the residual: at first, and at least
EASED, STIFFENED = 4, 5  # after a good and a bad trial; unequal, so that it cannot cycle


def _pairs(point: Point, scaling: DualScaling) -> tuple[Vector, Vector, Vector]:
    problem, pressure = point.problem, scaling.pressure(point)
    distance = -np.append(problem.bounds.values(point.x), point.rows[: problem.rows.n_inequalities])
    return distance, pressure, np.maximum(np.hypot(distance, pressure), TINY)


def _residual(point: Point, scaling: DualScaling) -> Vector:
    distance, pressure, radius = _pairs(point, scaling)
    equalities = point.rows[point.problem.rows.n_inequalities :]
    return np.concatenate(
        [point.H.stationarity / scaling.variable, radius - distance - pressure, equalities]
    )


def _jacobian(point: Point, scaling: DualScaling, unit: Vector) -> Vector:
    """By x and by the multipliers, each in its `unit`."""
    problem, rows = point.problem, point.derivatives
    S, U = problem.curvature(point.x, point.y, point.row_multipliers)
    bounds, equalities = problem.bounds.jacobian().toarray(), np.ones(len(point.dual) - problem.m)
    distance, pressure, radius = _pairs(point, scaling)
    by_x = np.vstack([bounds, rows.whole().toarray()])
    if states := problem.states:  # the remainder's row holds the violation of the whole equation
        of_players, common = np.split(states.rows, [-states.size])
        np.add.at(by_x, common[states.entry[: -states.size]], by_x[of_players])
    by_x *= np.append(1 - distance / radius, equalities)[:, None]
    by_dual = np.diag(np.append((pressure / radius - 1) / scaling.pair, 0 * equalities))
    top = np.hstack([S.toarray() + U @ rows.aggregate.toarray(), bounds.T, rows.own.toarray().T])
    return np.asarray(np.block([[top / scaling.variable[:, None]], [by_x, by_dual]]) * unit)


def levenberg_marquardt(
    point: Point, scaling: DualScaling, resources: Resources
) -> tuple[Point, float, int]:
    """A point of smaller residual, whose λ may be negative; that residual; and the trials."""
    problem, norm = point.problem, point.problem.across.norm
    unit = np.concatenate(
        [np.ones(problem.n), problem.bounds.spread(scaling.variable), scaling.row]
    )
    residual, damping, J = _residual(point, scaling), DAMPING, None
    sizes: list[float] = []
    for _ in range(TRIALS):
        sizes.append(size := norm(residual))
        if not size > ENOUGH or (len(sizes) > WINDOW and size > PROGRESS * sizes[-WINDOW]):
            break
        resources.check_time()
        if J is None:
            J = _jacobian(point, scaling, unit)
            normal, slope = J.T @ J, J.T @ residual
        if not problem.across.all(np.isfinite(normal)):
            break
        shifted = normal + (damping * size + FEW_ROUNDINGS * problem.across.max(normal)) * np.eye(
            len(unit)
        )
        dx, dual = np.split(unit * np.linalg.solve(shifted, -slope), [problem.n])
        x = problem.bounds.keep_inside(point.x + dx)
        trial = evaluate(problem, Iterate(x, point.dual + dual, point.slack))
        if norm(reached := _residual(trial, scaling)) < size:
            point, residual, damping, J = trial, reached, max(damping / EASED, LEAST_DAMPING), None
        else:
            damping *= STIFFENED
    return point, norm(residual), len(sizes)
