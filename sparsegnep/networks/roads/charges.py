"""The charges on some links that make the equilibrium's total cost least, or its welfare most."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegnep.analysis.search import Design, Search, Trial, failed
from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_bounds
from sparsegnep.games.shifts import ShiftedGame
from sparsegnep.networks.roads.network import RoadNetwork, as_links
from sparsegnep.networks.roads.routing import (
    RoutingGame,
    congestion_charges,
    cost_question,
    is_judged_by_welfare,
    planners_game,
)
from sparsegnep.sensitivity.derivative import unchecked_derivative
from sparsegnep.solver.result import Result

ROUGH = 1e-6  # the tolerance for a mere start
_OF_THE_GAME = (
    *("behavior", "capacity_factor", "fleets", "link_limits", "link_constraints"),
    *("classes", "elasticity", "reference_costs"),
)


def best_charges(
    roads: RoadNetwork,
    links: Any = None,
    *,
    lb: Any = 0.0,
    ub: Any = None,
    charges: Any = None,
    max_solves: int = 200,
    verbose: bool = True,
    **arguments: Any,
) -> Design:
    """Search for the charges on some links that make the equilibrium's total cost least.

    With `classes` or an `elasticity`, it makes the game's `welfare` largest instead, and prints
    its negative. The search is local. It begins from `charges`, and again from marginal-cost
    pricing. A class that has its own charges keeps them.

    Args:
        roads: The network and its trips.
        links: Those that may be charged, as indices or as a mask. By default all.
        lb: The least charge: a number, or one for each of `links`.
        ub: The highest charge.
        charges: One per link of the network. Those not among `links` stay as they are.
        max_solves: The most equilibria to compute.
        verbose: Whether to print a line for each.
        arguments: For `RoutingGame`, such as `behavior` or `link_limits`, and for `solve`.

    Returns:
        As `design` does. `parameter` has a charge for each of `links`, and `value` is the total
        cost or the welfare.
    """
    of_game = {name: arguments.pop(name) for name in _OF_THE_GAME if name in arguments}
    game = RoutingGame(roads, charges=charges, **of_game)
    links, by_welfare = _as_links(links, len(game.charges)), is_judged_by_welfare(game)

    def evaluate(values: Vector, solve: Callable[[Any], Result]) -> Trial:
        every = game.charges.copy()
        every[links] = values
        charged = game.with_charges(every)
        result = solve(charged)
        if not result.success:
            return failed(result)
        question = cost_question(charged, ShiftedGame(charged, result), by_welfare)
        value = -charged.welfare(result) if by_welfare else charged.total_cost(result)
        return Trial(result, value, unchecked_derivative(question)[0, links])

    scale = np.full(len(links), np.mean(roads.free_flow_time + roads.fixed_cost) or 1.0)
    search = Search(evaluate, as_bounds(lb, ub, len(links)), max_solves, verbose, arguments)
    best = search.run(
        game.charges[links], scale, lambda: _marginal_cost_charges(game, search)[links]
    )
    return replace(best, value=-best.value, history=-best.history) if by_welfare else best


def _marginal_cost_charges(game: RoutingGame, search: Search) -> Vector:
    """Each link's externality at the system optimum.

    Routes that nobody uses give no slope, so a search from 0 alone ends in a local minimum.
    """
    planner = planners_game(game)
    optimum = search.solve(planner, tol=ROUGH, x0=None, weights=None)
    return (
        congestion_charges(game, planner.class_flows(optimum)) if optimum.success else game.charges
    )


def _as_links(links: Any, count: int) -> Vector:
    if links is None:
        return np.arange(count)
    links = as_links(links, count, "links")
    if not links.size:
        raise ValueError(f"links must list some indices from 0 to {count - 1}")
    if len(np.unique(links)) < len(links):
        raise ValueError("links lists a link twice")
    return np.asarray(links)
