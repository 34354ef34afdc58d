"""From the last state to a Result."""

import time
import warnings
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.culprits import runaways, unsettled_variables, worst_equations
from sparsegnep.certify.optimality import Assessment, Residuals
from sparsegnep.certify.status import Status, Stop
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import outline, parameter_values
from sparsegnep.kernels.arithmetic import copied
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.layout import pieces, shown_size
from sparsegnep.solver.options import Settings
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State

CALLER = 5  # frames from `_where` up to the code that called `solve`
_STUCK = (Status.STALLED, Status.DIVERGED, Status.ITERATION_LIMIT)


def report(game: CompiledGame, task: Task, state: State | None, stop: Stop) -> Result:
    """Without a state the solve stopped before its first iterate, and the values are NaN."""
    problem, resources = game.unweighted, task.resources
    z: tuple[Vector, ...]
    totals = None
    if state is None:
        z, costs = (np.full(shown_size(problem), np.nan),), np.full(len(problem.players), np.nan)
        of_rows, of_bounds = game.multipliers(
            np.full(problem.bounds.count + problem.n_rows, np.nan)
        )
        of_bounds[:], residuals = np.nan, Residuals(np.nan, np.nan, np.nan)
    else:
        assert problem.costs.values is not None
        iterate, residuals = state.original, state.findings.residuals
        if (
            stop.status == Status.SOLVED
            and isinstance(state.findings, Assessment)
            and state.scaling
        ):
            iterate = state.findings.vouched_for(iterate, task.settings.tol)
        # What needs long temporary vectors comes first, while there is room.
        totals = game.common_totals(iterate.x) if problem.across.is_split else None
        costs = problem.costs.values(iterate.x)
        of_rows, of_bounds = game.multipliers(iterate.dual)
        x, *others = pieces(problem, iterate, state.point.y)
        z = copied(x), *others  # the user may write to x
    before = game.diagnosis() if stop.status == Status.INFEASIBLE else ""
    after = game.advice() if stop.status in _STUCK else ""
    where = _where(state, task.settings.tol, stop) if state else ""
    return Result(
        status=stop.status,
        message=" ".join(filter(None, (before, str(stop), where, after))),
        z=z,
        sizes=game.sizes,
        costs=costs[problem.players.real],
        multipliers=of_rows,
        bound_multipliers=of_bounds,
        residuals=residuals,
        history=state.history if state else (),
        conflict=stop.conflict,
        method=task.settings.method,
        tol=task.settings.tol,
        options=task.settings.options,
        weights=game.weights,
        parameters=game.parameters.copy(),
        linear_solver="" if state is None else state.linear_solver,
        seconds=_seconds(resources),
        totals=totals,
    )


def report_without_set_up(
    model: Any, settings: Settings, resources: Resources, stop: Stop
) -> Result:
    """For a Model whose formulas were not differentiated in time. All values are NaN."""
    sizes, n, rows = outline(model)
    return Result(
        status=stop.status,
        message=str(stop),
        z=np.full(n, np.nan),
        sizes=sizes,
        costs=np.full(len(sizes), np.nan),
        multipliers=tuple(np.full(count, np.nan) for count in rows),
        bound_multipliers=np.full(n, np.nan),
        residuals=Residuals(np.nan, np.nan, np.nan),
        history=(),
        conflict=(),
        method=settings.method,
        tol=settings.tol,
        options=settings.options,
        weights=None,
        parameters=parameter_values(model),
        linear_solver="",
        seconds=_seconds(resources),
    )


def _seconds(resources: Resources) -> dict[str, float]:
    seconds = {name: value for name, value in resources.seconds.items() if name is not None}
    return seconds | {"total": time.perf_counter() - resources.started}


def _where(state: State, tol: float, stop: Stop) -> str:
    if stop.status == Status.SOLVED and isinstance(state.findings, Assessment):
        if unsettled := unsettled_variables(state.findings, tol):
            unsettled += " A smaller tol may give them more digits."
            warnings.warn(unsettled, RuntimeWarning, stacklevel=CALLER)
        return unsettled
    if stop.status not in _STUCK:
        return ""
    point, worst = state.point, worst_equations(state.assessment, tol)
    if stop.status != Status.DIVERGED:
        return worst
    return f"{runaways(point.problem, np.abs(point.x))} {worst}".strip()
