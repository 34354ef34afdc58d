"""One flow per origin: the links that it can use, and its conservation rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.flows.graph import incidence, reachable
from sparsegnep.problem.patterns import compact

BATCH_LINKS = 1_000_000  # copies of links searched at once


@dataclass(frozen=True)
class Commodities:
    """A variable per usable (commodity, link), and a row per (commodity, node but its origin)."""

    link: Vector
    counts: Vector  # variables per commodity
    head_row: Vector  # per variable; -1 stands for the origin
    tail_row: Vector
    row_commodity: Vector
    row_node: Vector
    arrivals: Vector  # per row

    def conservation(self) -> Sparse:
        """Inflow minus outflow, per row."""
        return incidence(self.tail_row, self.head_row, len(self.arrivals))

    def cheapest_costs(self, costs: Vector) -> Vector:
        """Per commodity, what its trips would cost on shortest paths under a cost per variable."""
        size, used = len(self.arrivals), self.head_row >= 0
        # All origins become one extra node: the commodities share no other.
        graph = _graph(
            np.where(self.tail_row < 0, size, self.tail_row)[used],
            self.head_row[used],
            size + 1,
            costs[used],
        )
        distance = csgraph.dijkstra(graph, indices=size)[:size]
        ending = self.arrivals > 0
        paid = distance[ending] * self.arrivals[ending]
        return np.bincount(self.row_commodity[ending], paid, len(self.counts))

    def without_free_cycles(self, x: Vector, free: Vector) -> Vector:
        """Remove flow that circles on links of no cost: any amount of it is in equilibrium."""
        variables = np.flatnonzero(free[self.link] & (self.tail_row >= 0))
        if not variables.size:
            return x
        x, size = x.copy(), len(self.arrivals)
        # Most such cycles are a link and its reverse, which need no linear program.
        tails, heads = self.tail_row[variables].astype(np.int64), self.head_row[variables]
        keys, first = np.unique(tails * size + heads, return_index=True)
        reverse = heads[first].astype(np.int64) * size + tails[first]
        _, forth, back = np.intersect1d(keys, reverse, assume_unique=True, return_indices=True)
        forth, back = variables[first[forth]], variables[first[back]]
        x[forth] -= np.minimum(x[forth], x[back])
        variables = variables[x[variables] > 0]
        tails, heads = self.tail_row[variables], self.head_row[variables]
        graph = _graph(tails, heads, size, np.ones(len(tails)))
        graph.sum_duplicates()
        component = csgraph.connected_components(graph, connection="strong")[1]
        variables = variables[component[tails] == component[heads]]
        if variables.size:
            balance = self.conservation()[:, variables].tocsr()
            balance = balance[np.diff(balance.indptr) > 0]
            limits = np.column_stack([np.zeros(len(variables)), x[variables]])
            circling = linprog(
                -np.ones(len(variables)),
                A_eq=balance,
                b_eq=np.zeros(balance.shape[0]),
                bounds=limits,
            )
            x[variables] = np.maximum(x[variables] - circling.x, 0)
        return x


def _graph(tails: Vector, heads: Vector, size: int, weights: Vector) -> Sparse:
    """A graph that keeps parallel edges and edges of weight zero."""
    order = np.argsort(tails, kind="stable")
    indptr = np.concatenate([[0], np.cumsum(np.bincount(tails, minlength=size))])
    return compact(sparse.csr_array((weights[order], heads[order], indptr), (size, size)))


def _reached(tail: Vector, head: Vector, open_links: Vector, starts: Vector) -> Vector:
    """Per commodity and node: whether open links lead there from one of `starts`."""
    count, nodes = starts.shape
    commodity, link = np.nonzero(open_links)
    tails, heads = (commodity * nodes + end[link] for end in (tail, head))
    return reachable(tails, heads, np.flatnonzero(starts), count * nodes).reshape(count, nodes)


def build_commodities(
    tail: Vector, head: Vector, through: Vector, origins: Vector, trips: Sparse
) -> Commodities:
    """Keep the links that an origin can reach and that reach one of its destinations.

    Any other link would be forced to zero, and the game would have no interior.
    """
    parts, rows_before, batch = [], 0, max(1, BATCH_LINKS // len(tail))
    for start in range(0, len(origins), batch):
        origin, arrivals = (
            origins[start : start + batch, None],
            trips[start : start + batch].toarray(),
        )
        at_origin = np.arange(len(through)) == origin
        usable = (through[tail] | (tail == origin)) & (head != origin) & (head != tail)
        usable &= _reached(tail, head, usable, at_origin)[:, tail]
        useful = _reached(head, tail, usable, arrivals > 0)
        usable &= useful[:, head]
        # A destination out of reach keeps an empty row, which the solver reports by name.
        has_row = useful & ~at_origin
        row = np.where(
            has_row, rows_before + np.cumsum(has_row).reshape(has_row.shape) - 1, -1
        ).astype(np.int32)
        stranded = ~usable.any(axis=1)
        usable[stranded, 0] = True  # a player needs a variable; this one is in no row
        commodity, link = np.nonzero(usable)
        ends = [
            np.where(stranded[commodity], -1, row[commodity, end[link]]) for end in (head, tail)
        ]
        row_commodity, row_node = np.nonzero(has_row)
        parts.append(
            (
                link.astype(np.int32),
                usable.sum(axis=1),
                *ends,
                (row_commodity + start).astype(np.int32),
                row_node.astype(np.int32),
                arrivals[has_row],
            )
        )
        rows_before += len(row_node)
    return Commodities(*map(np.concatenate, zip(*parts, strict=True)))
