"""Some commodities move their flow towards the cheapest paths, one after the other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import FlowGraph
from sparsegnep.flows.parts import aggregate_columns, costs_of_part
from sparsegnep.flows.pricing import UNUSED, ArcCosts, price_graph
from sparsegnep.kernels import shifts
from sparsegnep.kernels.products import arrays_of
from sparsegnep.kernels.workers import in_parallel

SWEEPS = 2  # over the same cycles: the second corrects the linear model of the first
OVERSHOT = 0.5  # of the first slope: how far the costs may have turned against a step at its end
LENGTHS = 0.5 ** np.arange(8)  # of a step, in the order in which they are tried
TURNS = 4  # ranks that shift at once overshoot together, and those that take turns must wait


class Stage:
    """The cycles that used arcs close with the cheapest paths, and the `variables` on them."""

    def __init__(self, costs: ArcCosts, graphs: Sequence[FlowGraph]) -> None:
        def search(graph: FlowGraph) -> tuple[float, float, shifts.Cycles, Vector, Vector]:
            part, cost = price_graph(costs, graph)
            cycles = shifts.cycles(graph.graph, part.tree, costs.x[graph.variables], 2 * UNUSED)
            variables = cycles.arcs + graph.variables.start
            return part.paid, part.wasted, cycles, variables, cost[cycles.arcs]

        paid, wasted, self._cycles, variables, cost = zip(*in_parallel(search, graphs), strict=True)
        self.paid, self.wasted, self.variables = sum(paid), sum(wasted), np.concatenate(variables)
        self._x, self._y, self._cost = costs.x[self.variables], costs.y, np.concatenate(cost)
        self._whole = costs

    def _swept(self, x: Vector, cost: Vector, own: Vector, U: Any, B: Any) -> tuple[Vector, Vector]:
        across, dy = self._whole.flows.problem.across, np.zeros(len(self._y))
        for turn in range(min(across.ranks, TURNS)):
            reached = dy
            if across.rank % TURNS == turn:
                dx, reached = shifts.sweep(self._cycles, x, cost, own, U, B, dy)
            dy = dy + across.total(reached - dy)
        return dx, dy

    def shifted(self) -> tuple[Vector, Vector]:
        """The new flows of the variables, and the aggregates."""
        x, y, cost = self._x, self._y, self._cost
        problem, point = self._whole.flows.problem, (self.variables, self._whole.x, y)
        if not problem.across.anywhere(len(x)):
            return x, y
        costs, B = costs_of_part(problem, *point), arrays_of(aggregate_columns(problem, *point))
        toll = cost - costs.gradient(x, y) if self._whole.tolls.any() else 0.0
        for _ in range(SWEEPS):
            S, U = costs.jacobian(x, y)
            dx, dy = self._swept(x, cost, S.diagonal(), arrays_of(U), B)
            allowed = -OVERSHOT * problem.across.dot(cost, dx)
            for length in LENGTHS:
                trial = np.maximum(x + length * dx, UNUSED), y + length * dy
                reached = costs.gradient(*trial) + toll
                if problem.across.dot(reached, dx) <= allowed:
                    (x, y), cost = trial, reached
                    break
        return x, y
