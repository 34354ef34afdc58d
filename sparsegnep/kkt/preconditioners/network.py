"""Own equalities that conserve flows, and the cycles that leave them unchanged."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.kernels import cycles, graphs
from sparsegnep.kernels.compiler import uniform
from sparsegnep.kernels.products import arrays_of
from sparsegnep.kernels.workers import CHUNK, in_parallel
from sparsegnep.problem.patterns import compact, entry_rows, row_reduce, scaled, with_values


class Cycles(NamedTuple):
    """With Z a basis of cycles: Zᵀ times some columns, and 1 over the diagonal of Zᵀ D Z."""

    crossings: Sparse
    mobility: Vector


class _Piece(NamedTuple):
    variables: slice
    ends: tuple[Vector, Vector]
    nodes: int


class Network:
    """Each variable is an arc between two rows, where -1 stands for a missing end."""

    def __init__(self, tail: Vector, head: Vector, rows: int) -> None:
        self._tail, self._head, self._rows = tail, head, rows
        self.is_loop = tail == head

    @cached_property
    def _pieces(self) -> list[_Piece]:
        cuts = graphs.independent_ranges(self._tail, self._head, self._rows, CHUNK)
        met = np.full(self._rows, -1, dtype=np.int32)

        def piece(arcs: slice) -> _Piece:
            tail, head, row, _ = graphs.commodities(self._tail[arcs], self._head[arcs], met)
            return _Piece(arcs, (tail, head), len(row))

        return in_parallel(piece, [slice(*ends) for ends in pairwise(cuts.tolist())])

    def cycles(self, resistance: Vector, x_unit: Vector | None, columns: Sparse) -> list[Cycles]:
        """In pieces: those that arcs close with the spanning forest of least resistance.

        No arc of a cycle resists more than that one, so the cycles hardly feel each other.
        """
        (starts, *entries), width = arrays_of(columns), columns.shape[1]

        def of_piece(piece: _Piece) -> Cycles:
            arcs = piece.variables
            flow = np.ones(arcs.stop - arcs.start) if x_unit is None else 1 / x_unit[arcs]
            of_flow, rows = resistance[arcs] * flow**2, (uniform(starts[arcs.start :]), *entries)
            forest = cycles.spanning_forest(*piece.ends, piece.nodes, np.argsort(of_flow))
            *parts, total = cycles.crossings(piece.ends, forest, of_flow, flow, rows, width)
            return Cycles(sparse.csr_array(tuple(parts), (len(total), width)), 1 / total)

        return in_parallel(of_piece, self._pieces)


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
    return Network(ends[0], ends[1], A.shape[0])
