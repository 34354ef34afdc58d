"""Skims: what the cheapest route between each pair of zones costs, or how long it is."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.labels import as_labels
from sparsegnep.networks.roads.network import RoadNetwork, graph_of, zone_labels
from sparsegnep.problem.patterns import compact

BATCH_NODES = 2_000_000  # copies of nodes whose distances are held at once
ROUNDED_CYCLE = 1e-6  # of the mean cost, per link: what a solve may leave of a cycle that costs 0


def zones_and_nodes(roads: RoadNetwork, trips: Sparse) -> tuple[Vector, Vector]:
    """The zones' labels, ascending, and their nodes' places.

    Each end of a trip is a zone. One without links gets a place beyond the nodes.
    """
    zones = zone_labels(roads)
    linked = set(zones.values())
    zones.update(enumerate((z for z in roads.zones or () if z not in linked), len(roads.nodes)))
    taken = set(map(str, zones.values()))
    listed = np.flatnonzero(np.isin(roads.nodes, np.append(roads.origin, roads.destination)))
    for index in np.union1d(listed, np.append(*trips.nonzero())).tolist():
        node = roads.nodes[index].item()
        zones.setdefault(index, f"node {node}" if str(node) in taken else node)
    labels = as_labels(list(zones.values()), "zones")
    order = np.argsort(labels, kind="stable")
    return labels[order], np.array(list(zones))[order]


def skim(
    tail: Vector, head: Vector, through: Vector, zones: Vector, costs: Vector, along: Vector
) -> Vector:
    """Zones x zones: the sum of `along` over the links of a cheapest route.

    Links of infinite cost are closed.
    """
    through = np.append(through, np.ones(len(zones), dtype=bool))
    # Routes leave a node that may not be passed from a copy of it, which no link enters.
    leaving = np.arange(len(through)) + np.where(through, 0, len(through))
    size = 2 * len(through)
    pairs = leaving[tail] * size + head
    by_cost = np.lexsort((costs, pairs))
    pairs, first = np.unique(pairs[by_cost], return_index=True)  # the cheapest of parallel links
    links = by_cost[first]
    graph = compact(sparse.csr_array((costs[links], divmod(pairs, size)), (size, size)))
    values, batch = np.empty((len(zones), len(zones))), max(BATCH_NODES // size, 1)
    for some in (slice(start, start + batch) for start in range(0, len(zones), batch)):
        distance, before = _trees(graph, leaving[zones[some]])
        if along is not costs or costs.min() < 0:
            into = np.searchsorted(pairs, before * np.int64(size) + np.arange(size))
            steps = np.where(before < 0, 0.0, along[links][into])
            distance = np.where(np.isinf(distance), np.inf, _sums_to_the_root(steps, before))
        values[some] = distance[:, zones]
    np.fill_diagonal(values, 0.0)
    return values


def costs_between(roads: RoadNetwork, start: Vector, end: Vector, costs: Vector) -> Vector:
    """For each of these pairs of nodes, the cost of its cheapest route."""
    nodes, place = np.unique(np.append(start, end), return_inverse=True)
    return np.asarray(skim(*graph_of(roads), nodes, costs, costs)[tuple(place.reshape(2, -1))])


def are_cut_off(roads: RoadNetwork, start: Vector, end: Vector, is_open: Vector) -> Vector:
    """Marks those of these pairs of nodes that no route on the open links joins."""
    return np.asarray(np.isinf(costs_between(roads, start, end, np.where(is_open, 0.0, np.inf))))


def _trees(graph: Sparse, origins: Vector) -> tuple[Vector, Vector]:
    """Per origin and node, the distance and the node before it."""
    if graph.data.min() >= 0:
        return csgraph.dijkstra(graph, indices=origins, return_predecessors=True)
    lifted = graph.copy()
    lifted.data += ROUNDED_CYCLE * np.abs(graph.data[graph.data < np.inf]).mean()
    with suppress(csgraph.NegativeCycleError):
        return csgraph.johnson(lifted, indices=origins, return_predecessors=True)
    raise ValueError("no route is cheapest: subsidies make a cycle cost less than nothing")


def _sums_to_the_root(steps: Vector, before: Vector) -> Vector:
    """Each pass doubles the length of the way that a node has added up."""
    before = np.where(before < 0, np.arange(before.shape[1]), before)
    while True:
        further = np.take_along_axis(before, before, axis=1)
        if np.array_equal(further, before):
            return steps
        steps, before = steps + np.take_along_axis(steps, before, axis=1), further
