"""Newton steps with the active set taken as known: each sends every w or its λ to 0.

Near a solution few constraints change sides, so a warm start needs no way back to the central
path. And where a constraint is active without a multiplier, x is only as accurate as the square
root of the gap, until such a step restores the digits. A pair that overshoots changes sides.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.libraries import Singular
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Blocks, Direction, Point, evaluate
from sparsegnep.solver.recovery.watchdog import merit, observed
from sparsegnep.solver.result import Kind
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.damping import Diagonals
from sparsegnep.solver.steps.newton_system import Accuracy, NewtonSystem
from sparsegnep.solver.steps.predictor_corrector import FORCING

CHEAP = 500  # variables up to which a few more steps cost nothing to speak of
CROWD = 10_000  # variables up to which the judge is cheap, and is asked as soon as it may agree
SURELY = 100  # times its w: a pair that vanishes on both sides is safest without a multiplier
FIRM = 1e9  # the scaled λ/w of an active pair, and its inverse for any other
LEFT = 1e-14  # of the side that vanishes, so that the point stays inside
TURNED = 1e-3  # of its overshoot: what the other side of a pair starts with
# The proximal term, for flat directions: a share of the merit, and at least.
SHARE, LEAST_LEVEL = 0.03, 1e-10
ROUNDING_LEVEL = 1e-12  # of the regularisation that refinement removes
AIM = {True: 1e-8, False: 1e-3}  # the relative residual, by whether the solve is direct
STEPS = 3  # in a row; if the active set is not known by then, it is far off
GAIN, FAR_BETTER = 0.5, 0.1  # of the best so far: what a warm step may leave, and a shortcut


def _active_pairs(state: State, margin: float = 1.0) -> Vector:
    """Marks the pairs whose λ outweighs their w by the `margin`."""
    assert state.scaling is not None
    return np.asarray(state.scaling.pressure(state.point) > margin * state.point.slack)


def warm_step(state: State, linear: LinearSolver) -> Move | None:
    """One step from near a solution; None for the second in a row that gains nothing.

    A step gains in the merit or in the pairs that change sides. The merit alone would mislead: a
    few pairs that overshoot raise it, even on the right way, and the next step turns them back.
    """
    is_active = _active_pairs(state)
    if (move := _step(state, linear, is_active)) is None:
        return None
    turned = state.point.problem.across_pairs.count(is_active != _active_pairs(move.state))
    before, after = state.watch, move.state.watch
    gains = after.current < GAIN * before.best or turned < GAIN * before.fewest_turned
    if before.idle and not gains:
        return None
    after = replace(after, idle=int(not gains), fewest_turned=min(turned, before.fewest_turned))
    return replace(move, state=replace(move.state, watch=after))


def polishes(state: State, linear: LinearSolver) -> Iterator[Move]:
    """Moves from the end of the central path to where a step leads.

    In a small game a few more follow, which may make up for one that overshoots. In a large
    one, digits that nobody asked for are worth no stronger linear solve.
    """
    margin, forcing = SURELY, FORCING if state.point.problem.whole_n <= CROWD else np.inf
    for _ in range(STEPS if state.point.problem.whole_n <= CHEAP else 1):
        if (move := _step(state, linear, _active_pairs(state, margin), forcing)) is None:
            return
        yield Move(move.state, Kind.POLISH, sigma=0.0)
        state, margin = move.state, 1


def shortcut(state: State, linear: LinearSolver, resources: Resources) -> Move | None:
    """A polish that gains much, if a small game has reached its best iterate by a descent.

    No central path need lead to a degenerate solution.
    """
    is_small = state.point.problem.whole_n <= CHEAP and linear.is_direct
    if not (is_small and state.best is state.point and state.history[-1].kind == Kind.DESCENT):
        return None
    enough = FAR_BETTER * state.watch.best
    move = next((m for m in polishes(state, linear) if m.state.watch.current < enough), None)
    return None if move is None or _is_at_a_saddle(move.state, linear, resources) else move


def _is_at_a_saddle(state: State, linear: LinearSolver, resources: Resources) -> bool:
    """Newton's method is drawn to those as much as to minima."""
    assert state.scaling is not None
    diagonals = Diagonals(state.point, state.scaling, NewtonSystem(state.point, linear).matrix)
    return diagonals.inertia_correction(resources) is not None


def leaves_a_bound(before: State, after: State) -> bool:
    """Whether a variable that the judge finds held is lifted, as on Newton's way to a saddle."""
    found, x = before.assessment, after.point.original_x
    anchor, *_ = found.problem.bounds.anchors(found.x)
    lifted = np.abs(x - anchor) > np.abs(found.x - anchor) + 0.5 * found.length
    return found.problem.across.any(found.on_bound & lifted)


def _step(
    state: State, linear: LinearSolver, is_active: Vector, forcing: float = FORCING
) -> Move | None:
    point, scaling, H = state.point, state.scaling, state.point.H
    assert scaling is not None
    problem, current = point.problem, state.watch.current
    ratio = scaling.pair * np.where(is_active, FIRM, 1 / FIRM)
    system = NewtonSystem(point, linear, ratio)
    rounding = Diagonals(point, scaling, system.matrix).regularization(
        ROUNDING_LEVEL, ROUNDING_LEVEL, True
    )
    level, size = (
        max(SHARE * current, LEAST_LEVEL),
        current * np.sqrt(problem.whole_n + problem.whole_m),
    )
    pairs = np.where(is_active, ratio * point.slack**2, H.pairs)
    try:
        system.factor(
            rounding, scaling.weights, level * rounding.primal_unit, level * rounding.dual_unit
        )
        target = Blocks(-H.stationarity, None, -H.rows, -pairs)
        direction, left = system.solve(target, AIM[linear.is_direct] * size, forcing * size)
    except Singular:
        return None
    finally:
        linear.release()
    reached = _landed(point, scaling, direction, is_active)
    if not np.isfinite(value := merit(reached, scaling)):
        return None
    delta = 0.0 if linear.is_direct else max(FORCING, left / size)
    way = Direction(*(new - old for new, old in zip(reached.iterate, point.iterate, strict=True)))
    accuracy = Accuracy(delta, delta > FORCING, left / size)
    return Move(
        observed(state, reached, value, 1.0), Kind.ACTIVE_SET, way, sigma=0.0, accuracy=accuracy
    )


def _landed(point: Point, scaling: DualScaling, direction: Direction, is_active: Vector) -> Point:
    """The end of the full step, with each pair back inside."""
    problem, bounds = point.problem, point.problem.bounds
    dual, slack = point.dual + direction.dual, point.slack + direction.slack
    pressure = dual[: problem.m] / scaling.pair
    pressure, slack = (
        np.maximum(np.where(is_active, pressure, -TURNED * slack), LEFT),
        np.maximum(np.where(is_active, -TURNED * pressure, slack), LEFT),
    )
    x = np.clip(point.x + direction.x, bounds.lb + LEFT, bounds.ub - LEFT)
    for variables, side, sign in bounds.each_side():
        limit = (bounds.lb if sign > 0 else bounds.ub)[variables]
        x[variables] = np.where(is_active[side], limit + sign * slack[side], x[variables])
    x = bounds.keep_inside(x)
    slack[: bounds.count], dual[: problem.m] = -bounds.values(x), scaling.pair * pressure
    return evaluate(problem, Iterate(x, dual, slack))
