"""Kernels that move flow from dear paths to cheap ones, round one cycle at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel, uniform
from sparsegnep.kernels.graphs import Graph

Arrays = tuple[Vector, ...]
EMPTIED = 1e-10  # of the flow that is moved: what is left below this is rounding error


class Cycles(NamedTuple):
    """Each is two paths with the same ends: one in use, and then one on the tree."""

    arcs: Vector  # all that take part, ascending
    members: Vector  # path after path, as places among those
    starts: Vector  # each path's place among the members, and the end


@kernel
def _spans(graph: Graph, tree: Vector) -> tuple[Vector, Vector]:
    """Numbers the nodes so that those below one, and itself, are `size` from its `first` on."""
    nodes, tail, head = len(graph.demand), graph.tail, graph.head
    size, first, free = (
        np.ones(nodes, np.uint32),
        np.zeros(nodes, np.uint32),
        np.ones(nodes, np.uint32),
    )
    for arc in tree[::-1]:
        size[tail[arc]] += size[head[arc]]
    for arc in tree:
        first[head[arc]] = free[tail[arc]]
        free[head[arc]] = first[head[arc]] + 1
        free[tail[arc]] += size[head[arc]]
    return first, size


@kernel
def _paths(
    graph: Graph, tree: Vector, first: Vector, size: Vector, x: Vector, no_flow: float
) -> tuple[Vector, Vector]:
    """For each used arc off the tree: back along the largest flows to the tree's path, and that."""
    tail, head, none = graph.tail, graph.head, len(x)
    into, largest = np.full(len(size), none, np.uint32), np.full(len(size), none, np.uint32)
    for arc in tree:
        into[head[arc]] = arc
    chords, inflow, count = np.empty(none + 1, np.uint32), np.full(len(size), no_flow), 0
    for arc in range(none):
        end, is_larger = head[arc], x[arc] > inflow[head[arc]]
        largest[end], inflow[end] = arc if is_larger else largest[end], max(inflow[end], x[arc])
        chords[count] = arc
        count += (x[arc] > no_flow) & (into[end] != arc) & ((into[end] < none) | (size[end] > 1))
    members, starts = np.empty(none + 2 * len(size), np.uint32), np.zeros(2 * count + 1, np.int64)
    passed_by, paths = np.full(len(size), none, np.uint32), 0
    for chord in chords[:count]:
        place, arc, end = starts[paths], chord, head[chord]
        if place + 2 * len(size) > len(members):
            members = np.concatenate((members, members))
        while arc < none:
            members[place], node, place = arc, tail[arc], place + 1
            if first[node] <= first[end] < first[node] + size[node] and (
                into[node] < none or size[node] > 1
            ):
                starts[paths + 1] = place
                while end != node:
                    members[place], end, place = into[end], tail[into[end]], place + 1
                starts[paths + 2], paths = place, paths + 2
                break
            arc, passed_by[node] = largest[node] if passed_by[node] != chord else none, chord
    return members[: starts[paths]], starts[: paths + 1]


@kernel
def _renumber(members: Vector, arcs: int) -> Vector:
    """Number the members among themselves, and return what they were."""
    place, present, count = np.zeros(arcs, np.uint32), np.empty(arcs + 1, np.int64), 0
    for arc in members:
        place[arc] = 1
    for arc in range(arcs):
        present[count], place[arc], count = arc, count, count + place[arc]
    for index in range(len(members)):
        members[index] = place[members[index]]
    return present[:count]


def cycles(graph: Graph, tree: Vector, x: Vector, no_flow: float) -> Cycles:
    """One for each used arc off the tree, unless its flow comes from nowhere or from a circle."""
    members, starts = _paths(graph, tree, *_spans(graph, tree), x, no_flow)
    return Cycles(_renumber(members, len(x)), members, starts)


@kernel
def _shift(cycles: Cycles, first: int, model: Arrays, x: Vector, dy: Vector, cost: Vector) -> None:
    """Newton's step round each cycle in turn, as far as the flows allow. It updates x, dy and cost.

    The cycles' arcs are the variables from `first` on. A unit of flow adds `own` to an arc's cost,
    and a column of B to dy. An arc also costs its row of U times dy.
    """
    own, slope, U_starts, U_places, U, B_starts, B_places, B = model
    _, members, starts = cycles
    one, offset = np.uint32(1), np.uint32(first)
    for path in range(0, len(starts) - 1, 2):
        saving = curvature = 0.0
        least, most, middle = -np.inf, np.inf, starts[path + 1]
        for place in range(starts[path], starts[path + 2]):
            arc = members[place] + offset
            price = cost[arc]
            for entry in range(U_starts[arc], U_starts[arc + one]):
                price += U[entry] * dy[U_places[entry]]
            curvature += slope[arc]
            if place < middle:
                saving, most = saving + price, min(most, x[arc])
            else:
                saving, least = saving - price, max(least, -x[arc])
        moved = min(max(saving / curvature, least), most) if saving else 0.0
        if not 0 < abs(moved) < np.inf:
            continue
        for place in range(starts[path], starts[path + 2]):
            arc, change = members[place] + offset, -moved if place < middle else moved
            x[arc] = x[arc] + change if x[arc] + change > EMPTIED * abs(moved) else 0.0
            cost[arc] += own[arc] * change
            for entry in range(B_starts[arc], B_starts[arc + one]):
                dy[B_places[entry]] += B[entry] * change


@kernel
def _slopes(own: Vector, by_y: Arrays, columns: Arrays) -> Vector:
    """The diagonal of S + U B where it is positive, from the rows of U and the columns of B."""
    (U_starts, U_places, U), (B_starts, B_places, B), slope = by_y, columns, np.empty(len(own))
    for arc in range(len(own)):
        total = own[arc]
        for entry in range(U_starts[arc], U_starts[arc + 1]):
            for other in range(B_starts[arc], B_starts[arc + 1]):
                total += U[entry] * B[other] if U_places[entry] == B_places[other] else 0.0
        slope[arc] = max(total, 0.0)
    return slope


def sweep(
    groups: Sequence[Cycles], x: Vector, cost: Vector, own: Vector, U: Arrays, B: Arrays, dy: Vector
) -> tuple[Vector, Vector]:
    """The changes of x and of the aggregates, which have moved by `dy` since `cost` was taken.

    The groups' arcs follow each other in x.
    """
    own, first = uniform(own), 0
    model, moved, dy, cost = (own, _slopes(own, U, B), *U, *B), x.copy(), dy.copy(), cost.copy()
    for group in groups:
        _shift(group, first, model, moved, dy, cost)
        first += len(group.arcs)
    moved -= x
    return moved, dy
