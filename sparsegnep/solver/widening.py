"""From an iterate on a working set to one of the whole game."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import UNUSED, Prices, price
from sparsegnep.flows.restriction import Restriction
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.scaling import Scaling, fill_gaps


def restriction_of(point: Point) -> Restriction | None:
    """The point's game, if that is of a working set."""
    game = point.form.game
    return game if isinstance(game, Restriction) else None


def whole_x(point: Point) -> Vector:
    """The user's x."""
    game = restriction_of(point)
    return point.x if game is None else game.whole(point.x)


def whole_point(point: Point) -> Point:
    """The point itself, or the whole game's that it stands for."""
    game = restriction_of(point)
    return point if game is None else priced_point(price(game.flows, game.whole(point.x)))


def priced_point(prices: Prices) -> Point:
    """The whole game's z, with the lengths of the cheapest paths as multipliers."""
    form, x, of_rows = prices.flows.form, prices.x, prices.row_multipliers()
    y = form.game._aggregates(x)
    force = form.derivatives(x, y).forces @ of_rows
    force += form.gradient(x, y)
    of_rows[form.n_rows - len(form.fixed) :] = -force[form.fixed]
    dual = np.concatenate([np.maximum(force, UNUSED, out=force)[form.lower], of_rows])
    del force, of_rows
    return evaluate(form, x, dual, x[form.lower], True, y)


def priced_scaling(prices: Prices) -> Scaling:
    """Each commodity's mean flow and mean cost."""
    form = prices.flows.form
    size, cost = np.empty((2, form.n))
    row_size, row_cost = np.zeros((2, form.n_rows + 1))
    for part in prices.parts:
        graph = part.graph
        mean_flow = part.volume / graph.totals(np.ones(len(graph.tail)))
        for mean, of_arcs, of_rows in (
            (np.where(mean_flow > 2 * UNUSED, mean_flow, 0.0), size, row_size),
            (part.paid / part.volume, cost, row_cost),
        ):
            of_arcs[graph.variable], of_rows[graph.row] = graph.at_arcs(mean), graph.at_nodes(mean)
    size, cost, row_size, row_cost = map(fill_gaps, (size, cost, row_size[:-1], row_cost[:-1]))
    return Scaling(size, cost, row_size, row_cost, (size * cost)[form.lower])
