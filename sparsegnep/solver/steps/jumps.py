"""Newton's method on min(λ, w) = 0, for a start near a solution.

Few constraints change sides there, so it needs no way back to the central path. A pair that
overshoots changes sides for the next step.
"""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.libraries import Singular
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.point import Blocks, Direction, Point, evaluate
from sparsegnep.solver.recovery.watchdog import merit, observed
from sparsegnep.solver.result import Kind
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.damping import Diagonals
from sparsegnep.solver.steps.newton_system import Accuracy, NewtonSystem
from sparsegnep.solver.steps.polish import CHEAP
from sparsegnep.solver.steps.predictor_corrector import FORCING
from sparsegnep.solver.worth import Worth

FIRM = 1e9  # the scaled λ/w of an active pair, and its inverse for any other
LEFT = 1e-14  # of the side that vanishes, so that the point stays inside
TURNED = 1e-3  # of its overshoot: what the other side of a pair starts with
# The proximal term, for flat directions: a share of the merit, and at least.
SHARE, LEAST_LEVEL = 0.03, 1e-10
ROUNDING_LEVEL = 1e-12  # of the regularisation that refinement removes
AIM = {True: 1e-8, False: 1e-3}  # the relative residual, by whether the solve is direct
LOOKAHEAD = 2  # further jumps that may make up for one that overshoots
GAIN = 0.5  # the share of the best merit that a jump may leave


def jump(state: State, linear: LinearSolver) -> Move | None:
    """None if the merit does not bear it out, nor in a small game the next few jumps'."""
    move = ahead = _trial(state, linear)
    for _ in range(LOOKAHEAD if state.point.problem.whole_n <= CHEAP else 0):
        if ahead and not ahead.state.watch.current < GAIN * state.watch.best:
            ahead = _trial(ahead.state, linear)
    return move if ahead and ahead.state.watch.current < GAIN * state.watch.best else None


def _trial(state: State, linear: LinearSolver) -> Move | None:
    point, worth, H = state.point, state.worth, state.point.H
    assert worth is not None
    problem, current = point.problem, state.watch.current
    is_active = worth.pressure(point) > point.slack
    ratio = worth.pair * np.where(is_active, FIRM, 1 / FIRM)
    system = NewtonSystem(point, linear, ratio)
    rounding = Diagonals(point, worth, system.matrix).regularization(
        ROUNDING_LEVEL, ROUNDING_LEVEL, True
    )
    level, size = (
        max(SHARE * current, LEAST_LEVEL),
        current * np.sqrt(problem.whole_n + problem.whole_m),
    )
    pairs = np.where(is_active, ratio * point.slack**2, H.pairs)
    try:
        system.factor(
            rounding, worth.weights, level * rounding.primal_unit, level * rounding.dual_unit
        )
        target = Blocks(-H.stationarity, None, -H.rows, -pairs)
        direction, left = system.solve(target, AIM[linear.is_direct] * size, FORCING * size)
    except Singular:
        return None
    finally:
        linear.release()
    reached = _landed(point, worth, direction, is_active)
    if not np.isfinite(value := merit(reached, worth)):
        return None
    delta = 0.0 if linear.is_direct else max(FORCING, left / size)
    way = Direction(*(new - old for new, old in zip(reached.iterate, point.iterate, strict=True)))
    accuracy = Accuracy(delta, delta > FORCING, left / size)
    return Move(
        observed(state, reached, value, 1.0), Kind.ACTIVE_SET, way, sigma=0.0, accuracy=accuracy
    )


def _landed(point: Point, worth: Worth, direction: Direction, is_active: Vector) -> Point:
    """The end of the full step, with each pair back inside."""
    problem, bounds = point.problem, point.problem.bounds
    dual, slack = point.dual + direction.dual, point.slack + direction.slack
    pressure = dual[: problem.m] / worth.pair
    pressure, slack = (
        np.maximum(np.where(is_active, pressure, -TURNED * slack), LEFT),
        np.maximum(np.where(is_active, -TURNED * pressure, slack), LEFT),
    )
    x = np.clip(point.x + direction.x, bounds.lb + LEFT, bounds.ub - LEFT)
    for variables, side, sign in bounds.each_side():
        limit = (bounds.lb if sign > 0 else bounds.ub)[variables]
        x[variables] = np.where(is_active[side], limit + sign * slack[side], x[variables])
    x = bounds.keep_inside(x)
    slack[: bounds.count], dual[: problem.m] = -bounds.values(x), worth.pair * pressure
    return evaluate(problem, Iterate(x, dual, slack))
