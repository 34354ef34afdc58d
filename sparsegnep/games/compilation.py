"""From a game as users write it to the Problem that the solver and the judge see."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.game import Game, Terms, as_game, player_name, shown_sizes
from sparsegnep.games.inputs import as_vector, returned_derivative, returned_vector
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    RowDerivatives,
    Rows,
    computed_once,
)
from sparsegnep.problem.layout import from_shown, shown, shown_size
from sparsegnep.problem.ownership import SHARED, own_gradients
from sparsegnep.problem.patterns import compact, entry_rows, keep_entries, scaled, stack_rows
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
        totals = Aggregates(game._aggregate.shape[0], game._aggregates, game._aggregate_jacobian)
        self._sides = sides = _Sides(game, players, bounds)
        rows = Rows(
            sides.owner,
            sides.n_inequalities,
            sides.values,
            computed_once(sides.derivatives, game._rows.linear),
            None if game._rows.linear else sides.curvature,
            sides.name,
        )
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
        bounds.add_terms(of_bounds, dual, -1)
        of_bounds[bounds.fixed] = of_fixed
        of_rows = np.where(given.ub == np.inf, -net, net) + 0.0
        if states := self.problem.states:
            of_bounds[states.remainder] = net[states.bound_rows(len(net))]
        each = np.split(of_rows, given.offsets[1:])[:-1]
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


class _Sides:
    """Each constraint's lower sides and upper sides, then all equalities and fixed variables."""

    def __init__(self, game: Game, players: Players, bounds: Bounds) -> None:
        self._game, self._players, self._fixed = game, players, bounds.fixed
        rows, fixed_at = game._rows, game.lb[bounds.fixed]
        lb, ub = np.append(rows.lb, fixed_at), np.append(rows.ub, fixed_at)
        below = np.flatnonzero(np.isfinite(lb) & (lb != ub))
        above = np.flatnonzero(np.isfinite(ub) & (lb != ub))
        sides, equal = np.concatenate([below, above]), np.flatnonzero(lb == ub)
        order = np.argsort(np.searchsorted(rows.offsets, sides, side="right"), kind="stable")
        self._source = np.concatenate([sides[order], equal])
        self._sign = np.concatenate([np.where(order < len(below), -1.0, 1.0), np.ones(len(equal))])
        self._limit = np.where(self._sign < 0, lb[self._source], ub[self._source])
        self._in_order = np.array_equal(self._source, np.arange(len(lb)))
        self.n_inequalities = len(sides)
        self.owner = np.append(rows.owner, players.owner[bounds.fixed])[self._source]

    def values(self, x: Vector, y: Vector) -> Vector:
        values = np.concatenate([self._game._rows.values(x, y), x[self._fixed]])
        values = values if self._in_order else values[self._source]
        return np.asarray(self._sign * (values - self._limit))

    def derivatives(self, x: Vector, y: Vector) -> RowDerivatives:
        by_x, by_y = self._game._rows.jacobian(x, y)
        if count := len(self._fixed):
            pins = (np.ones(count), self._fixed, np.arange(count + 1))
            by_x = stack_rows([by_x, sparse.csr_array(pins, (count, len(x)))], len(x))
            by_y = stack_rows([by_y, sparse.csr_array((count, len(y)))], len(y))
        if not self._in_order:
            by_x, by_y = by_x[self._source], by_y[self._source]
        if (self._sign < 0).any():
            by_x, by_y = scaled(by_x, self._sign), scaled(by_y, self._sign)
        B = self._game._aggregate_jacobian(x, y)
        seen = self._players.reading(by_y, self.owner)
        own = own_gradients(compact(by_x), seen, B, self.owner, self._players.owner)
        held = self._held(own) if self._players.unowned else own
        foreign = RowDerivatives(by_x, by_y, held, B, False).involve_others()
        return RowDerivatives(
            by_x, by_y, held, B, held is own and not foreign[self.owner != SHARED].any()
        )

    def _held(self, own: Sparse) -> Sparse:
        """Prices hold no shared row, and only price takers the common equation of the states."""
        players, states = self._players, self._game._states
        row, player = entry_rows(own), players.owner[own.indices]
        holds = player < len(players) - self._game._prices
        if states:
            common = row >= own.shape[0] + states.common_rows[0]
            holds &= ~common | players.price_takers[player]
        return keep_entries(own, holds | (self.owner[row] != SHARED))

    def curvature(self, x: Vector, y: Vector, multipliers: Vector) -> Pair:
        rows = self._game._rows
        by_x, by_y = zip(*rows.curvature(x, y, self.net(multipliers)[: len(rows.lb)]), strict=True)
        return sum(by_x[1:], by_x[0]), sum(by_y[1:], by_y[0])

    def net(self, multipliers: Vector) -> Vector:
        """Upper minus lower multiplier for each of the game's rows, then each fixed variable."""
        size = len(self._game._rows.lb) + len(self._fixed)
        return np.bincount(self._source, self._sign * multipliers, size).astype(float, copy=False)

    def name(self, row: int) -> str:
        source, given = int(self._source[row]), len(self._game._rows.lb)
        if source < given:
            return self._game._rows.name(source)
        return f"the fixed value of {self._game._variable_name(int(self._fixed[source - given]))}"
