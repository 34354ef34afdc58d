"""Kernels for the cycles of a spanning forest, and for the rows that they cross."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel

Arrays = tuple[Vector, ...]
STRIPE = 16  # rows of a dense matrix that go to one thread together


@kernel
def spanning_forest(tail: Vector, head: Vector, nodes: int, order: Vector) -> Arrays:
    """Kruskal's, from the arcs in this order: per node its arc upwards and a rank, and the chords.

    A node has a higher rank than all below it. Loops are no chords.
    """
    leader, degree = np.empty(nodes, np.uint32), np.zeros(nodes, np.uint32)
    upwards, rank = np.zeros(nodes, np.uint32), np.full(nodes, nodes, np.uint32)
    on_forest = np.zeros(len(tail), np.bool_)
    for node in range(nodes):
        leader[node] = node
    for arc in order:
        one, other = tail[arc], head[arc]
        while leader[one] != leader[other]:  # Rem's union, which shortens paths as it climbs
            if leader[one] > leader[other]:
                one, other = other, one
            on_forest[arc] = leader[one] == one
            leader[one], one = leader[other], leader[one]
    chords, count = np.empty(len(tail), np.uint32), 0
    for arc in range(len(tail)):
        if on_forest[arc]:
            for end in (tail[arc], head[arc]):  # at a leaf, the xor of its arcs is its only one
                degree[end], upwards[end] = degree[end] + 1, upwards[end] ^ arc
        elif tail[arc] != head[arc]:
            chords[count], count = arc, count + 1
    peeled = 0
    for start in range(nodes):
        leaf = np.uint32(start)
        while degree[leaf] == 1:
            arc = upwards[leaf]
            degree[leaf], rank[leaf], peeled = 0, peeled, peeled + 1
            leaf = head[arc] if tail[arc] == leaf else tail[arc]
            degree[leaf], upwards[leaf] = degree[leaf] - 1, upwards[leaf] ^ arc
    return upwards, rank, chords[:count]


@kernel
def crossings(
    ends: Arrays, forest: Arrays, resistance: Vector, flow: Vector, rows: Arrays, width: int
) -> Arrays:
    """Per chord, what `flow` on each arc of its cycle adds to the rows, in CSR; and its resistance.

    `rows` holds the entries arc by arc, and `resistance` is that of a whole `flow`.
    """
    (tail, head), (upwards, rank, chords), (starts, places, entries) = ends, forest, rows
    first, total = np.zeros(len(chords) + 1, np.int32), np.zeros(len(chords))
    columns, values = np.empty(len(tail) + width, np.int32), np.empty(len(tail) + width)
    slot, count = np.full(width, -1, np.int32), 0
    for cycle, arc in enumerate(chords):
        if count + width > len(values):
            columns, values = np.concatenate((columns, columns)), np.concatenate((values, values))
        behind, ahead, sense = tail[arc], head[arc], 1.0
        while True:
            total[cycle] += resistance[arc]
            for entry in range(starts[arc], starts[arc + np.uint32(1)]):
                row, term = places[entry], sense * flow[arc] * entries[entry]
                if slot[row] < first[cycle]:
                    slot[row], columns[count], values[count], count = count, row, term, count + 1
                else:
                    values[slot[row]] += term
            if behind == ahead:
                break
            if rank[ahead] < rank[behind]:
                arc = upwards[ahead]
                sense, ahead = (1.0, head[arc]) if tail[arc] == ahead else (-1.0, tail[arc])
            else:
                arc = upwards[behind]
                sense, behind = (1.0, tail[arc]) if head[arc] == behind else (-1.0, head[arc])
        first[cycle + 1] = count
    return values[:count], columns[:count], first, total


@kernel
def column_sums(matrix: Arrays, weight: Vector, mixtures: Vector, width: int) -> Vector:
    """Per column of a CSR array: its weighted squares, and its products with two vectors."""
    (starts, columns, values), sums = matrix, np.zeros((width, 3))
    for row in range(len(weight)):
        for entry in range(starts[row], starts[row + 1]):
            column, value = columns[entry], values[entry]
            sums[column, 0] += weight[row] * value * value
            sums[column, 1] += mixtures[row, 0] * value
            sums[column, 2] += mixtures[row, 1] * value
    return sums


@kernel
def chosen_columns(matrix: Arrays, weight: Vector, renamed: Vector) -> Arrays:
    """The columns with a new name of at least 0, sorted, with each row times its weight's root."""
    starts, columns, values = matrix
    first, count = np.zeros(len(starts), np.int32), 0
    names, kept = np.empty(len(values), np.int32), np.empty(len(values))
    for row in range(len(weight)):
        root = np.sqrt(weight[row])
        for entry in range(starts[row], starts[row + 1]):
            name, place = renamed[columns[entry]], count
            if name >= 0:
                while place > first[row] and names[place - 1] > name:
                    names[place], kept[place], place = names[place - 1], kept[place - 1], place - 1
                names[place], kept[place], count = name, root * values[entry], count + 1
        first[row + 1] = count
    return kept[:count], names[:count], first


@kernel
def add_gram(matrix: Arrays, part: int, parts: int, dense: Vector) -> None:
    """Add one part's rows of the lower triangle of Aᵀ A, for CSR with sorted rows."""
    starts, columns, values = matrix
    is_mine = np.empty(len(dense), np.bool_)
    for line in range(len(dense)):
        is_mine[line] = line // STRIPE % parts == part
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            line, value = columns[entry], values[entry]
            if is_mine[line]:
                for other in range(starts[row], entry + np.uint32(1)):
                    dense[line, columns[other]] += value * values[other]
