"""A last Newton step with the active set taken as known.

Where a constraint is active with a zero multiplier, x is only as accurate as the square
root of the gap. One step that sends each w or its λ to zero restores the missing digits.
"""

from dataclasses import replace

import numpy as np

from sparsegnep.newton.backends.libraries import Singular
from sparsegnep.newton.linear_solver import LinearSolver
from sparsegnep.solver.point import Blocks, Point
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.newton_system import NewtonSystem
from sparsegnep.solver.steps.step_length import clipped
from sparsegnep.solver.stopping import relative_residuals

SHRINK = 1e-7  # what is left of a vanishing w or λ, so that the point stays inside


def needs_polish(point: Point, scaling: Scaling, tol: float) -> bool:
    """Whether some w and its λ both exceed the tolerance."""
    return bool(np.minimum(*scaling.scaled_pairs(point)).max(initial=0.0) > tol)


def polished(state: State, scaling: Scaling, linear: LinearSolver, tol: float) -> Move | None:
    """The polishing move; None if it would not pass the stopping test."""
    point, form = state.point, state.point.form
    (distance, pressure), multipliers = scaling.scaled_pairs(point), point.dual[: form.m]
    # A pair that vanishes on both sides is exact either way, and safest without a multiplier.
    active, metric = pressure > 100 * distance, Metric(form, scaling)
    ratio = multipliers / point.slack * np.where(active, 1 / SHRINK, SHRINK)
    pairs = -point.H.pairs * np.where(active, 1 / SHRINK, 1.0)
    try:
        system = NewtonSystem(point, linear, ratio)
        system.factor(scaling.regularization(1e-9, 1e-9), metric.weights())
        target = Blocks(-point.H.stationarity, None, -point.H.rows, pairs)
        direction, _ = system.solve(target, 1e-4 * metric.norm(point.H), np.inf)
    except Singular:
        return None
    direction = clipped(point, direction, 1 - SHRINK)
    candidate = point.moved(direction, 1.0)
    if not relative_residuals(candidate, scaling).within(tol):
        return None
    return Move(replace(state, point=candidate), "polish", direction, sigma=0.0)
