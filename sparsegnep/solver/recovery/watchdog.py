"""Noticing that the accelerated method has stopped making progress."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparsegnep.kernels.arithmetic import divided
from sparsegnep.ranks.across import Later
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Point
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.state import Recovery, State, Watch

# The merit must halve within so many steps. A short one counts several times, and so does one
# that only raises the multipliers, or is slow where x runs off or the judge sees no convergence.
PATIENCE, SAFE_PATIENCE, SHORT_COUNT, VAIN_COUNT, DESCENT_COUNT = 18, 8, 6, 3, 0.25
LAST_PROGRESS = 1e-2  # the fall that it takes instead once Algorithm 1 was needed
FAR = 1e3  # units of x from which slow descents are taken to be running off
# A short step is below the first length, and the second over √m: the worst of m pairs sets it.
SHORT, SHORT_OF_MANY = 0.1, 30
LESS = 0.9  # a fall by more than this factor is no accident
STRAINED, RISING = 1e3, 1.3  # scaled multipliers that are large, and their growth in a step
SLOW = 0.4  # Newton's method gains at least a factor of e a step, even at a multiple root
DIVERGED = 1e11  # units of x beyond its bounds, at which rounding would hide any residual


class _Signs(NamedTuple):
    """What shows trouble at a point. On ranks, they travel with its merit."""

    largest_x: Later[float]
    largest_multiplier: Later[float]  # of the rows, scaled
    squared_violations: Later[float]


_SIGNS: WeakKeyDictionary[Point, _Signs] = WeakKeyDictionary()


def _signs(point: Point, scaling: DualScaling) -> _Signs:
    if point not in _SIGNS:
        across = point.problem.across_rows
        _SIGNS[point] = _Signs(
            point.problem.across.magnitude_later(point.x),
            across.magnitude_later(divided(point.row_multipliers, scaling.row)),
            across.dot_later(point.H.rows, point.H.rows),
        )
    return _SIGNS[point]


def merit(point: Point, scaling: DualScaling) -> float:
    """The root mean square of the scaled H."""
    problem = point.problem
    _signs(point, scaling)
    return Metric(problem, scaling).norm(point.H) / float(
        np.sqrt(problem.whole_n + problem.whole_m)
    )


def watched_from(point: Point, scaling: DualScaling, watch: Watch) -> State:
    """The state at the beginning of a run."""
    value = merit(point, scaling)
    return State(
        point, scaling, point, replace(watch, current=value, first=value, best=value, mark=value)
    )


def _strains(before: Point, after: Point, scaling: DualScaling) -> bool:
    """Whether multipliers grow without mending the rows."""
    old, new = _signs(before, scaling), _signs(after, scaling)
    stuck = new.squared_violations() > LESS**2 * old.squared_violations() > 0
    return stuck and new.largest_multiplier() > max(STRAINED, RISING * old.largest_multiplier())


def observed(
    state: State, point: Point, value: float, length: float, descends: bool | None = None
) -> State:
    """The state after a step to a point of this merit.

    A descent either surely `descends` a potential, or may go round in circles.
    """
    assert state.scaling is not None
    watch = state.watch
    slow = value > SLOW * watch.current and not descends
    # An affine game has no tail to creep along, so its full steps are real progress.
    misled = watch.misled and not (point.problem.affine and length >= 1)
    slow = slow and (misled or (descends is False and has_diverged(point, FAR)))
    count: float = VAIN_COUNT if slow or _strains(state.point, point, state.scaling) else 1
    is_short = length < SHORT and length * np.sqrt(point.problem.whole_m) < SHORT_OF_MANY
    count = DESCENT_COUNT if descends else SHORT_COUNT if is_short else count
    watch = replace(watch, idle=watch.idle + count)
    if (
        value <= (LAST_PROGRESS if Recovery.REWIND in watch.recoveries else 0.5) * watch.mark
        and not slow
    ):
        watch = replace(watch, mark=value, idle=0)
    safe = watch.safe and value > LESS * watch.first and not is_short
    watch = replace(watch, current=value, best=min(watch.best, value), safe=safe)
    best = point if descends or value <= watch.best else state.best
    return replace(state, point=point, best=best, watch=watch)


def has_patience(watch: Watch) -> bool:
    """Whether the run may go on."""
    return watch.idle < (SAFE_PATIENCE if watch.safe else PATIENCE)


def has_diverged(point: Point, distance: float = DIVERGED) -> bool:
    """Whether x has run off."""
    bounds, across = point.problem.bounds, point.problem.across
    if (_SIGNS[point].largest_x() if point in _SIGNS else across.magnitude(point.x)) <= distance:
        return False
    offset = np.abs(np.clip(0.0, bounds.lb, bounds.ub))
    is_held = np.abs(np.where(point.x > 0, bounds.ub, bounds.lb)) <= DIVERGED
    return not across.all(is_held | (np.abs(point.x) <= distance * (1 + offset)))
