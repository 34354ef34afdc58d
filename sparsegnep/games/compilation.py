"""From a game as users write it to the Problem that the solver and the judge see."""

from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.game import Game, Terms, as_game, player_name, shown_sizes
from sparsegnep.games.inputs import as_vector, returned_derivative, returned_vector
from sparsegnep.games.sides import Sides
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    Rows,
    computed_once,
)
from sparsegnep.problem.layout import from_shown, shown, shown_size
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.weights import unweighted_multipliers, weighted


class CompiledGame:
    """A game's Problem, under Rosen's weights, and the way back to its constraints as given."""

    def __init__(self, game: Any, weights: Any = None) -> None:
        game = as_game(game)
        self.constraints, self.parameters = game._rows, game._parameters
        self.sizes, self.start, self.advice = shown_sizes(game), game._start, game._advice
        self.has_nested_aggregates = game._has_nested_aggregates
        self._given, unowned = game._given_constraints, len(game.sizes) - len(self.sizes)
        self.weights = self._factors = None
        if weights is not None:
            self.weights = np.array(as_vector(weights, len(self.sizes), "weights"))
            if (self.weights <= 0).any():
                raise ValueError("weights must be positive")
            self._factors = np.append(self.weights, np.ones(unowned))
        name = partial(player_name, game)
        players = Players(game.sizes, game._price_takers, name, unowned, game._takers_minimise)
        bounds = Bounds(game.lb, game.ub, game._variable_name)
        tallies = game._tallies
        totals = Aggregates(
            game._n_aggregates,
            game._aggregates,
            game._aggregate_jacobian,
            tallies and (lambda variables: tallies.of(variables).matrix()),
        )
        self._sides = sides = Sides(game, players, bounds)
        rows = Rows(
            sides.owner,
            sides.n_inequalities,
            sides.values,
            computed_once(sides.derivatives, game._rows.linear),
            None if game._rows.linear else sides.curvature,
            sides.name,
        ).stored_as(sides.network())
        self.unweighted = Problem(
            players, bounds, _costs(game, game), totals, rows, game._convex, states=game._states
        )
        self.problem = weighted(self.unweighted, self._factors)

    def as_x(self, value: Any, name: str) -> Vector:
        """The problem's x for a checked copy of the user's."""
        return from_shown(self.problem, np.array(as_vector(value, shown_size(self.problem), name)))

    def multipliers(self, dual: Vector) -> tuple[tuple[Vector, ...], Vector]:
        """Those of each constraint and of each variable's bounds, as a Result holds them."""
        bounds, given = self.problem.bounds, self.constraints
        dual = unweighted_multipliers(self.problem, self._factors, dual)
        net, of_fixed = np.split(self._sides.net(dual[bounds.count :]), [len(given.lb)])
        of_bounds = np.zeros(self.problem.n)
        bounds.add_terms(of_bounds, dual)
        of_bounds[bounds.fixed] = of_fixed
        if states := self.problem.states:
            of_bounds[states.remainder] = net[states.bound_rows(len(net))]
        np.negative(net, out=net, where=given.ub == np.inf)
        net += 0.0  # which turns -0 into 0
        each = np.split(net, given.offsets[1:])[:-1]
        return tuple(each[: self._given]), shown(self.problem, of_bounds)


def _costs(game: Game, terms: Terms) -> Costs:
    """The callbacks of the game, or of a part of it, with what they return checked."""

    def jacobian(x: Vector, y: Vector) -> Pair:
        return returned_derivative(terms.jacobian(x, y), len(x), len(x), len(y), "jacobian")

    def values(x: Vector) -> Vector:
        return returned_vector(game.costs(x, game._aggregates(x)), len(game.sizes), "costs")

    part = game._terms_of
    return Costs(
        lambda x, y: returned_vector(terms.gradient(x, y), len(x), "gradient"),
        computed_once(jacobian, game._affine),
        values if terms is game else None,
        game._affine,
        part and (lambda variables: _costs(game, part(variables))),
    )
