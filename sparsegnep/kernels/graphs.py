"""Kernels that turn the balances of flows into graphs."""

from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel


class Graph(NamedTuple):
    """Each commodity has its own consecutive nodes, and one source.

    Indices have no sign, which spares each access the test for a negative one.
    """

    tail: Vector  # per arc
    head: Vector
    leaving: Vector  # the arcs, sorted by tail
    first_leaving: Vector  # each node's place among those, and the end
    first_nodes: Vector  # per commodity, and the end
    sources: Vector
    demand: Vector  # per node; negative at a source


@kernel
def independent_ranges(tail_row: Vector, head_row: Vector, rows: int, least: int) -> Vector:
    """Cuts between arcs that no row spans, at least so far apart. An end of -1 has no row."""
    size, last_arc = len(tail_row), np.zeros(rows + 1, np.int32)
    for arc in range(size):
        last_arc[tail_row[arc]] = last_arc[head_row[arc]] = arc
    last_arc[rows] = 0
    cuts, count, reach = np.zeros(size // least + 2, np.int64), 0, 0
    for arc in range(size):
        reach = max(reach, last_arc[tail_row[arc]], last_arc[head_row[arc]])
        if reach <= arc and (arc + 1 - cuts[count] >= least or arc + 1 == size):
            count += 1
            cuts[count] = arc + 1
    return cuts[: count + 1]


@kernel
def _root(parent: Vector, member: int) -> int:
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@kernel
def commodities(
    tail_row: Vector, head_row: Vector, member_of_row: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """The arcs' tails and heads, each node's row, and each commodity's first node.

    That node has the row -1, and stands for the missing ends. An arc without any is a loop at
    node 0. `member_of_row` holds -1 at first, and more for each row that has been met.
    """
    size, members = len(tail_row), 0
    rows, parent = np.empty(2 * size, np.int32), np.empty(2 * size, np.int32)
    for arc in range(size):
        for row in (tail_row[arc], head_row[arc]):
            if row >= 0 and member_of_row[row] < 0:
                member_of_row[row], rows[members], parent[members] = members, row, members
                members += 1
        if min(tail_row[arc], head_row[arc]) >= 0:
            one = _root(parent, member_of_row[tail_row[arc]])
            other = _root(parent, member_of_row[head_row[arc]])
            parent[max(one, other)] = min(one, other)

    commodity, first_nodes, count = np.empty(members, np.int32), np.zeros(members + 2, np.int32), 0
    for member in range(members):
        commodity[member] = count if parent[member] == member else commodity[parent[member]]
        count += parent[member] == member
        first_nodes[commodity[member] + 1] += 1
    count = max(count, 1)
    for index in range(count):
        first_nodes[index + 1] += first_nodes[index] + 1

    node, placed = np.empty(members, np.int32), np.zeros(count, np.int32)
    row_of_node = np.full(members + count, -1, np.int32)
    for member in range(members):
        placed[commodity[member]] += 1
        node[member] = first_nodes[commodity[member]] + placed[commodity[member]]
        row_of_node[node[member]] = rows[member]

    tail, head = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    for arc in range(size):
        inside = max(tail_row[arc], head_row[arc])
        if inside >= 0:
            outside = first_nodes[commodity[member_of_row[inside]]]
            tail[arc] = outside if tail_row[arc] < 0 else node[member_of_row[tail_row[arc]]]
            head[arc] = outside if head_row[arc] < 0 else node[member_of_row[head_row[arc]]]
    return tail, head, row_of_node, first_nodes[: count + 1]


@kernel
def sorted_by_label(labels: Vector, count: int) -> tuple[Vector, Vector]:
    """A stable order of labels below `count`, and where each label begins in it."""
    order, first = np.empty(len(labels), np.uint32), np.zeros(count + 2, np.uint32)
    for label in labels:
        first[label + 2] += 1
    for label in range(count):
        first[label + 2] += first[label + 1]
    for index, label in enumerate(labels):
        order[first[label + 1]] = index
        first[label + 1] += 1
    return order, first[:-1]
