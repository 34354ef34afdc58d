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
    tolls: Vector
    parts: tuple[PricedGraph, ...]
    reaches_all: bool  # whether all demand can be reached
    exact: bool  # whether no cost was negative

    @property
    def paid(self) -> float:
        """Cost times flow."""
        return max(self._total([part.paid for part in self.parts]), TINY)

    @property
    def gap(self) -> float:
        """The share of that which cheapest paths would save."""
        return self._total([part.wasted for part in self.parts]) / self.paid

    @property
    def valid(self) -> bool:
        """Whether the distances are multipliers for the game."""
        return self.reaches_all and self.exact

    @property
    def least(self) -> float:
        """What all demand would pay on the cheapest paths."""
        return self._total([part.graph.demand * part.trees.distance for part in self.parts])

    @property
    def mean_cost(self) -> float:
        """Of a unit of flow on an arc."""
        return self.paid / self._total([part.volume for part in self.parts])

    def _total(self, values: list[Vector]) -> float:
        return self.flows.problem.across.sum(np.concatenate(values))

    def imbalance(self) -> float:
        """How far x is from conserving flow, relative to all demand."""
        problem, demand = (
            self.flows.problem,
            self._total([part.graph.demand for part in self.parts]),
        )
        errors = np.append(np.zeros(problem.bounds.count), np.abs(problem.row_values(self.x)))
        errors[self.flows.limits.place] = 0.0
        return problem.across.sum(errors) / max(demand, TINY)

    def cheapest_flows(self) -> Vector:
        """The x that sends all demand along the trees."""
        x = np.full(len(self.x), UNUSED)
        for part in self.parts:
            loaded = np.flatnonzero((part.trees.flow > 0) & (part.trees.arc >= 0))
            x[part.graph.variable.take(part.trees.arc.take(loaded))] = part.trees.flow.take(loaded)
        return x

    def multipliers(self) -> Vector:
        """The tolls and those of the conservation rows, each in its place; all others are 0."""
        problem = self.flows.problem
        dual = np.zeros(problem.bounds.count + problem.n_rows + 1)
        for part in self.parts:
            graph, distance = part.graph, part.trees.distance
            potential = graph.at_nodes(distance[graph.first_nodes]) - distance
            dual[problem.bounds.count :][graph.row] = potential * graph.at_nodes(graph.signs)
        dual[self.flows.limits.place] = self.tolls
        return dual[:-1]

    def iterate(self) -> Iterate:
        """That of the flows' problem, with those multipliers."""
        problem, limits, dual = self.flows.problem, self.flows.limits, self.multipliers()
        x, bounds, g = read_only(self.x), problem.bounds, slice(limits.n_inequalities)
        y = problem.aggregates.values(x)
        force = problem.rows.derivatives(x, y).forces @ dual[bounds.count :]
        force += problem.costs.gradient(x, y)
        force[bounds.upper] += dual[bounds.n_lower : bounds.count]
        dual[len(dual) - len(bounds.fixed) :] = -force[bounds.fixed]
        dual[: bounds.n_lower] = force[bounds.lower]
        np.maximum(dual[: problem.m], UNUSED, out=dual[: problem.m])
        if not g.stop:
            return Iterate(x, dual, x[bounds.lower])
        return Iterate(
            x, dual, np.append(x[bounds.lower], np.maximum(-limits.values(x)[g], UNUSED))
        )

    def original(self) -> Iterate:
        """That of the problem that was asked."""
        return self.flows.problem.to_original(self.iterate())


def arc_costs(flows: Flows, x: Vector, tolls: Vector) -> Vector:
    """The gradient at x, with the tolls."""
    problem, x = flows.problem, read_only(x)
    cost = problem.costs.gradient(x, problem.aggregates.values(x))
    if len(tolls):
        cost += flows.limits.G.T @ tolls
    cost[problem.bounds.fixed] = 0.0
    return cost


def price(flows: Flows, x: Vector, tolls: Vector, cost: Vector | None = None) -> Prices:
    """Search all cheapest paths. Costs that they cannot handle count as 0, and are flagged."""
    cost = arc_costs(flows, x, tolls) if cost is None else cost
    least, largest = flows.problem.across.min(cost), flows.problem.across.max(cost)
    exact = bool(np.isfinite(largest) and least >= -MANY_ROUNDINGS * largest)
    if not (exact and least >= 0):
        cost = np.maximum(np.nan_to_num(cost, posinf=0.0), 0)
    parts, reaches_all = [], True
    for graph in flows.graphs:
        own_cost, own_x = cost.take(graph.variable), x.take(graph.variable)
        trees, excess = graph.cheapest(own_cost)
        reaches_all &= not graph.demand[trees.arc < 0].any()
        totals = (graph.totals(terms) for terms in (own_cost * own_x, excess * own_x, own_x))
        parts.append(PricedGraph(graph, trees, excess, *totals))
    return Prices(flows, x, tolls, tuple(parts), reaches_all, exact)
