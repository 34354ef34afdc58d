"""The graph of a few commodities, and its trees of cheapest paths."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import with_values

LONGEST_PATH = 200  # arcs; the errors that are left beyond wait for another Newton step


@dataclass(frozen=True)
class Trees:
    """Per node, the cheapest way to it from its commodity's source."""

    distance: Vector
    parent: Vector  # a source, or a node out of reach, is its own
    arc: Vector  # from the parent; -1 if there is none
    flow: Vector  # on that arc, if all demand goes this way


@dataclass(frozen=True)
class FlowGraph:
    """Each commodity has its own consecutive nodes, and one source. Arcs are sorted by tail."""

    variable: Vector  # per arc
    tail: Vector
    head: Vector
    pattern: Sparse
    demand: Vector  # per node; 0 at a source
    row: Vector  # per node; -1 at a commodity's first, which stands for the row left out
    first_nodes: Vector  # per commodity
    sources: Vector
    signs: Vector  # -1 where the rows have one sink, and the arcs were turned round

    @property
    def first_arcs(self) -> Vector:
        """Per commodity, each of which has an arc."""
        return np.asarray(self.pattern.indptr[self.first_nodes])

    def at_nodes(self, per_commodity: Vector) -> Vector:
        """A value per node."""
        return np.repeat(per_commodity, np.diff(self.first_nodes, append=len(self.demand)))

    def at_arcs(self, per_commodity: Vector) -> Vector:
        """A value per arc."""
        return np.repeat(per_commodity, np.diff(self.first_arcs, append=len(self.tail)))

    def totals(self, per_arc: Vector) -> Vector:
        """The sum per commodity."""
        return np.add.reduceat(per_arc, self.first_arcs)

    def cheapest(self, cost: Vector) -> tuple[Trees, Vector]:
        """The trees under costs of at least 0, and what each arc costs beyond them."""
        distance, parent, _ = csgraph.dijkstra(
            with_values(self.pattern, cost),
            indices=self.sources,
            min_only=True,
            return_predecessors=True,
        )
        lost = np.isinf(distance)
        if lost.any():  # any distance will do that makes no arc from there look cheap
            distance[lost] = 0.0
            distance[lost] = self.at_nodes(np.maximum.reduceat(distance, self.first_nodes))[lost]
        excess = cost + distance.take(self.tail)
        excess -= distance.take(self.head)
        tight = np.flatnonzero(excess == 0)
        tight = tight[parent.take(self.head.take(tight)) == self.tail.take(tight)]
        arc = np.full(len(parent), -1, dtype=np.int32)
        arc[self.head.take(tight)] = tight
        parent = np.where(arc < 0, np.arange(len(arc), dtype=np.int32), parent)
        return Trees(distance, parent, arc, subtree_sums(parent, self.demand)), excess

    def leading_to_demand(self, arcs: Vector) -> Vector:
        """Those of `arcs` from whose head they offer a path to some demand."""
        head, ends = self.head.take(arcs), np.flatnonzero(self.demand)
        useful = reachable(head, self.tail.take(arcs), ends, len(self.demand))
        return np.asarray(arcs[useful.take(head)])


def reachable(tails: Vector, heads: Vector, starts: Vector, size: int) -> Vector:
    """Marks the nodes to which these arcs lead from one of `starts`."""
    tails, heads = np.append(tails, np.full(len(starts), size)), np.append(heads, starts)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=bool)
    reached[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]


def incidence(tail_row: Vector, head_row: Vector, size: int) -> Sparse:
    """Inflow minus outflow for `size` rows, in CSC. An end of -1 has no row."""
    rows = np.column_stack([head_row, tail_row]).ravel()
    stored = rows >= 0
    indptr = np.concatenate([[0], np.cumsum(stored)[1::2]]).astype(np.int32)
    values = np.tile([1.0, -1.0], len(head_row))[stored]
    return sparse.csc_array((values, rows[stored], indptr), (size, len(head_row)))


def subtree_sums(parent: Vector, values: Vector) -> Vector:
    """Each node's value plus those of all nodes below it. Each pass doubles the depth covered."""
    size = len(parent)
    ancestor = np.append(np.where(parent == np.arange(size), size, parent), size).astype(np.intp)
    sums = np.append(values, values[:1] * 0)
    while ancestor.min() < size:
        np.add.at(sums, ancestor, sums.copy())
        ancestor = ancestor.take(ancestor)
    return sums[:size]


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


def roots(parent: Vector) -> Vector:
    """The top of each node's tree."""
    while not np.array_equal(higher := parent.take(parent), parent):
        parent = higher
    return parent
