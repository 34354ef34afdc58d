"""The active set, from the indicator of Theorem 4.6."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.analysis.final_point import final_point
from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import TRACE
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.transforms.merging import Merging
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Result
from sparsegnep.solver.start.scaling import locally_equilibrated
from sparsegnep.solver.steps.damping import Diagonals
from sparsegnep.solver.steps.newton_system import NewtonSystem

LEVEL = 1e-11  # of the regularisation, as JH is nearly singular at a solution
AIM, REQUIRED = 1e-4, 0.1  # residuals that give the indicator three digits, or its side


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Per inequality, in the order of KKTSystem."""

    indicator: Vector  # dλ/λ: tends to 0 if active, to -1 if not, and in between if (A5) fails
    active: Vector


def active_set(game: Any, result: Result) -> ActiveSet:
    """Tell which inequalities are active, by Theorem 4.6.

    Args:
        game: A Game or a Model.
        result: A result of it.

    Returns:
        Per inequality, in the order of `KKTSystem`: `active`, and the `indicator` dλ/λ of Newton's
        direction, which tends to 0 if it is active and to -1 if not.
    """
    with np.errstate(all="ignore"):
        final = final_point(game, result)
        point, scaling = locally_equilibrated(final)
        problem, metric = point.problem, Metric(point.problem, scaling)
        system = NewtonSystem(
            point, LinearSolver(problem.players.owner, "auto", "auto", Context(Resources()))
        )
        rounding = Diagonals(point, scaling, system.matrix).regularization(LEVEL, LEVEL)
        system.factor(rounding, metric.weights())
        size = metric.norm(point.H)
        direction, _ = system.solve(metric.newton_target(point.H, 0.0), AIM * size, REQUIRED * size)
    of_bounds, of_rows = np.split(
        direction.dual[: problem.m] / point.dual[: problem.m], [problem.bounds.count]
    )
    # Outside a working set a flow is on its bound, where dλ has no limit to tend to.
    of_bounds[final.slack[: problem.bounds.count] <= TRACE] = 0.0
    if merging := problem.find(Merging):
        of_rows = of_rows[merging.stored_as[: merging.source.rows.n_inequalities]]
    indicator = np.concatenate([of_bounds, of_rows])
    return ActiveSet(indicator, indicator > -0.5)
