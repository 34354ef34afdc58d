"""How far the accelerated method goes along its direction."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.solver.point import Direction, Point
from sparsegnep.solver.steps.lanes import Lanes
from sparsegnep.solver.steps.predictor_corrector import longest_steps

HALVINGS = 30


def _damped(longest: Vector, merit: float) -> Vector:
    """Stay short of the boundary, less so as the residual vanishes."""
    share = np.where(longest > 0.9, 1 - min(max(merit, 1e-4), 0.01), 0.99)
    return np.asarray(np.minimum(1.0, share * longest))


def clipped(point: Point, direction: Direction, share: float) -> Direction:
    """The direction with no λ or w falling by more than `share` of itself per unit step."""
    form, bounds = point.form, point.form.n_bounds
    dx = direction.x.copy()
    dx[form.lower] = np.maximum(dx[form.lower], -share * point.slack[: form.n_lower])
    dx[form.upper] = np.minimum(dx[form.upper], share * point.slack[form.n_lower : bounds])
    dual = direction.dual.copy()
    dual[: form.m] = np.maximum(dual[: form.m], -share * point.dual[: form.m])
    of_rows = np.maximum(direction.slack[bounds:], -share * point.slack[bounds:])
    return Direction(dx, dual, np.concatenate([dx[form.lower], -dx[form.upper], of_rows]))


def _trials(
    point: Point, direction: Direction, lanes: Lanes, merit: float, allowed: float
) -> Iterator[tuple[Direction, float, float]]:
    """Directions, boldest first, each with its length and the merit that it must reach."""
    common = 1.0
    if point.form.m:
        primal, dual = (_damped(step, merit) for step in longest_steps(point, direction, lanes))
        common = float(min(primal.min(), dual.min()))
        for cap in (cap for cap in (1.0, 0.7, 0.45, 0.25) if cap > min(1.1 * common, 0.999)):
            if lanes.count > 1:
                of_x, of_dual = np.minimum(primal, cap), np.minimum(dual, cap)
                length = float(of_x.mean())
                weighted = Direction(
                    direction.x * lanes.variables.spread(of_x / length),
                    direction.dual * lanes.multipliers.spread(of_dual / length),
                    direction.slack * lanes.pairs.spread(of_x / length),
                )
                yield weighted, length, allowed
                del weighted
            elif lanes.outliers and common < 0.9:
                yield clipped(point, direction, 0.9 / cap), cap, (1 - 0.3 * cap) * merit
    # A common step cannot overshoot where H is linear.
    linear = point.form.game._affine and point.form.linear
    for halvings in range(HALVINGS):
        yield direction, common * 0.5**halvings, np.inf if linear else allowed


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
