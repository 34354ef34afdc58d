"""Comparing flows with the cheapest paths under the costs that they cause."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import FlowGraph, Trees
from sparsegnep.flows.recognition import Flows

UNUSED = 1e-30  # stands for a flow of 0: costs need to be defined only inside the bounds


@dataclass(frozen=True)
class PricedGraph:
    """One graph's share of the Prices."""

    graph: FlowGraph
    trees: Trees
    excess: Vector  # per arc: its reduced cost
    paid: Vector  # per commodity: cost times flow
    wasted: Vector  # and excess times flow
    volume: Vector  # and flow alone


@dataclass(frozen=True)
class Prices:
    """Cheapest paths at x. Their lengths are multipliers for all conservation rows."""

    flows: Flows
    x: Vector
    parts: tuple[PricedGraph, ...]
    valid: bool  # whether no cost was negative and all demand can be reached

    @property
    def paid(self) -> float:
        """Cost times flow."""
        return max(sum(float(part.paid.sum()) for part in self.parts), 1e-300)

    @property
    def gap(self) -> float:
        """The share of that which cheapest paths would save."""
        return sum(float(part.wasted.sum()) for part in self.parts) / self.paid

    def savings(self) -> Vector:
        """Per player, what cheapest paths would save at these costs."""
        form, wasted = self.flows.form, np.empty(len(self.x))
        for part in self.parts:
            wasted[part.graph.variable] = part.excess
        return np.add.reduceat(wasted * self.x, form.player_starts)

    def imbalance(self) -> float:
        """How far x is from conserving flow, relative to all demand."""
        form, demand = self.flows.form, sum(part.graph.demand.sum() for part in self.parts)
        errors = np.abs(form.rows(self.x, form.game._aggregates(self.x)))
        return float(errors.sum() / max(demand, 1e-300))

    def cheapest_flows(self) -> Vector:
        """The x that sends all demand along the trees."""
        x = np.full(len(self.x), UNUSED)
        for part in self.parts:
            loaded = np.flatnonzero((part.trees.flow > 0) & (part.trees.arc >= 0))
            x[part.graph.variable.take(part.trees.arc.take(loaded))] = part.trees.flow.take(loaded)
        return x

    def row_multipliers(self) -> Vector:
        """The multipliers of the conservation rows, then 0 for each fixed variable."""
        multipliers = np.zeros(self.flows.form.n_rows + 1)
        for part in self.parts:
            graph, distance = part.graph, part.trees.distance
            potential = graph.at_nodes(distance[graph.first_nodes]) - distance
            multipliers[graph.row] = potential * graph.at_nodes(graph.signs)
        return multipliers[:-1]


def arc_costs(flows: Flows, x: Vector) -> Vector:
    """The gradient at x."""
    form, x = flows.form, x.view()
    x.flags.writeable = False  # a callback must not change the iterate
    cost = form.gradient(x, form.game._aggregates(x))
    cost[form.fixed] = 0.0
    return cost


def price(flows: Flows, x: Vector, cost: Vector | None = None) -> Prices:
    """Search all cheapest paths. Costs that they cannot handle count as 0, and are flagged."""
    cost = arc_costs(flows, x) if cost is None else cost
    least, largest = cost.min(), cost.max()
    valid = bool(np.isfinite(largest) and least >= -1e-12 * largest)
    if not (valid and least >= 0):
        cost = np.maximum(np.nan_to_num(cost, posinf=0.0), 0)
    parts = []
    for graph in flows.graphs:
        own_cost, own_x = cost.take(graph.variable), x.take(graph.variable)
        trees, excess = graph.cheapest(own_cost)
        valid &= not graph.demand[trees.arc < 0].any()
        totals = (graph.totals(terms) for terms in (own_cost * own_x, excess * own_x, own_x))
        parts.append(PricedGraph(graph, trees, excess, *totals))
    return Prices(flows, x, tuple(parts), valid)
