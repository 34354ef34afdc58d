"""Kernels for cheapest paths. A tree is a list of arcs, each after the one above it."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel
from sparsegnep.kernels.graphs import Graph


@kernel
def _sift_up(keys: Vector, nodes: Vector, place: int, key: float, node: int) -> None:
    while place > 0 and keys[(place - 1) >> 1] > key:
        above = (place - 1) >> 1
        keys[place], nodes[place], place = keys[above], nodes[above], above
    keys[place], nodes[place] = key, node


@kernel
def _drop_least(keys: Vector, nodes: Vector, last: int) -> None:
    """The hole sinks to a leaf, which needs no branch, and the last entry rises from there."""
    place, below = 0, 1
    while below < last:
        below += keys[below + 1] < keys[below]
        keys[place], nodes[place] = keys[below], nodes[below]
        place, below = below, 2 * below + 1
    _sift_up(keys, nodes, place, keys[last], nodes[last])


@kernel
def distances(graph: Graph, cost: Vector, last_tree: Vector) -> Vector:
    """From each node's source, under costs of at least 0; infinite for a node out of reach.

    Only where an arc undercuts the last tree are nodes looked at, in one sweep down that tree.
    Dijkstra's method mends what improves behind the sweep. No digit depends on the last tree.
    """
    tail, head, leaving, first_leaving, first_nodes, sources, demand = graph
    distance, ahead = np.full(len(demand), np.inf), np.zeros(len(demand), np.bool_)
    for source in sources:
        distance[source] = 0.0
    for arc in last_tree:
        distance[head[arc]], ahead[head[arc]] = distance[tail[arc]] + cost[arc], True
    undercuts = np.zeros(len(demand), np.bool_)
    for arc in range(len(tail)):
        undercuts[tail[arc]] |= distance[tail[arc]] + cost[arc] < distance[head[arc]]
    keys, nodes = np.empty(2 * len(tail) + 1), np.empty(2 * len(tail) + 1, np.uint32)
    swept = waiting = 0
    for commodity, node in enumerate(sources):
        busy = True
        while busy:
            here, ahead[node] = distance[node], False
            for place in range(first_leaving[node], first_leaving[node + 1]):
                end, there = head[leaving[place]], here + cost[leaving[place]]
                if there < distance[end]:
                    distance[end], undercuts[end] = there, True
                    if not ahead[end]:
                        _sift_up(keys, nodes, waiting, there, end)
                        waiting += 1
            busy = False
            while not busy and swept < len(last_tree):
                node = head[last_tree[swept]]
                if node >= first_nodes[commodity + 1]:
                    break
                busy, ahead[node], swept = undercuts[node], False, swept + 1
            while not busy and waiting:
                node, busy, waiting = nodes[0], keys[0] == distance[nodes[0]], waiting - 1
                _drop_least(keys, nodes, waiting)
    return distance


@kernel
def cap_distances(graph: Graph, distance: Vector) -> bool:
    """Put nodes out of reach so far that no arc from there looks cheap; False if one has demand."""
    reaches_all = True
    for commodity in range(len(graph.sources)):
        nodes, farthest = range(graph.first_nodes[commodity], graph.first_nodes[commodity + 1]), 0.0
        for node in nodes:
            farthest = max(farthest, distance[node] if distance[node] < np.inf else 0.0)
        for node in nodes:
            if distance[node] > farthest:
                distance[node], reaches_all = farthest, reaches_all and graph.demand[node] == 0
    return reaches_all


@kernel
def excesses(
    graph: Graph, cost: Vector, distance: Vector, x: Vector
) -> tuple[Vector, float, float, float, float]:
    """What each arc costs beyond the cheapest paths.

    Then the sums of x times the cost, of x times that excess, of the latter's square, and of x.
    """
    tail, head, excess = graph.tail, graph.head, np.empty(len(x))
    paid = wasted = squares = volume = 0.0
    for arc in range(len(x)):
        excess[arc] = beyond = distance[tail[arc]] + cost[arc] - distance[head[arc]]
        paid, volume = paid + cost[arc] * x[arc], volume + x[arc]
        wasted, squares = wasted + beyond * x[arc], squares + (beyond * x[arc]) ** 2
    return excess, paid, wasted, squares, volume


@kernel
def arcs_into(graph: Graph, excess: Vector, distance: Vector) -> Vector:
    """Per node, the arc by which it is cheapest to reach, or the number of arcs if there is none.

    Ties always fall alike. Arcs that lead no farther could form a cycle, so they are searched.
    """
    tail, head, leaving, first_leaving, _, sources, _ = graph
    none, count = len(tail), 0
    into, starts = (
        np.full(len(distance) + 1, none, np.uint32),
        np.empty(none + len(distance) + 1, np.uint32),
    )
    for arc in range(none):  # without branches, which would be too erratic
        tight, onwards = excess[arc] == 0, distance[tail[arc]] < distance[head[arc]]
        into[head[arc] if tight & onwards else np.uint32(len(distance))] = arc
        starts[count] = tail[arc]
        count += tight & (not onwards)
    for source in sources:
        into[source] = 0
    searched, visited = np.zeros(len(distance), np.bool_), 0
    while visited < count:
        node, visited = starts[visited], visited + 1
        if into[node] < none and not searched[node]:
            searched[node] = True
            for arc in leaving[first_leaving[node] : first_leaving[node + 1]]:
                if excess[arc] == 0 and into[head[arc]] == none:
                    into[head[arc]], starts[count], count = arc, head[arc], count + 1
    for source in sources:
        into[source] = none
    return into[:-1]


@kernel
def ordered(graph: Graph, into: Vector) -> Vector:
    """Those arcs as a tree, commodity by commodity. It is built from the leaves upwards."""
    tail, none = graph.tail, len(graph.tail)
    below, tree = np.zeros(len(into), np.uint32), np.empty(len(into) + 1, np.uint32)
    found = visited = 0
    for commodity in range(len(graph.sources) - 1, -1, -1):
        nodes = range(graph.first_nodes[commodity], graph.first_nodes[commodity + 1])
        for node in nodes:
            if into[node] < none:
                below[tail[into[node]]] += 1
        for node in nodes:
            tree[found] = into[node]
            found += (below[node] == 0) & (into[node] < none)
        while visited < found:
            node, visited = tail[tree[visited]], visited + 1
            below[node], tree[found] = below[node] - 1, into[node]
            found += (below[node] == 0) & (into[node] < none)
    return tree[:found][::-1].copy()


@kernel
def load(graph: Graph, tree: Vector, x: Vector, unused: float) -> None:
    """Write to x the flows that send all demand along the tree."""
    beyond = graph.demand.copy()
    for arc in range(len(x)):
        x[arc] = unused
    for arc in tree[::-1]:
        x[arc] = max(beyond[graph.head[arc]], unused)
        beyond[graph.tail[arc]] += beyond[graph.head[arc]]


@kernel
def surpluses(graph: Graph, x: Vector) -> Vector:
    """Per node: inflow less outflow and demand."""
    surplus = np.zeros(len(graph.demand))
    for arc in range(len(x)):
        surplus[graph.head[arc]] += x[arc]
        surplus[graph.tail[arc]] -= x[arc]
    for node in range(len(surplus)):
        surplus[node] -= graph.demand[node]
    return surplus
