"""A rank's Problem with only the prices, shared rows and aggregates that it holds."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.game import Game
from sparsegnep.games.placement import place
from sparsegnep.games.sides import Sides
from sparsegnep.kernels.products import product
from sparsegnep.problem.assembly import ChangingSelection
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    RowDerivatives,
    Rows,
    computed_once,
)
from sparsegnep.problem.holdings import Holding, Holdings
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import read_only
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import Across


def _block(rows: Holding, columns: Holding) -> ChangingSelection:
    """Takes the held rows and columns of declared matrices."""
    return ChangingSelection(rows.is_held, columns.is_held)


class _Held(NamedTuple):
    """The holdings of x, of the rows, and of the aggregates that the solver sees."""

    x: Holding
    rows: Holding
    y: Holding

    def declared(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The arguments of the game's own functions, which read nothing that is not held."""
        return read_only(self.x.padded(x)), self.y.padded(y)


def _marks(holding: Holding) -> tuple[Vector, Vector, Vector]:
    return holding.is_held, holding.is_common, holding.is_declared_by_all


def _mapped(function: Callable[..., Vector], *holdings: Holding) -> Holding:
    """The holding whose marks are this function of those of the given ones."""
    is_held, is_common, is_declared_by_all = map(function, *map(_marks, holdings))
    return Holding(is_held, is_common, is_declared_by_all, holdings[0].across)


def localised(declared: Problem, game: Game, sides: Sides) -> Problem:
    """From the problem in which every rank has a copy of all that is shared."""
    across, bounds, footprint = declared.across, declared.bounds, game._footprint()
    given_rows, all_y = place(footprint, game._rows.owner == SHARED, across)
    if not game._prices and all_y.is_common.all() and len(given_rows.common) == sides.n_shared:
        return declared
    is_price = np.arange(declared.n) >= declared.n - game._prices
    is_held = ~is_price
    is_held[is_price] = footprint.has_price
    x = Holding(is_held, np.zeros(declared.n, dtype=bool), is_price, across)
    rows = _mapped(sides.of_rows, given_rows, x)
    held = _Held(x, rows, _mapped(lambda marks: marks[footprint.shown], all_y))
    dual = _mapped(lambda of_x, of_rows: np.append(bounds.spread(of_x), of_rows), x, rows)
    slack = _mapped(lambda marks: marks[: declared.m], dual)

    functions = game._aggregates_exchanging(all_y.is_common)
    B = functions[1] if functions else declared.aggregates.jacobian
    sides = sides.exchanging(given_rows.is_common, B if functions else None)
    players, number = _players(declared.players, x)
    return Problem(
        players,
        Bounds(x.of(bounds.lb), x.of(bounds.ub), lambda i: bounds.variable_name(int(x.places[i]))),
        _costs(declared.costs, held, number >= 0),
        aggregates := _aggregates(declared, held, functions and functions[0], B),
        _rows(declared, held, sides, aggregates, number),
        declared.convex,
        across=across,
        holdings=Holdings(x, dual, slack, held.y),
    )


def _players(declared: Players, x: Holding) -> tuple[Players, Vector]:
    """Without the prices of other ranks. Also each declared one's new number, or -1."""
    is_held = x.is_held[declared.starts]
    kept = np.flatnonzero(is_held)
    players = replace(
        declared,
        sizes=declared.sizes[kept],
        price_takers=declared.price_takers[kept],
        name=lambda player: declared.name(int(kept[player])),
        unowned=declared.unowned - (len(declared) - len(kept)),
    )
    return players, np.where(is_held, np.cumsum(is_held) - 1, -1)


def _of_gradient(held: _Held) -> Callable[[Pair], Pair]:
    by_x, by_y = _block(held.x, held.x), _block(held.x, held.y)
    return lambda pair: (by_x(pair[0]), by_y(pair[1]))


def _costs(declared: Costs, held: _Held, has_player: Vector) -> Costs:
    part, values = _of_gradient(held), declared.values
    return Costs(
        lambda x, y: held.x.of(declared.gradient(*held.declared(x, y))),
        computed_once(lambda x, y: part(declared.jacobian(*held.declared(x, y))), declared.affine),
        values and (lambda x: values(read_only(held.x.padded(x)))[has_player]),
        declared.affine,
    )


def _aggregates(
    declared: Problem,
    held: _Held,
    values: Callable[[Vector], Vector] | None,
    B: Callable[[Vector], Sparse],
) -> Aggregates:
    """Without `values`, they are linear."""
    x, y, part = held.x, held.y, _block(held.y, held.x)
    if values is None:
        zeros, across = np.zeros(declared.n), declared.across.sharing(y.common)
        return Aggregates.linear(part(B(zeros)), y.of(declared.aggregates.values(zeros)), across)
    return Aggregates(
        len(y.places),
        lambda at: y.of(values(x.padded(at))),
        lambda at: part(B(x.padded(at))),
        common=y.common,
    )


def _rows(
    declared: Problem, held: _Held, sides: Sides, aggregates: Aggregates, number: Vector
) -> Rows:
    """`number` is each declared player's new one."""
    rows, is_linear, part = held.rows, declared.rows.linear, _of_gradient(held)
    blocks = [_block(rows, held.x), _block(rows, held.y), _block(rows, held.x)]
    of_B = _block(held.y, held.x)

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        given = sides.derivatives(*held.declared(x, y))
        by_x, by_y = blocks[0](given.by_x), blocks[1](given.by_y)
        own = by_x if given.own is given.by_x else blocks[2](given.own)
        B = aggregates.jacobian(x) if is_linear else of_B(given.aggregate)
        return RowDerivatives(by_x, by_y, own, B, given.symmetric)

    def curvature(x: Vector, y: Vector, multipliers: Vector) -> Pair:
        return part(sides.curvature(*held.declared(x, y), rows.padded(multipliers)))

    def values(x: Vector, y: Vector) -> Vector:
        return rows.of(sides.values(*held.declared(x, y)))

    owner = np.append(number, SHARED)[rows.of(declared.rows.owner)].astype(np.int32)
    inequalities = int(np.count_nonzero(rows.is_held[: declared.rows.n_inequalities]))
    names = declared.rows.name
    general = Rows(
        owner,
        inequalities,
        values,
        derivatives,
        curvature,
        lambda row: names(int(rows.places[row])),
        rows.common,
    )
    if not is_linear:
        return general
    origin = np.zeros(len(held.x.places)), np.zeros(aggregates.size)
    across = declared.across.sharing(rows.common)
    return _linear(general, values(*origin), derivatives(*origin), across)


def _linear(rows: Rows, at_origin: Vector, slopes: RowDerivatives, across: Across) -> Rows:
    """The same rows by products with their slopes, which cost nothing for those of other ranks."""
    if not across.anywhere(np.diff(slopes.by_x.indptr)[rows.common].any()):
        across = across.sharing(rows.common[:0])  # they read only aggregates, which are complete

    def values(x: Vector, y: Vector) -> Vector:
        direct = across.completed(product(slopes.by_x, x))
        return np.asarray(direct + product(slopes.by_y, y) + at_origin)

    return replace(rows, values=values, derivatives=lambda x, y: slopes, curvature=None)
