"""Comparing flows with the cheapest paths under the costs that they cause."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, TINY, Vector
from sparsegnep.flows.graph import FlowGraph, Trees
from sparsegnep.flows.recognition import Flows
from sparsegnep.problem.patterns import read_only
from sparsegnep.problem.problem import Iterate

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
        return max(self._total([part.paid for part in self.parts]), TINY)

    @property
    def gap(self) -> float:
        """The share of that which cheapest paths would save."""
        return self._total([part.wasted for part in self.parts]) / self.paid

    def _total(self, values: list[Vector]) -> float:
        return self.flows.problem.across.sum(np.concatenate(values))

    def imbalance(self) -> float:
        """How far x is from conserving flow, relative to all demand."""
        problem, demand = (
            self.flows.problem,
            self._total([part.graph.demand for part in self.parts]),
        )
        errors = np.abs(problem.row_values(self.x))
        return problem.across.sum(errors) / max(demand, TINY)

    def cheapest_flows(self) -> Vector:
        """The x that sends all demand along the trees."""
        x = np.full(len(self.x), UNUSED)
        for part in self.parts:
            loaded = np.flatnonzero((part.trees.flow > 0) & (part.trees.arc >= 0))
            x[part.graph.variable.take(part.trees.arc.take(loaded))] = part.trees.flow.take(loaded)
        return x

    def row_multipliers(self) -> Vector:
        """The multipliers of the conservation rows, then 0 for each fixed variable."""
        multipliers = np.zeros(self.flows.problem.n_rows + 1)
        for part in self.parts:
            graph, distance = part.graph, part.trees.distance
            potential = graph.at_nodes(distance[graph.first_nodes]) - distance
            multipliers[graph.row] = potential * graph.at_nodes(graph.signs)
        return multipliers[:-1]

    def iterate(self) -> Iterate:
        """The whole problem's, with those multipliers."""
        problem, x, of_rows = self.flows.problem, read_only(self.x), self.row_multipliers()
        y, bounds = problem.aggregates.values(x), problem.bounds
        force = problem.rows.derivatives(x, y).forces @ of_rows
        force += problem.costs.gradient(x, y)
        of_rows[problem.n_rows - len(bounds.fixed) :] = -force[bounds.fixed]
        of_bounds = np.maximum(force, UNUSED, out=force)[bounds.lower]
        return Iterate(x, np.concatenate([of_bounds, of_rows]), x[bounds.lower])


def arc_costs(flows: Flows, x: Vector) -> Vector:
    """The gradient at x."""
    problem, x = flows.problem, read_only(x)
    cost = problem.costs.gradient(x, problem.aggregates.values(x))
    cost[problem.bounds.fixed] = 0.0
    return cost


def price(flows: Flows, x: Vector, cost: Vector | None = None) -> Prices:
    """Search all cheapest paths. Costs that they cannot handle count as 0, and are flagged."""
    cost = arc_costs(flows, x) if cost is None else cost
    least, largest = flows.problem.across.min(cost), flows.problem.across.max(cost)
    valid = bool(np.isfinite(largest) and least >= -MANY_ROUNDINGS * largest)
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
