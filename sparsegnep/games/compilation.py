"""From a game as users write it to the Problem that the solver and the judge see."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.addition import require_same_count
from sparsegnep.games.game import Game, Terms, as_game, player_name, shown_sizes
from sparsegnep.games.inputs import as_vector, returned_derivative, returned_vector
from sparsegnep.games.localisation import localised
from sparsegnep.games.sides import Sides
from sparsegnep.kernels.memory import return_freed_memory
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    Rows,
    computed_once,
)
from sparsegnep.problem.layout import from_shown, packed_size, shown, shown_size, unpack
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.weights import unweighted_multipliers, weighted
from sparsegnep.ranks.across import ALONE, Across


class CompiledGame:
    """A game's Problem, under Rosen's weights, and the way back to its constraints as given."""

    def __init__(self, game: Any, weights: Any = None, across: Across = ALONE) -> None:
        game = as_game(game)
        if across.is_split:
            game = _splittable(game, across)
        self._across = across
        is_whole_known = weights is None and (game._comm or not across.is_split)
        self.share = game._share if is_whole_known else lambda: None
        if game._comm and not across.is_split:
            raise ValueError("this game holds one rank's players only, but all are needed here")
        self.constraints, self.parameters = game._rows, game._parameters
        self.sizes, self.advice = shown_sizes(game), game._advice
        self.diagnosis, self.memo = game._diagnosis, game._memo
        self.has_nested_aggregates = game._has_nested_aggregates
        self._given, unowned = game._given_constraints, len(game.sizes) - len(self.sizes)
        self._game, self.weights = game, None
        if weights is not None:
            self.weights = np.array(
                as_vector(game._per_player(weights), len(self.sizes), "weights")
            )
            if (self.weights <= 0).any():
                raise ValueError("weights must be positive")
        placed = partial(_placed, "" if game._comm else across.label)
        name = placed(partial(player_name, game))
        players = Players(game.sizes, game._price_takers, name, unowned, game._takers_minimise)
        bounds = Bounds(game.lb, game.ub, placed(game._variable_name))
        tallies, (aggregates, B) = game._tallies, game._aggregates_on(across)
        totals = Aggregates(
            game._n_aggregates,
            aggregates,
            B,
            tallies and (lambda variables: tallies.of(variables).matrix()),
            np.arange(game._n_aggregates * across.is_split, dtype=np.int32),
        )
        self._sides = sides = Sides(game, players, bounds, B, across)
        linear, affine, convex = (
            across.everywhere(trait) for trait in (game._rows.linear, game._affine, game._convex)
        )
        own_name = placed(sides.name)
        rows = Rows(
            sides.owner,
            sides.n_inequalities,
            sides.values,
            computed_once(sides.derivatives, linear),
            None if linear else sides.curvature,
            lambda row: (sides.name if row in sides.common else own_name)(row),
            sides.common,
        ).stored_as(sides.network())
        costs = replace(
            _costs(game, game),
            values=lambda x: returned_vector(game.costs(x, aggregates(x)), len(players), "costs"),
            affine=affine,
        )
        self.declared = Problem(
            players, bounds, costs, totals, rows, convex, across=across, states=game._states
        )
        self._weigh(self.declared)

    def _weigh(self, problem: Problem) -> None:
        self.unweighted, self._factors = problem, None
        if self.weights is not None:
            self._factors = np.append(self.weights, np.ones(problem.players.unowned))
        self.problem = weighted(problem, self._factors)
        self._across.expect(len(problem.rows.common) + len(problem.aggregates.common))

    def hold_only_what_is_used(self) -> None:
        """On ranks: leave each shared row, aggregate and price to the ranks that need it."""
        if not self._game._comm:  # such a game stores its rows in its own way
            self._weigh(localised(self.declared, self._game, self._sides))
            self._game._forget_values()  # many of which are as long as the whole game
            return_freed_memory()

    @property
    def start(self) -> Vector | None:
        """The problem's x from which the game asks to begin, if it does."""
        start, holdings = self._game._start, self.problem.holdings
        return holdings.x.of(start) if holdings and start is not None else start

    def common_totals(self, x: Vector) -> Vector:
        """What the game needs of other ranks, to read a result with this x of the problem's."""
        holdings = self.problem.holdings
        return self._game._common_totals(holdings.x.padded(x) if holdings else x, self._across)

    def as_x(self, value: Any, name: str) -> Vector:
        """The problem's x for a checked copy of the user's."""
        return from_shown(self.problem, np.array(as_vector(value, shown_size(self.problem), name)))

    def iterate_of(self, result: Any) -> Iterate | None:
        """A result's, if it has this game's constraints.

        Where aggregates are nested, releases differ in how many of them end z.
        """
        problem, lengths = self.problem, np.diff(self.constraints.offsets)[: self._given]
        surplus = len(result.z) - packed_size(problem)
        has_same_rows = np.array_equal(lengths, [len(values) for values in result.multipliers])
        may_differ = self.has_nested_aggregates and has_same_rows and not problem.states
        fits = surplus == 0 or (may_differ and surplus >= -problem.aggregates.size)
        return unpack(problem, result.z)[0] if fits else None

    def largest_of_sides(self, per_side: Vector) -> Vector:
        """From a number per row of the problem: one per row as given, then per fixed variable."""
        placing = self._sides.placing()
        largest = np.zeros(placing.shape[1])
        np.maximum.at(largest, placing.indices, per_side)
        return largest

    def of_shared_rows(self, multipliers: tuple[Vector, ...]) -> tuple[Vector, ...]:
        """Each constraint's multipliers without those of own rows."""
        owners = np.split(self.constraints.owner, self.constraints.offsets[1:])
        return tuple(v[owner == SHARED] for v, owner in zip(multipliers, owners, strict=False))

    def multipliers(self, dual: Vector) -> tuple[tuple[Vector, ...], Vector]:
        """Those of each constraint and of each variable's bounds, as a Result holds them."""
        bounds, given = self.declared.bounds, self.constraints
        dual = unweighted_multipliers(self.problem, self._factors, dual)
        if holdings := self.problem.holdings:
            dual = holdings.dual.whole(dual)
        net, of_fixed = np.split(self._sides.net(dual[bounds.count :]), [len(given.lb)])
        of_bounds = np.zeros(self.declared.n)
        bounds.add_terms(of_bounds, dual)
        of_bounds[bounds.fixed] = of_fixed
        if states := self.problem.states:
            of_bounds[states.remainder] = net[states.bound_rows(len(net))]
        np.negative(net, out=net, where=given.ub == np.inf)
        net += 0.0  # which turns -0 into 0
        each = np.split(net, given.offsets[1:])[:-1]
        return tuple(each[: self._given]), shown(self.declared, of_bounds)


