"""The active set, from the indicator of Theorem 4.6."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.analysis.final_point import final_point
from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import UNUSED
from sparsegnep.newton.backends.factorization import Context
from sparsegnep.newton.linear_solver import LinearSolver
from sparsegnep.newton.resources import Resources
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Result
from sparsegnep.solver.scaling import local_scaling
from sparsegnep.solver.steps.newton_system import NewtonSystem


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Per inequality, in the order of KKTSystem."""

    indicator: Vector  # dλ/λ: tends to 0 if active, to -1 if not, and in between if (A5) fails
    active: Vector


def active_set(game: Any, result: Result) -> ActiveSet:
    """Evaluate dλ/λ for the Newton direction at the result's last iterate."""
    with np.errstate(all="ignore"):
        point = final_point(game, result)
        form, scaling = point.form, local_scaling(point)
        metric = Metric(form, scaling)
        system = NewtonSystem(
            point, LinearSolver(form.player, "auto", "auto", Context(Resources()))
        )
        system.factor(scaling.regularization(1e-11, 1e-11), metric.weights())
        size = metric.norm(point.H)
        direction, _ = system.solve(metric.newton_target(point.H, 0.0), 1e-4 * size, 0.1 * size)
    of_bounds, of_rows = np.split(direction.dual[: form.m] / point.dual[: form.m], [form.n_bounds])
    # Outside a working set a flow is on its bound, where dλ has no limit to tend to.
    of_bounds[point.slack[: form.n_bounds] <= UNUSED] = 0.0
    indicator = np.concatenate([of_bounds, form.as_given(of_rows)])
    return ActiveSet(indicator, indicator > -0.5)
