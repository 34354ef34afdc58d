"""One flow per origin: the links that it can use, and its conservation rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.roads.reach import usable_links
from sparsegnep.problem.network_rows import incidence
from sparsegnep.problem.patterns import compact, entry_rows

BATCH_LINKS = 200_000  # copies of links that are numbered at once, in the cache


@dataclass(frozen=True)
class Commodities:
    """A variable per usable (commodity, link), and a row per (commodity, node but its origin)."""

    link: Vector
    counts: Vector  # variables per commodity
    head_row: Vector  # per variable; -1 stands for the origin
    tail_row: Vector
    row_counts: Vector  # rows per commodity
    row_node: Vector
    arrivals: Vector  # per row

    @property
    def row_commodity(self) -> Vector:
        """Per row."""
        return np.repeat(np.arange(len(self.counts)), self.row_counts)

    def least_costs(self, costs: Vector, x: Vector, multipliers: Vector) -> Vector:
        """Per commodity, what its trips would cost at best, under a cost per variable.

        Subsidies can make costs negative. The rows' multipliers, as node potentials, change no
        route's rank and undo that.
        """
        potential = np.append(multipliers * (costs.min() < 0), 0.0)
        reduced = costs + potential[self.head_row] - potential[self.tail_row]
        least = self._cheapest_costs(np.maximum(reduced, 0))
        least -= np.bincount(self.row_commodity, potential[:-1] * self.arrivals, len(least))
        starts = np.cumsum(self.counts) - self.counts
        return np.asarray(least + np.add.reduceat(np.minimum(reduced, 0) * x, starts))

    def _cheapest_costs(self, costs: Vector) -> Vector:
        """The same for costs that are not negative, by shortest paths."""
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

    def without_free_cycles(self, x: Vector, is_free: Vector) -> Vector:
        """Remove flow that circles on variables of no cost: any amount is in equilibrium."""
        variables = np.flatnonzero(is_free & (self.tail_row >= 0))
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
        nodes, ends = np.unique(np.append(tails, heads), return_inverse=True)
        tails, heads = np.split(ends, 2)
        graph = _graph(tails, heads, len(nodes), np.ones(len(tails)))
        graph.sum_duplicates()
        component = csgraph.connected_components(graph, connection="strong")[1]
        variables = variables[component[tails] == component[heads]]
        if variables.size:
            balance = incidence(self.tail_row[variables], self.head_row[variables], size).tocsr()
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


def build_commodities(
    tail: Vector, head: Vector, through: Vector, origins: Vector, trips: Sparse
) -> Commodities:
    """Keep the links that an origin can reach and that reach one of its destinations.

    Any other link would be forced to zero, and the game would have no interior.
    """
    usable, has_row = usable_links(tail, head, through, origins, trips)
    stranded = ~usable.any(axis=1)
    usable[stranded, 0] = True  # a player needs a variable; this one is in no row
    flows = _numbered(tail, head, usable, has_row, trips)
    idle = (np.cumsum(flows.counts) - flows.counts)[stranded]
    flows.head_row[idle] = flows.tail_row[idle] = -1
    return flows


def _numbered(
    tail: Vector, head: Vector, usable: Vector, has_row: Vector, trips: Sparse
) -> Commodities:
    """From marks on each origin's links and nodes. A batch of origins is numbered as one graph."""
    counts, row_counts = (np.count_nonzero(marks, axis=1) for marks in (usable, has_row))
    link, head_row, tail_row = (np.empty(counts.sum(), dtype=np.int32) for _ in range(3))
    row_node, arrivals = np.empty(row_counts.sum(), dtype=np.int32), np.zeros(row_counts.sum())
    first, first_row = (np.append(0, np.cumsum(sizes)) for sizes in (counts, row_counts))
    origins, size = has_row.shape
    batch = max(1, min(BATCH_LINKS // max(len(tail), size), origins))
    heads, tails = ((end + size * np.arange(batch)[:, None]).ravel() for end in (head, tail))
    links, nodes = (np.tile(np.arange(count, dtype=np.int32), batch) for count in (len(tail), size))
    destinations = size * (entry_rows(trips) % batch) + trips.indices
    for start in range(0, origins, batch):
        some = slice(start, min(start + batch, origins))
        variables, rows, own_trips = (
            slice(ends[some.start], ends[some.stop]) for ends in (first, first_row, trips.indptr)
        )
        kept_links, kept_nodes = np.flatnonzero(usable[some]), np.flatnonzero(has_row[some])
        row = np.full(len(nodes), -1, dtype=np.int32)
        row[kept_nodes] = np.arange(rows.start, rows.stop, dtype=np.int32)
        _take(links, kept_links, link[variables])
        _take(nodes, kept_nodes, row_node[rows])
        _take(row, _take(heads, kept_links), head_row[variables])
        _take(row, _take(tails, kept_links), tail_row[variables])
        ends = row[destinations[own_trips]]
        np.add.at(arrivals, ends[ends >= 0], trips.data[own_trips][ends >= 0])
    return Commodities(link, counts, head_row, tail_row, row_counts, row_node, arrivals)


def _take(table: Vector, places: Vector, out: Vector | None = None) -> Vector:
    """For places that exist. To check them, NumPy would write through a buffer."""
    return table.take(places, out=out, mode="clip")


def joined(parts: Sequence[Commodities]) -> Commodities:
    """One after the other, with their rows numbered through. The parts are changed."""
    if len(parts) == 1:
        return parts[0]
    first = 0
    for part in parts:
        for rows in (part.head_row, part.tail_row):
            np.add(rows, first, out=rows, where=rows >= 0)
        first += len(part.arrivals)
    names = [field.name for field in fields(Commodities)]
    return Commodities(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))