def _splittable(game: Game, across: Across) -> Game:
    if game._states:
        raise ValueError(
            "a model with states cannot be split over ranks, since those couple the players other "
            "than through aggregates"
        )
    game = game._on_ranks(across)
    require_same_count(across, game._n_aggregates, "aggregates")
    share = game._share()
    is_same = across.agree(share and share.digest)
    if across.anywhere(game._comm) and not (is_same and game._comm):
        raise ValueError("the ranks disagree on the network, its trips or its limits")
    if share and is_same and not game._comm and across.ranks > 1:
        raise ValueError("every rank holds this whole game; pass comm to RoutingGame to split it")
    return game


def _placed(label: str, name: Callable[[int], str]) -> Callable[[int], str]:
    """Each rank counts its own players, variables and rows from 0."""
    return (lambda index: f"{name(index)} on {label}") if label else name


def _costs(game: Game, terms: Terms) -> Costs:
    """The callbacks of the game, or of a part of it, with what they return checked."""

    def jacobian(x: Vector, y: Vector) -> Pair:
        return returned_derivative(terms.jacobian(x, y), len(x), len(x), len(y), "jacobian")

    part = game._terms_of
    return Costs(
        lambda x, y: returned_vector(terms.gradient(x, y), len(x), "gradient"),
        computed_once(jacobian, game._affine),
        affine=game._affine,
        of=part and (lambda variables: _costs(game, part(variables))),
    )
