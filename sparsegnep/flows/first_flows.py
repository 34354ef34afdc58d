"""The flows from which the shifts begin: a guess that conserves them, or cheapest paths."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import FlowGraph, conserving
from sparsegnep.flows.pricing import UNUSED, ArcCosts, PricedGraph, Prices, price
from sparsegnep.flows.recognition import Flows
from sparsegnep.kernels import paths
from sparsegnep.kernels.entrywise import by_chunks

NEARLY_CONSERVED = 0.3  # a guess that misses more of its demand says only what arcs cost
CONSERVED = 1e-12  # and one that misses less has only rounding error
STAGES, STAGE_GRAPHS = 8, 64  # the fewest stages of loading, and the most graphs in a stage


def first_flows(flows: Flows, guess: Vector | None, tolls: Vector) -> Prices:
    """Priced flows that meet the demand, unless the prices are not valid.

    A guess that nearly does is scaled, and one that only falls short is completed.
    """
    given = np.broadcast_to(0.0, flows.problem.n) if guess is None else guess
    x = by_chunks(np.maximum, given, UNUSED)
    is_kept = False
    if guess is not None:
        missed, surplus = flows.imbalance(x)
        if missed <= NEARLY_CONSERVED:
            prices = price(ArcCosts(flows, x, tolls))
            if not prices.valid or missed <= CONSERVED:
                return prices
            x = np.concatenate(prices.each(partial(_conserved, x)))
            return price(ArcCosts(flows, x, tolls))
        is_kept = surplus <= CONSERVED
    for graphs in _stages(flows):
        prices = price(ArcCosts(flows, x, tolls), graphs)
        if not prices.valid:
            return prices
        if is_kept:
            prices.each(partial(_complete, x))
        else:
            prices.load(x)
    return price(ArcCosts(flows, x, tolls))


def _complete(x: Vector, part: PricedGraph) -> None:
    """Add to x what brings the demand that it misses along the cheapest paths."""
    flows = x[part.graph.variables]
    missing, added = np.maximum(-part.graph.balance_errors(flows), 0), np.empty(len(flows))
    paths.load(part.graph.graph._replace(demand=missing), part.tree, added, 0.0)
    flows += added


def _conserved(x: Vector, part: PricedGraph) -> Vector:
    """A part's flows scaled to its demand. The cheapest paths serve nodes that had none."""
    graph, flows = part.graph.graph, x[part.graph.variables].copy()
    carries = flows > 2 * UNUSED
    carries[part.tree] = True
    row = np.arange(len(graph.demand))
    row[graph.sources] = -1
    ends = row[graph.tail[carries]], row[graph.head[carries]]
    flows[carries] = conserving(flows[carries], *ends, np.maximum(graph.demand, 0))
    return np.maximum(flows, UNUSED)


def _stages(flows: Flows) -> list[Sequence[FlowGraph]]:
    """Each stage meets the costs that those before it have left."""
    graphs, across = flows.graphs, flows.problem.across
    if not across.everywhere(flows.separate_costs):  # every stage would evaluate the whole game
        return [graphs]
    count = max(STAGES, across.added(len(graphs)) // STAGE_GRAPHS)
    count = int(across.min(np.array(len(graphs)), count))
    return [graphs[index::count] for index in range(count)]
