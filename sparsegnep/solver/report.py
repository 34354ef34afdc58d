"""From the last state to a Result."""

import time

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.optimality import Residuals
from sparsegnep.certify.status import Status, Stop
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.problem.layout import pieces, shown_size
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State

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
        # What needs long temporary vectors comes first, while there is room.
        totals = game.common_totals(iterate.x) if problem.across.is_split else None
        costs = problem.costs.values(iterate.x)
        of_rows, of_bounds = game.multipliers(iterate.dual)
        x, *others = pieces(problem, iterate, state.point.y)
        z = x.copy(), *others  # the user may write to x
    seconds = {name: value for name, value in resources.seconds.items() if name is not None}
    before = game.diagnosis() if stop.status == Status.INFEASIBLE else ""
    after = game.advice() if stop.status in _STUCK else ""
    return Result(
        status=stop.status,
        message=f"{before} {stop} {after}".strip(),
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
        seconds=seconds | {"total": time.perf_counter() - resources.started},
        totals=totals,
    )
