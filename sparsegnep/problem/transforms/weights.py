"""Rosen's weights, which say which equilibrium is asked for."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.functions import Costs, Pair, computed_once
from sparsegnep.problem.patterns import scaled
from sparsegnep.problem.problem import Problem


def weighted(problem: Problem, weights: Vector | None) -> Problem:
    """The problem with each player's cost multiplied. It is the one that the judge sees."""
    if weights is None:
        return problem
    costs = _weighted_costs(problem.costs, problem.players.spread(weights))
    values = problem.costs.values
    return replace(problem, costs=replace(costs, values=values and (lambda x: weights * values(x))))


def _weighted_costs(costs: Costs, factors: Vector) -> Costs:
    def jacobian(x: Vector, y: Vector) -> Pair:
        by_x, by_y = costs.jacobian(x, y)
        return scaled(by_x, factors), scaled(by_y, factors)

    part = costs.of
    return Costs(
        lambda x, y: factors * costs.gradient(x, y),
        computed_once(jacobian, costs.affine),
        affine=costs.affine,
        of=part and (lambda variables: _weighted_costs(part(variables), factors[variables])),
    )


def unweighted_multipliers(problem: Problem, weights: Vector | None, dual: Vector) -> Vector:
    """The map back: a player's own multipliers in its own cost. Shared ones stay."""
    if weights is None:
        return dual
    of_bounds = problem.bounds.spread(problem.players.spread(weights))
    return np.asarray(dual / np.append(of_bounds, np.append(weights, 1.0)[problem.rows.owner]))
