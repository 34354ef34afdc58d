"""Noticing that the accelerated method has stopped making progress."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Kind
from sparsegnep.solver.start.points import recentred
from sparsegnep.solver.state import Move, Remedy, State, Watch
from sparsegnep.solver.worth import Worth

PROGRESS = 0.9  # the factor by which the best scaled residual must fall ...
PATIENCE = 8  # ... within this many steps
SADDLE_PATIENCE = 32  # leaving a saddle raises the residual
REWIND_CENTRE = 0.1  # μ after a rewind, as a share of the best merit
DIVERGED = 1e11  # units of x beyond its bounds, at which rounding would hide any residual


def merit(point: Point, worth: Worth) -> float:
    """The root mean square of the scaled H."""
    problem = point.problem
    return Metric(problem, worth).norm(point.H) / float(np.sqrt(problem.n + problem.m))


def watched_from(point: Point, worth: Worth, watch: Watch) -> State:
    """The state at the beginning of a run."""
    value = merit(point, worth)
    return State(
        point, worth, point, replace(watch, current=value, first=value, best=value, mark=value)
    )


def observed(state: State, value: float) -> State:
    """The state with the merit of its new point taken into account."""
    watch = replace(state.watch, current=value, idle=state.watch.idle + 1)
    if value < watch.best:
        state, watch = replace(state, best=state.point), replace(watch, best=value)
    if value <= PROGRESS * watch.mark:
        watch = replace(watch, mark=value, idle=0, safe=False)
    return replace(state, watch=watch)


def has_patience(watch: Watch) -> bool:
    """Whether the run may go on."""
    return watch.idle < (SADDLE_PATIENCE if watch.attempt is Remedy.CONVEXIFY else PATIENCE)


def has_diverged(point: Point) -> bool:
    """Whether x has run off."""
    bounds, across = point.problem.bounds, point.problem.across
    if across.magnitude(point.x) <= DIVERGED:
        return False
    offset = np.abs(np.clip(0.0, bounds.lb, bounds.ub))
    return not across.all(np.abs(point.x) <= DIVERGED * (1 + offset))


def rewind(state: State) -> Move:
    """Go back to the best iterate, and raise w until that lies well inside Z_I."""
    best, worth = state.best, state.worth
    assert best and worth  # noqa: PT018
    problem, level = best.problem, REWIND_CENTRE * min(1.0, state.watch.best)
    point = recentred(best, worth, level)
    point = point if point.is_finite else best
    g, slack = point.H.rows[: problem.rows.n_inequalities], point.slack.copy()
    slack[problem.bounds.count :] += np.maximum(max(level, FEW_ROUNDINGS) - g, 0)
    point = evaluate(problem, point.iterate._replace(slack=slack))
    watch = replace(
        state.watch, current=merit(point, worth), idle=0, safe=True, rewinds=state.watch.rewinds + 1
    )
    note = "no progress; back to the best iterate and Algorithm 1"
    return Move(replace(state, point=point, watch=watch), Kind.REWIND, note=note)
