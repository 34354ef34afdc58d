"""Comparing flows with the cheapest paths under the costs that they cause."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, TINY, Vector
from sparsegnep.flows.graph import FlowGraph
from sparsegnep.flows.recognition import Flows
from sparsegnep.kernels import paths
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.problem.patterns import read_only
from sparsegnep.problem.problem import Iterate

UNUSED = 1e-30  # stands for a flow of 0: costs need to be defined only inside the bounds
TRACE = 1.5 * UNUSED  # the same, on an arc that the last pass of shifts tried and left empty
Value = TypeVar("Value")


class ArcCosts:
    """The gradient at x, with the tolls. Separable costs are evaluated graph by graph."""

    def __init__(
        self,
        flows: Flows,
        x: Vector,
        tolls: Vector,
        y: Vector | None = None,
        *,
        tolls_alone: bool = False,
    ) -> None:
        problem, self.x = flows.problem, read_only(x)
        self.flows, self.tolls, self.y = (
            flows,
            tolls,
            problem.aggregates.values(self.x) if y is None else y,
        )
        self._separate = None if tolls_alone else flows.separate_costs
        self._whole = flows.limits.G.T @ tolls if flows.limits.exist else None
        if not (self._separate or tolls_alone):
            cost = problem.costs.gradient(self.x, self.y)
            self._whole = cost if self._whole is None else cost + self._whole
        if self._whole is not None:
            self._whole[problem.bounds.fixed] = 0.0

    def of(self, graph: FlowGraph) -> Vector:
        """Those of one graph's arcs."""
        if not self._separate:
            assert self._whole is not None
            return self._whole[graph.variables]
        cost = self._separate[graph].gradient(self.x[graph.variables], self.y)
        if self._whole is not None:
            cost += self._whole[graph.variables]
        return cost


@dataclass(frozen=True)
class PricedGraph:
    """One graph's share of the Prices."""

    graph: FlowGraph
    reward: Vector | None  # per node: what is withheld of negative costs into dead ends
    distance: Vector
    longest_distance: float
    tree: Vector
    paid: float  # cost times flow
    wasted: float  # and excess over the cheapest paths times flow
    squares: float  # the sum of the squares of its terms
    volume: float  # and flow alone
    reaches_all: bool  # whether all demand can be reached
    costs: tuple[float, float]  # the least and the largest

    def true_distance(self) -> Vector:
        """With the rewards."""
        return self.distance if self.reward is None else self.distance - self.reward


class _Summary(NamedTuple):
    """The figures of PricedGraph, for all graphs of all ranks."""

    paid: float
    wasted: float
    squares: float
    volume: float
    unreached: float  # the number of graphs with such demand
    least_cost: float
    largest_cost: float


