"""Own equalities that conserve flows, and the cycles that leave them unchanged."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.problem.patterns import compact, entry_rows, row_reduce, scaled, with_values


class Network:
    """Each variable is an arc between two rows. The last node stands for any missing end."""

    def __init__(self, tail: Vector, head: Vector, nodes: int) -> None:
        self._ground = nodes - 1
        links = sparse.csr_array((np.ones(len(tail)), (tail, head)), (nodes, nodes))
        label = csgraph.connected_components(links, connection="weak")[1]
        # Where no row was left out, one is redundant, and can stand for the missing end.
        renamed = np.arange(nodes, dtype=np.int32)
        last = np.zeros(label.max() + 1, dtype=int)
        last[label] = renamed
        renamed[last] = self._ground
        self._tail, self._head = renamed[tail], renamed[head]
        self.is_loop = self._tail == self._head
        self._by_tail = np.argsort(self._tail, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(self._tail, minlength=nodes)))
        self._pattern = self._head[self._by_tail], starts.astype(np.int32)

    def cycles(self, resistance: Vector, x_unit: Vector | None) -> Sparse:
        """A row for each arc off the spanning tree of least resistance: the cycle that it closes.

        No arc of a cycle resists more than that one, so the cycles hardly feel each other.
        """
        x_unit = np.ones(len(resistance)) if x_unit is None else x_unit
        parent, arc, sign, rank = self._tree(resistance / x_unit**2)
        is_chord = np.ones(len(resistance) + 1, dtype=bool)
        is_chord[arc] = False
        chords = np.flatnonzero(is_chord[:-1] & ~self.is_loop)
        node, other = rank[self._tail[chords]], rank[self._head[chords]]
        cycle: Vector = np.arange(len(chords))
        sense: Vector = np.ones(len(chords))
        entries = [(sense, cycle, chords)]
        while cycle.size:  # all cycles at once, each climbing from whichever end is deeper
            sense = np.where(node < other, -sense, sense)
            node, other = np.maximum(node, other), np.minimum(node, other)
            entries.append((sense * sign.take(node), cycle, arc.take(node)))
            node = parent.take(node)
            is_open = node != other
            cycle, sense, node, other = (
                cycle[is_open],
                sense[is_open],
                node[is_open],
                other[is_open],
            )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        # Turning a row for each entry into a column for each cycle sorts by counting.
        steps = np.arange(len(rows) + 1)
        grouped = sparse.csr_array((steps[:-1], rows, steps), (len(rows), len(chords))).tocsc()
        parts = (values / x_unit.take(columns))[grouped.data], columns[grouped.data], grouped.indptr
        return compact(sparse.csr_array(parts, (len(chords), len(resistance))))

    def _tree(self, resistance: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """In breadth-first order: each node's parent, its arc to it and that arc's sense.

        Also each node's place in that order.
        """
        order = np.argsort(resistance)
        weight = np.empty(len(order))
        weight[order] = np.arange(1, len(order) + 1)
        size = self._ground + 1
        graph = sparse.csr_array((weight[self._by_tail], *self._pattern), (size, size))
        tree = csgraph.minimum_spanning_tree(graph)
        arcs = order[tree.data.astype(int) - 1]
        nodes, parent = csgraph.breadth_first_order(tree, self._ground, directed=False)
        rank = np.zeros(size, dtype=int)
        rank[nodes] = np.arange(len(nodes))
        tail, head = rank[self._tail[arcs]], rank[self._head[arcs]]
        below = np.maximum(tail, head)
        parent, arc = np.zeros(len(nodes), dtype=int), np.full(len(nodes), -1)
        sign = np.zeros(len(nodes))
        parent[below], arc[below], sign[below] = np.minimum(tail, head), arcs, np.sign(head - tail)
        return parent, arc, sign, rank


def arc_ends(A: Sparse) -> Vector | None:
    """Each column's rows with -1 and with +1, or -1 for none; None if it has other entries."""
    rows, ends = entry_rows(A), np.full((2, A.shape[1]), -1, dtype=np.int32)
    for end, sign in zip(ends, (-1, 1), strict=True):
        entries = A.data == sign
        end[A.indices[entries]] = rows[entries]
    return ends if np.count_nonzero(ends >= 0) == A.nnz else None


def find_network(A: Sparse, x_unit: Vector | None) -> Network | None:
    """None unless, in the user's units, each column has at most one 1 and one -1."""
    A = scaled(compact(A), None, None if x_unit is None else 1 / x_unit)
    largest = row_reduce(np.maximum, A, np.abs(A.data), 1.0)[entry_rows(A)]
    ends = arc_ends(with_values(A, A.data / np.maximum(largest, TINY)))
    if ends is None or not A.nnz:
        return None
    ends[ends < 0] = A.shape[0]
    return Network(ends[0], ends[1], A.shape[0] + 1)
