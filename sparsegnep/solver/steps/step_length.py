"""How far the accelerated method goes along its direction."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.solver.point import Direction, Point
from sparsegnep.solver.steps.lanes import Lanes
from sparsegnep.solver.steps.predictor_corrector import GAIN, LONG_ENOUGH, longest_steps

HALVINGS = 30  # down to a step of 1e-9
MARGIN, LEAST_MARGIN = 1e-2, 1e-4  # of the way to the boundary; in between, the merit
CAPS = (1.0, 0.7, 0.45, 0.25)  # on the steps of lanes or clipped pairs; each trial evaluates H
CLIPPED_SHARE = 0.9  # how far a clipped λ or w falls
CLIPPED_PROGRESS = 0.3  # per unit step: the fall in merit that shows clipping to be harmless


def _damped(longest: Vector, merit: float) -> Vector:
    """Stay short of the boundary, less so as the residual vanishes."""
    share = 1 - np.where(longest > LONG_ENOUGH, min(max(merit, LEAST_MARGIN), MARGIN), MARGIN)
    return np.asarray(np.minimum(1.0, share * longest))


def clipped(point: Point, direction: Direction, share: float) -> Direction:
    """The direction with no λ or w falling by more than `share` of itself per unit step."""
    problem, bounds = point.problem, point.problem.bounds.count
    dx = direction.x.copy()
    dx[problem.bounds.lower] = np.maximum(
        dx[problem.bounds.lower], -share * point.slack[: problem.bounds.n_lower]
    )
    dx[problem.bounds.upper] = np.minimum(
        dx[problem.bounds.upper], share * point.slack[problem.bounds.n_lower : bounds]
    )
    dual = direction.dual.copy()
    dual[: problem.m] = np.maximum(dual[: problem.m], -share * point.dual[: problem.m])
    of_rows = np.maximum(direction.slack[bounds:], -share * point.slack[bounds:])
    return Direction(
        dx, dual, np.concatenate([dx[problem.bounds.lower], -dx[problem.bounds.upper], of_rows])
    )


def _trials(
    point: Point, direction: Direction, lanes: Lanes, merit: float, allowed: float
) -> Iterator[tuple[Direction, float, float]]:
    """Directions, boldest first, each with its length and the merit that it must reach."""
    common, across = 1.0, point.problem.across
    if point.problem.m:
        primal, dual = (_damped(step, merit) for step in longest_steps(point, direction, lanes))
        common = across.min(np.minimum(primal, dual))
        for cap in (cap for cap in CAPS if cap == 1 or cap > GAIN * common):
            if lanes.count > 1:
                of_x, of_dual = np.minimum(primal, cap), np.minimum(dual, cap)
                length = across.sum(of_x) / lanes.count
                weighted = Direction(
                    direction.x * lanes.variables.spread(of_x / length),
                    direction.dual * lanes.multipliers.spread(of_dual / length),
                    direction.slack * lanes.pairs.spread(of_x / length),
                )
                yield weighted, length, allowed
                del weighted
            elif lanes.outliers and common < LONG_ENOUGH:
                yield (
                    clipped(point, direction, CLIPPED_SHARE / cap),
                    cap,
                    (1 - CLIPPED_PROGRESS * cap) * merit,
                )
    # A common step cannot overshoot where H is linear.
    for halvings in range(HALVINGS):
        yield direction, common * 0.5**halvings, np.inf if point.problem.affine else allowed


def take_step(
    point: Point,
    direction: Direction,
    lanes: Lanes,
    merit: float,
    allowed: float,
    measure: Callable[[Point], float],
) -> tuple[Point, float, Direction, float] | None:
    """The first good trial point, with its merit, direction and step length."""
    for trial, length, required in _trials(point, direction, lanes, merit, allowed):
        candidate = point.moved(trial, length)
        value = measure(candidate)
        if value <= required:  # NaN fails
            return candidate, value, trial, length
        del candidate, trial
    return None