@dataclass(frozen=True)
class Prices:
    """Cheapest paths at x. Their lengths are multipliers for all conservation rows."""

    costs: ArcCosts
    parts: tuple[PricedGraph, ...]
    x: Vector

    @property
    def flows(self) -> Flows:
        """The game that was priced."""
        return self.costs.flows

    @property
    def tolls(self) -> Vector:
        """The multipliers of its limits."""
        return self.costs.tolls

    @cached_property
    def _summary(self) -> _Summary:
        across, parts = self.flows.problem.across, self.parts
        sums = [
            across.sum_later(np.array([getattr(part, name) for part in parts]))
            for name in ("paid", "wasted", "squares", "volume")
        ]
        sums.append(across.sum_later(np.array([not part.reaches_all for part in parts])))
        costs = np.array([part.costs for part in parts])
        extremes = across.min_later(costs), across.max_later(costs)
        return _Summary(*(value() for value in (*sums, *extremes)))

    @property
    def paid(self) -> float:
        """Cost times flow."""
        return max(self._summary.paid, TINY)

    @property
    def gap(self) -> float:
        """The share of that which cheapest paths would save."""
        return self._summary.wasted / self.paid

    @property
    def squares(self) -> float:
        """The sum of the squares of the arcs' terms in the gap, in money."""
        return self._summary.squares

    @property
    def exact(self) -> bool:
        """Whether no cost was negative."""
        least, largest = self._summary.least_cost, self._summary.largest_cost
        return bool(np.isfinite(largest) and least >= -MANY_ROUNDINGS * largest)

    @property
    def valid(self) -> bool:
        """Whether the distances are multipliers for the game."""
        return not self._summary.unreached and self.exact

    @property
    def least(self) -> float:
        """What all demand would pay on the cheapest paths."""
        of_parts = self.each(lambda p: np.dot(p.graph.graph.demand, p.true_distance()))
        return self.flows.problem.across.sum(np.array(of_parts))

    @property
    def mean_cost(self) -> float:
        """Of a unit of flow on an arc."""
        return self.paid / self._summary.volume

    def each(self, function: Callable[[PricedGraph], Value]) -> list[Value]:
        """A value for each part."""
        return in_parallel(function, self.parts)

    def cost_and_excess(self, part: PricedGraph) -> tuple[Vector, Vector]:
        """Per arc of a part: the cost that was searched, and what a cheapest path saves of it."""
        graph, cost = part.graph, self.costs.of(part.graph)
        if part.reward is not None:
            cost = graph.without(part.reward, cost)
        cost, x = _searchable(cost, part.costs), self.costs.x[graph.variables]
        return cost, paths.excesses(graph.graph, cost, part.distance, x)[0]

    def load(self, x: Vector) -> None:
        """Write to x the flows that send the parts' demand along the trees."""
        self.each(lambda p: paths.load(p.graph.graph, p.tree, x[p.graph.variables], UNUSED))

    def multipliers(self) -> Vector:
        """The tolls and those of the conservation rows, each in its place; all others are 0."""
        problem = self.flows.problem
        dual = np.zeros(problem.bounds.count + problem.n_rows + 1)

        def write(part: PricedGraph) -> None:
            graph, distance = part.graph, part.true_distance()
            potential = graph.at_nodes(distance[graph.graph.first_nodes[:-1]]) - distance
            dual[problem.bounds.count :][graph.row] = potential * graph.at_nodes(graph.signs)

        self.each(write)
        dual[self.flows.limits.place] = self.tolls
        return dual[:-1]

    def iterate(self) -> Iterate:
        """That of the flows' problem, with those multipliers."""
        problem, limits, dual = self.flows.problem, self.flows.limits, self.multipliers()
        x, bounds, g = read_only(self.x), problem.bounds, slice(limits.n_inequalities)
        has_fixed = problem.across.anywhere(bounds.fixed.size)
        if has_fixed:  # the graphs do not know the rows of these
            force = problem.rows.derivatives(x, self.costs.y).forces @ dual[bounds.count :]
            force += problem.costs.gradient(x, problem.aggregates.values(x))
            force[bounds.upper] += dual[bounds.n_lower : bounds.count]
            dual[len(dual) - len(bounds.fixed) :] = -force[bounds.fixed]
            dual[: bounds.n_lower] = force[bounds.lower]
        else:
            self.each(
                lambda part: np.copyto(dual[part.graph.variables], self.cost_and_excess(part)[1])
            )
        np.maximum(dual[: problem.m], UNUSED, out=dual[: problem.m])
        if not limits.exist:
            return Iterate(x, dual, x[bounds.lower])
        return Iterate(
            x, dual, np.append(x[bounds.lower], np.maximum(-limits.values(x)[g], UNUSED))
        )

    def original(self) -> Iterate:
        """That of the problem that was asked."""
        return self.flows.problem.to_original(self.iterate())


def _searchable(cost: Vector, extremes: tuple[float, float]) -> Vector:
    if extremes[0] >= 0 and extremes[1] < np.inf:
        return cost
    return np.maximum(np.nan_to_num(cost, posinf=0.0), 0)


def _price_graph(costs: ArcCosts, graph: FlowGraph) -> PricedGraph:
    """Its cheapest paths. Any costs that paths cannot handle count as 0, flagged."""
    cost, reward = costs.of(graph), None
    if (least := cost.min()) < 0:
        cost = graph.without(reward := graph.rewards(cost), cost)
        least = cost.min()
    searched = _searchable(cost, extremes := (least, cost.max()))
    distance, reaches_all = graph.distances(searched)
    excess, paid, wasted, squares, volume = paths.excesses(
        graph.graph, searched, distance, costs.x[graph.variables]
    )
    tree = graph.tree(excess, distance)
    sums = paid, wasted, squares, volume
    return PricedGraph(graph, reward, distance, distance.max(), tree, *sums, reaches_all, extremes)


def price(costs: ArcCosts, graphs: Sequence[FlowGraph] = ()) -> Prices:
    """Search the cheapest paths in these graphs, by default in all."""
    parts = in_parallel(lambda graph: _price_graph(costs, graph), graphs or costs.flows.graphs)
    return Prices(costs, tuple(parts), costs.x)
