"""Kernels that move flow from dear paths to cheap ones, round one cycle at a time."""

from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel
from sparsegnep.kernels.graphs import Graph

Arrays = tuple[Vector, ...]
EMPTIED = 1e-10  # of the flow that is moved: what is left below this is rounding error
FEWEST_SWEEPS, MOST_SWEEPS = 5, 20  # between two updates of the tolls
STIFF = 0.9  # of a cycle's curvature
IGNORED = 0.01  # of a negligible waste: so little is not worth writing to the arcs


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
    return members[: starts[paths]].copy(), starts[: paths + 1]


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


class Model(NamedTuple):
    """Linear costs round the cycles. The first four are CSR arrays with a row for each cycle."""

    Z: Arrays  # what a unit of flow round it adds to its arcs,
    U: Arrays  # how its cost follows the aggregates,
    B: Arrays  # and what that unit adds to those
    G: Arrays  # and to the limits
    own: Vector  # per arc: how its cost follows its own flow
    curvature: Vector  # per cycle: how its cost follows the flow round it


@kernel
def _send(model: Model, stiffness: Vector, state: Arrays, cycle: int, moved: float) -> None:
    """So much flow round a cycle."""
    (Z, _, B, G, own, _), (x, cost, dy, pressure) = model, state
    following = cycle + np.uint32(1)
    for entry in range(Z[0][cycle], Z[0][following]):
        arc, change = Z[1][entry], Z[2][entry] * moved
        x[arc] = x[arc] + change if x[arc] + change > EMPTIED * abs(moved) else 0.0
        cost[arc] += own[arc] * change
    for entry in range(B[0][cycle], B[0][following]):
        dy[B[1][entry]] += B[2][entry] * moved
    for entry in range(G[0][cycle], G[0][following]):
        pressure[G[1][entry]] += stiffness[G[1][entry]] * G[2][entry] * moved


@kernel
def _newton_step(model: Model, limits: Arrays, state: Arrays, cycle: int) -> tuple[float, float]:
    """Round one cycle, as far as the flows allow; and the money that its dearer side wastes."""
    (Z, U, _, G, _, curvature), following = model, cycle + np.uint32(1)
    (stiffness, floor, ceiling), (x, cost, dy, pressure) = limits, state
    price, least, most = 0.0, -np.inf, np.inf
    for entry in range(Z[0][cycle], Z[0][following]):
        arc = Z[1][entry]
        if Z[2][entry] < 0:
            price, most = price - cost[arc], min(most, x[arc])
        else:
            price, least = price + cost[arc], max(least, -x[arc])
    for entry in range(U[0][cycle], U[0][following]):
        price += U[2][entry] * dy[U[1][entry]]
    for entry in range(G[0][cycle], G[0][following]):
        limit = G[1][entry]
        price += G[2][entry] * min(max(pressure[limit], floor[limit]), ceiling[limit])
    slope = curvature[cycle]
    moved = min(max(-price / slope, least), most)
    if not (price and 0 < abs(moved) < np.inf):
        return 0.0, 0.0
    for entry in range(G[0][cycle], G[0][following]):  # those whose toll would change on the way
        limit, rise = G[1][entry], stiffness[G[1][entry]] * G[2][entry]
        ends = pressure[limit], pressure[limit] + rise * moved
        slope += rise * G[2][entry] * (max(ends) > floor[limit] and min(ends) < ceiling[limit])
    return min(max(-price / slope, least), most), -price * (most if price < 0 else least)


@kernel
def _is_stiff(model: Model, cycle: int) -> bool:
    """Whether one arc's own slope is nearly all of its curvature, so that one step settles it."""
    (starts, arcs, _), steepest = model.Z, 0.0
    for entry in range(starts[cycle], starts[cycle + np.uint32(1)]):
        steepest = max(steepest, model.own[arcs[entry]])
    return steepest > STIFF * model.curvature[cycle]


@kernel
def sweep(model: Model, limits: Arrays, state: Arrays, negligible: float) -> tuple[float, int]:
    """Shift round each cycle in turn, and then again round those whose waste was not `negligible`.

    Stiff cycles get one visit, and the others may then take as long again as those did.
    `limits` has each one's stiffness and its least and largest toll. `state` is updated: the flows,
    the arcs' costs but for the change of the aggregates, that change, and the unclipped tolls.
    Returns the money that the first sweep found wasted, and the visits to arcs.
    """
    starts, count = model.Z[0], len(model.curvature)
    waiting, total, visits, of_stiff = np.empty(count, np.uint32), 0.0, 0, 0
    for cycle in range(count):
        waiting[cycle] = cycle
    for done in range(MOST_SWEEPS):
        cycles, count = waiting[:count], 0
        for cycle in cycles:
            moved, wasted = _newton_step(model, limits, state, cycle)
            if wasted > IGNORED * negligible:
                _send(model, limits[0], state, cycle, moved)
            length = int(starts[cycle + np.uint32(1)] - starts[cycle])
            visits, total = visits + length, total + (0.0 if done else wasted)
            if not done and _is_stiff(model, cycle):
                of_stiff += length
            else:
                waiting[count] = cycle
                count += wasted > negligible
        if done + 1 >= FEWEST_SWEEPS and visits >= 2 * of_stiff:
            break
    return total, visits


@kernel
def slopes(own: Vector, by_y: Arrays, columns: Arrays) -> Vector:
    """The diagonal of S + U B where it is positive, from the rows of U and the columns of B."""
    (U_starts, U_places, U), (B_starts, B_places, B), slope = by_y, columns, np.empty(len(own))
    for arc in range(len(own)):
        total = own[arc]
        for entry in range(U_starts[arc], U_starts[arc + 1]):
            for other in range(B_starts[arc], B_starts[arc + 1]):
                total += U[entry] * B[other] if U_places[entry] == B_places[other] else 0.0
        slope[arc] = max(total, 0.0)
    return slope
