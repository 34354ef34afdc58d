"""The costs and aggregates of some variables, while all others stay where they are."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.flows.pricing import UNUSED
from sparsegnep.problem.functions import Costs, Pair
from sparsegnep.problem.patterns import compact, read_only
from sparsegnep.problem.problem import Problem


def _with_part(x: Vector, kept: Vector, part: Vector) -> Vector:
    """A copy of x with other values for the kept variables."""
    whole = x.copy()
    whole[kept] = np.maximum(part, UNUSED)
    return read_only(whole)


def aggregate_columns(problem: Problem, kept: Vector, x: Vector, y: Vector) -> Sparse:
    """Those of B, in CSC."""
    if problem.aggregates.columns:
        return compact(problem.aggregates.columns(kept))
    return compact(problem.rows.derivatives(x, y).aggregate[:, kept].tocsc())


def costs_of_part(problem: Problem, kept: Vector, x: Vector, y: Vector) -> Costs:
    """Unless separable, they come from the whole problem's, evaluated only once if affine."""
    costs = problem.costs
    if costs.of:
        return costs.of(kept)

    def gradient(part: Vector, totals: Vector) -> Vector:
        return costs.gradient(_with_part(x, kept, part), totals).take(kept)

    def jacobian(part: Vector, totals: Vector) -> Pair:
        by_x, by_y = costs.jacobian(_with_part(x, kept, part), totals)
        return by_x[kept][:, kept].sorted_indices(), by_y[kept]

    if not costs.affine:
        return Costs(gradient, jacobian)
    first = x[kept]
    at_first, (S, U) = gradient(first, y), jacobian(first, y)
    return Costs(
        lambda part, totals: at_first + S @ (part - first) + U @ (totals - y),
        lambda part, totals: (S, U),
        affine=True,
    )
