"""How far the accelerated method goes along its direction."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.solver.lanes import Lanes
from sparsegnep.solver.point import Direction, Point
from sparsegnep.solver.predictor_corrector import longest_steps

HALVINGS = 30


def _damped(longest: Vector, merit: float) -> Vector:
    """Stay short of the boundary, less so as the residual vanishes."""
    share = np.where(longest > 0.9, 1 - np.clip(merit, 1e-4, 0.01), 0.99)
    return np.asarray(np.minimum(1.0, share * longest))


def _trials(
    point: Point, direction: Direction, lanes: Lanes, merit: float
) -> Iterator[tuple[Direction, float]]:
    if not point.form.m:
        common = 1.0
    else:
        primal, dual = (
            _damped(longest, merit) for longest in longest_steps(point, direction, lanes)
        )
        common = float(min(primal.min(), dual.min()))
        for cap in (1.0, 0.7, 0.4) if lanes.count > 1 else ():
            if cap > common:
                of_x, of_dual = np.minimum(primal, cap), np.minimum(dual, cap)
                length = float(np.median(of_x))
                yield (
                    Direction(
                        direction.x * lanes.variables.spread(of_x / length),
                        direction.dual * lanes.multipliers.spread(of_dual / length),
                        direction.slack * lanes.pairs.spread(of_x / length),
                    ),
                    length,
                )
    for halvings in range(HALVINGS):
        yield direction, common * 0.5**halvings


def take_step(
    point: Point,
    direction: Direction,
    lanes: Lanes,
    merit: float,
    allowed: float,
    measure: Callable[[Point], float],
) -> tuple[Point, float, Direction, float] | None:
    """The first trial whose scaled residual is at most `allowed`, with that, its direction and length."""
    linear = point.form.game._affine and point.form.linear
    for trial, length in _trials(point, direction, lanes, merit):
        candidate = point.moved(trial, length)
        # A common step cannot overshoot where H is linear. NaN fails either test.
        value = measure(candidate)
        if value <= (np.inf if linear and trial is direction else allowed):
            return candidate, value, trial, length
    return None
