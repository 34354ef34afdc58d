"""From the last state to a Result."""

import time

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.solver.point import Point, pack
from sparsegnep.solver.result import Record, Residuals, Result, Stop
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State


def _multipliers(point: Point) -> tuple[Vector, Vector]:
    """Upper minus lower multipliers of the rows and of the variables, in each owner's own cost."""
    form, rows = point.form, point.form.game._rows
    net, of_fixed = np.split(form.net_multipliers(point.dual[form.n_bounds :]), [len(rows.lb)])
    of_bounds = np.zeros(form.n)
    form.add_bound_terms(of_bounds, point.dual, -1)
    of_bounds[form.fixed] = of_fixed
    if form.weights is not None:
        net = net / np.append(form.weights, 1.0)[rows.owner]
        of_bounds /= form.weights[form.player]
    return np.where(rows.ub == np.inf, -net, net) + 0.0, of_bounds


def report(task: Task, state: State | None, history: tuple[Record, ...], stop: Stop) -> Result:
    """Without a state the solve stopped before its first iterate, and the values are NaN."""
    game, resources = task.game, task.resources
    if state is None:
        z, costs = np.full(len(game.lb), np.nan), np.full(len(game.sizes), np.nan)
        of_rows, of_bounds = np.full(len(game._rows.lb), np.nan), z.copy()
        residuals = Residuals(np.nan, np.nan, np.nan)
    else:
        point, residuals = state.point, state.residuals
        (of_rows, of_bounds), costs = _multipliers(point), game._checked_costs(point.x)
        z = pack(point.form, point.x, point.dual, point.slack, point.y)
    seconds = {name: value for name, value in resources.seconds.items() if name != "other"}
    return Result(
        status=stop.status,
        message=str(stop),
        z=z,
        sizes=game.sizes.copy(),
        costs=costs,
        multipliers=tuple(np.split(of_rows, game._rows.offsets[1:])[:-1]),
        bound_multipliers=of_bounds,
        residuals=residuals,
        history=history,
        conflict=stop.conflict,
        method=task.settings.method,
        tol=task.settings.tol,
        options=task.settings.options,
        weights=task.weights,
        parameters=game._parameters.copy(),
        linear_solver="" if state is None else state.linear_solver,
        seconds=seconds | {"total": time.perf_counter() - resources.started},
    )
