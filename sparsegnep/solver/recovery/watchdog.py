"""Noticing that the accelerated method has stopped making progress."""

from dataclasses import replace

import numpy as np

from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start.points import recentred
from sparsegnep.solver.state import Move, State, Watch

PROGRESS = 0.9  # the factor by which the best scaled residual must fall ...
PATIENCE = 8  # ... within this many steps


def merit(point: Point, scaling: Scaling) -> float:
    """The root mean square of the scaled H."""
    return Metric(point.form, scaling).norm(point.H) / float(np.sqrt(point.form.n + point.form.m))


def watched_from(point: Point, scaling: Scaling, watch: Watch) -> State:
    """The state at the beginning of a run."""
    value = merit(point, scaling)
    return State(point, scaling, point, replace(watch, current=value, best=value, mark=value))


def observed(state: State, value: float) -> State:
    """The state with the merit of its new point taken into account."""
    watch = replace(state.watch, current=value, idle=state.watch.idle + 1)
    if value < watch.best:
        state, watch = replace(state, best=state.point), replace(watch, best=value)
    if value <= PROGRESS * watch.mark:
        watch = replace(watch, mark=value, idle=0, safe=False)
    return replace(state, watch=watch)


def has_patience(watch: Watch) -> bool:
    """Whether the run may go on. Leaving a saddle raises the residual, so that gets longer."""
    return watch.idle < PATIENCE * (4 if watch.attempt == "convexify" else 1)


def rewind(state: State, scaling: Scaling) -> Move:
    """Go back to the best iterate, and raise w until that lies well inside Z_I."""
    assert state.best is not None
    form, level = state.best.form, 0.1 * min(1.0, state.watch.best)
    point = recentred(state.best, scaling, level)
    point = point if point.is_finite else state.best
    g, slack = slice(form.n_inequalities), point.slack.copy()
    slack[form.n_bounds :] += np.maximum(max(level, 1e-13) * scaling.row[g] - point.H.rows[g], 0)
    point = evaluate(form, point.x, point.dual, slack, True)
    watch = replace(
        state.watch,
        current=merit(point, scaling),
        idle=0,
        safe=True,
        together=True,
        rewinds=state.watch.rewinds + 1,
    )
    note = "no progress; back to the best iterate and Algorithm 1"
    return Move(replace(state, point=point, watch=watch), "rewind", note=note)
