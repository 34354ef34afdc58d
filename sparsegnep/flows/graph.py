"""The graph of a few commodities, and sums along the paths of flows."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.kernels import paths
from sparsegnep.kernels.graphs import Graph
from sparsegnep.problem.patterns import read_only

LONGEST_PATH = 200  # arcs; the errors that are left beyond wait for another Newton step


@dataclass(eq=False)
class FlowGraph:
    """Consecutive variables, as the arcs of commodities that have no others."""

    variables: slice
    graph: Graph
    row: Vector  # per node; -1 at a commodity's first, which stands for the row left out
    signs: Vector  # per commodity: -1 where the rows have one sink, and the arcs were turned round
    _last_tree: Vector = field(default_factory=lambda: np.zeros(0, dtype=np.uint32))

    def at_nodes(self, per_commodity: Vector) -> Vector:
        """A value per node."""
        return np.repeat(per_commodity, np.diff(self.graph.first_nodes))

    def balance_errors(self, x: Vector) -> Vector:
        """Per node: by how much these flows on its arcs exceed its row."""
        errors = paths.surpluses(self.graph, read_only(x))
        errors[self.graph.first_nodes[:-1]] = 0.0
        return errors

    @cached_property
    def _last_arcs(self) -> tuple[Vector, Vector]:
        """Those into nodes that no arc leaves, and their heads."""
        arcs = np.flatnonzero((np.diff(self.graph.first_leaving) == 0).take(self.graph.head))
        return arcs, self.graph.head[arcs].astype(np.intp)

    def rewards(self, cost: Vector) -> Vector:
        """Per node: the most that an arc into it pays back, if paths end there."""
        (arcs, ends), reward = self._last_arcs, np.zeros(len(self.row))
        np.maximum.at(reward, ends, np.nan_to_num(-cost[arcs], posinf=0.0))
        return reward

    def without(self, reward: Vector, cost: Vector) -> Vector:
        """The costs with those rewards withheld, which changes no path's rank."""
        (arcs, ends), cost = self._last_arcs, cost.copy()
        cost[arcs] += reward[ends]
        return cost

    def distances(self, cost: Vector) -> tuple[Vector, bool]:
        """Under costs of at least 0; also whether all demand can be reached."""
        distance = paths.distances(self.graph, cost, self._last_tree)
        return distance, paths.cap_distances(self.graph, distance)

    def tree(self, excess: Vector, distance: Vector) -> Vector:
        """That of the cheapest paths. The next search begins from it."""
        tree = paths.ordered(self.graph, paths.arcs_into(self.graph, excess, distance))
        self._last_tree = tree
        return tree


def path_sums(parent: Vector, values: Vector) -> Vector:
    """Each node's value plus those of all nodes above it; a top node must have the value 0."""
    while not np.array_equal(higher := parent.take(parent), parent):
        values, parent = values + values.take(parent), higher
    return values


def conserving(x: Vector, tail_row: Vector, head_row: Vector, demand: Vector) -> Vector:
    """The flows that meet the demand, and enter each row in the same proportions as x.

    An end of -1 has no row. Arcs that lead there keep their flow.
    """
    size, enters, leaves = len(demand), head_row >= 0, tail_row >= 0
    if not size:
        return x
    through = np.bincount(head_row[enters], x[enters], size)
    share = x / through[head_row]
    inner, outer = enters & leaves, ~enters & leaves
    passed_on = sparse.csr_array((share[inner], (tail_row[inner], head_row[inner])), (size, size))
    wanted = demand + np.bincount(tail_row[outer], x[outer], size)
    for _ in range(LONGEST_PATH):  # each pass moves every error one arc towards the source
        before, through = through, wanted + passed_on @ through
        if np.array_equal(before, through):
            break
    return np.where(enters, share * through[head_row], x)
