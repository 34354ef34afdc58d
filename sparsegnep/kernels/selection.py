"""Kernels that choose the arcs of a working set."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel
from sparsegnep.kernels.graphs import Graph


@kernel
def places_in(graph: Graph, tree: Vector) -> Vector:
    """Per node, the place of the tree's arc into it: -1 for a source, -2 if out of reach."""
    place = np.full(len(graph.demand), -2, np.int32)
    for source in graph.sources:
        place[source] = -1
    for index, arc in enumerate(tree):
        place[graph.head[arc]] = index
    return place


@kernel
def inflows_and_units(graph: Graph, cost: Vector, x: Vector, usual: float) -> tuple[Vector, Vector]:
    """Per node: its inflow, and its commodity's mean cost on an arc, or else the `usual` one."""
    inflow, unit = np.zeros(len(graph.demand)), np.zeros(len(graph.demand))
    for arc in range(len(x)):
        inflow[graph.head[arc]] += x[arc]
        unit[graph.head[arc]] += cost[arc] * x[arc]
    for commodity in range(len(graph.sources)):
        nodes = range(graph.first_nodes[commodity], graph.first_nodes[commodity + 1])
        paid = volume = 0.0
        for node in nodes:
            paid, volume = paid + unit[node], volume + inflow[node]
        for node in nodes:
            unit[node] = paid / volume if paid > 0 else usual
    return inflow, unit


@kernel
def promising_chords(
    graph: Graph,
    tree: Vector,
    place: Vector,
    distance: Vector,
    excess: Vector,
    multiplier: Vector,
    x: Vector,
    inflow: Vector,
    unit: Vector,
    limits: tuple[float, float, float],
) -> tuple[Vector, Vector]:
    """The arcs off the tree that are used or nearly as cheap, and which of them are used.

    The limits are the most that counts as no flow, the share of its head's inflow that keeps
    any arc, and the excess up to which an unused arc may enter.
    """
    (no_flow, used, margin), tail, head = limits, graph.tail, graph.head
    chords, is_used, count = np.empty(len(x) + 1, np.uint32), np.empty(len(x) + 1, np.bool_), 0
    off_tree = np.ones(len(x), np.bool_)
    for arc in tree:
        off_tree[arc] = False
    for arc in range(len(x)):
        start, end, flows = tail[arc], head[arc], x[arc] > no_flow
        # Of x and its multiplier one tends to 0 (Theorem 4.6), and that is the smaller one.
        price = min(excess[arc], multiplier[arc], used * unit[end])
        stays = flows & (x[arc] * unit[end] > price * inflow[end])
        near = (excess[arc] < margin * unit[end]) & (flows | (distance[start] <= distance[end]))
        # An arc from a node out of reach would leave the game no interior.
        chords[count], is_used[count] = arc, stays
        count += (stays | near) & (place[start] > -2) & (start != end) & off_tree[arc]
    return chords[:count], is_used[:count]


@kernel
def leading_to_demand(graph: Graph, tree: Vector, place: Vector, chords: Vector) -> Vector:
    """Marks the nodes from which the tree and these chords offer a path to some demand."""
    first_into, next_into = np.full(len(place), -1, np.int32), np.empty(len(chords), np.int32)
    for index, arc in enumerate(chords):
        first_into[graph.head[arc]], next_into[index] = index, first_into[graph.head[arc]]
    leads, stack = np.zeros(len(place), np.bool_), np.empty(len(chords) + 1, np.int32)
    for destination in range(len(place)):
        stack[0], height = destination, 1 if graph.demand[destination] > 0 else 0
        while height:
            height -= 1
            node = stack[height]
            while not leads[node]:
                leads[node], index = True, first_into[node]
                while index >= 0:
                    stack[height], index = graph.tail[chords[index]], next_into[index]
                    height += 1
                if place[node] >= 0:
                    node = graph.tail[tree[place[node]]]
    return leads


@kernel
def _top(top: Vector, node: int) -> int:
    while top[node] != node:
        top[node] = top[top[node]]
        node = top[node]
    return node


@kernel
def block_tops(graph: Graph, tree: Vector, place: Vector, chords: Vector) -> Vector:
    """The cycles of the chords join nodes in blocks. Per node, the highest one of its block."""
    top = np.empty(len(place), np.uint32)
    for node in range(len(top)):
        top[node] = node
    for arc in chords:
        lower, upper = _top(top, graph.tail[arc]), _top(top, graph.head[arc])
        while lower != upper:
            if place[lower] < place[upper]:
                lower, upper = upper, lower
            top[lower] = graph.tail[tree[place[lower]]]
            lower = _top(top, lower)
    for arc in tree:
        top[graph.head[arc]] = top[top[graph.head[arc]]]
    return top


@kernel
def block_demands(graph: Graph, tree: Vector, top: Vector) -> tuple[Vector, Vector]:
    """Per node: the demand beyond it, and the part of that which leaves its block there."""
    beyond, leaving = graph.demand.copy(), graph.demand.copy()
    for arc in tree[::-1]:
        node = graph.head[arc]
        beyond[graph.tail[arc]] += beyond[node]
        # Summing what leaves a block avoids the cancellation in inflow minus outflow.
        leaving[graph.tail[arc]] += beyond[node] if top[node] == node else 0.0
    return beyond, leaving
