"""A rough equilibrium without linear algebra: flow moves from used paths to the cheapest ones.

Frank-Wolfe steps would empty no arc, and so leave the first working set far too large.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import FlowGraph, conserving
from sparsegnep.flows.pricing import UNUSED, ArcCosts, PricedGraph, Prices, price
from sparsegnep.flows.recognition import Flows
from sparsegnep.flows.stage import Stage
from sparsegnep.linalg.resources import Resources

NEARLY_CONSERVED = 0.3  # a guess that misses more of its demand says only what arcs cost
ROUGH, ENOUGH = 1e-2, 1e-4  # gaps between which passes go on while they empty enough arcs
# From a guess they also go on while each leaves at most this share of the gap, down to that gap.
WARM_RATE, SETTLED = 0.3, 1e-8
EMPTIED_ARCS = 2e-3  # of all: so many fewer in a working set save the time of a pass
PASSES = 20  # only heavy congestion takes that many, and gains little later
STAGES, STAGE_GRAPHS = 8, 64  # the fewest stages in a pass, and the most graphs in a stage


def first_flows(flows: Flows, guess: Vector | None, tolls: Vector, resources: Resources) -> Prices:
    """The priced flows after a few passes over all commodities."""
    x = np.full(flows.problem.n, UNUSED) if guess is None else np.maximum(guess, UNUSED)
    is_loaded = False
    if guess is not None:
        prices = price(ArcCosts(flows, x, tolls))
        is_loaded = (missed := prices.imbalance()) <= NEARLY_CONSERVED
        if prices.valid and is_loaded and missed > SETTLED:
            x = np.concatenate(prices.each(partial(_conserved, x)))
            prices = price(ArcCosts(flows, x, tolls))
        if not prices.valid or (is_loaded and prices.gap <= SETTLED):
            return prices
        del prices
    for graphs in () if is_loaded else _stages(flows):
        prices = price(ArcCosts(flows, x, tolls), graphs)
        if not prices.valid:
            return prices
        prices.load(x)
    _equilibrate(flows, x, tolls, resources, is_warm=is_loaded)
    return price(ArcCosts(flows, x, tolls))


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
    """Each stage of a pass meets the costs that those before it have left."""
    graphs, across = flows.graphs, flows.problem.across
    if not across.everywhere(flows.separate_costs):  # every stage would evaluate the whole game
        return [graphs]
    count = max(STAGES, across.added(len(graphs)) // STAGE_GRAPHS)
    count = int(across.min(np.array(len(graphs)), count))
    return [graphs[index::count] for index in range(count)]


def _equilibrate(
    flows: Flows, x: Vector, tolls: Vector, resources: Resources, is_warm: bool
) -> None:
    stages, problem = _stages(flows), flows.problem
    y, before, last = problem.aggregates.values(x), np.inf, np.inf
    for _ in range(PASSES):
        totals = np.zeros((3, len(stages)))
        for index, graphs in enumerate(stages):
            if problem.across.anywhere(resources.is_out_of_time()):
                return
            stage = Stage(ArcCosts(flows, x, tolls, y), graphs)
            x[stage.variables], y = stage.shifted()
            totals[:, index] = stage.paid, stage.wasted, len(stage.variables)
        paid, wasted, moving = map(problem.across.sum, totals)
        shrinks = before - moving > EMPTIED_ARCS * problem.whole_n
        gains = is_warm and SETTLED * paid < wasted < WARM_RATE * last
        if not (gains or wasted > (ENOUGH if shrinks else ROUGH) * paid):
            return
        before, last = moving, wasted
