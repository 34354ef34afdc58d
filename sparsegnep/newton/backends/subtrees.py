"""LDLᵀ for large games, which keeps the factor's pattern and works on its subtrees in parallel."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels import ldl
from sparsegnep.kernels.arithmetic import gathered
from sparsegnep.kernels.compiler import uniform, unsigned
from sparsegnep.kernels.workers import CHUNK, in_parallel
from sparsegnep.newton.backends.fill import dense_threshold
from sparsegnep.newton.backends.libraries import Qdldl
from sparsegnep.problem.patterns import compact, with_values

BAND_FILL = 2  # times the matrix's entries: no ordering could save much on a factor so small
MOST_ENTRIES = 2**31 - 1
PARTS = 64  # at most, for as many threads
CORNER = 256  # rows at the very top, whose dense square fits in a core's cache
ENTRY_BYTES = 24


def _inverse(order: Vector) -> Vector:
    rank = np.empty(len(order), dtype=np.uint32)
    rank[order] = np.arange(len(order), dtype=np.uint32)
    return rank


def _band_order(graph: Sparse) -> Vector:
    """A search in reverse fills nothing in on a tree, and little on a band. Dense rows go last."""
    is_dense = np.diff(graph.indptr) > dense_threshold(graph.shape[0])
    order = np.empty(np.count_nonzero(~is_dense), dtype=np.int32)
    visits = 2 * is_dense.view(np.int8)
    ldl.breadth_first(unsigned(graph.indptr), unsigned(graph.indices), visits, order)
    return np.append(order[::-1], np.flatnonzero(is_dense))


def _parts(parent: Vector, lengths: Vector) -> Vector:
    """Labels groups of whole subtrees. The top of the tree, above them all, has the last label."""
    work = lengths.astype(float) ** 2
    below = work.copy()
    ldl.add_up_subtrees(parent, below)
    # The time on many threads is that of the top, and then of the largest subtree.
    limits = work.sum() / 2.0 ** np.arange(PARTS.bit_length())
    limit = min(limits, key=lambda limit: work @ (below > limit) + limit)
    is_top = below > limit
    roots = np.flatnonzero(~is_top & ((parent < 0) | is_top[parent]))
    # Each part has a vector as long as the top.
    count = int(np.clip(len(parent) // max(is_top.sum(), CHUNK // 2), 1, PARTS))
    before = np.cumsum(below[roots]) - below[roots]
    labels = np.where(is_top, count, -1).astype(np.int32)
    labels[roots] = count * before / max(below[roots].sum(), 1)
    ldl.inherit(parent, labels)
    return np.where(is_top, PARTS, labels).astype(np.uint8)


class Subtrees:
    """For a quasi-definite matrix, given its upper triangle.

    `reserve` is told the bytes that the factor needs, before they are taken.
    """

    name = "compiled ldl"

    def __init__(self, reserve: Callable[[float], None]) -> None:
        self._reserve, self._L = reserve, np.empty(0)

    def _analyse(self, upper: Sparse) -> None:
        size = upper.shape[0]
        numbered = with_values(upper, np.arange(1, upper.nnz + 1, dtype=np.uint32))
        both = compact(numbered.maximum(sparse.csc_array(numbered.T)))
        parent, lengths = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32)

        def graph(order: Vector) -> ldl.Graph:
            arrays = both.indptr, both.indices, both.data, order.astype(np.int32), _inverse(order)
            return ldl.Graph(*map(unsigned, arrays))

        order = _band_order(both)
        if not ldl.count_entries(graph(order), parent, lengths, BAND_FILL * upper.nnz):
            order = Qdldl.minimum_degree_order(upper)
            if not ldl.count_entries(graph(order), parent, lengths, MOST_ENTRIES):
                raise MemoryError("the factor has too many entries")
        labels = _parts(parent, lengths)
        regrouped = np.argsort(labels, kind="stable")
        parent = np.append(_inverse(regrouped).view(np.int32), np.int32(-1))[parent[regrouped]]
        cuts = np.unique(np.searchsorted(labels[regrouped], np.arange(PARTS + 1))).tolist()
        self._parts, self._top = list(pairwise(cuts)), cuts[-1]
        starts = np.append(0, np.cumsum(lengths[regrouped])).astype(np.uint32)
        entries, ordered = int(starts[-1]), graph(order[regrouped])
        self._reserve(ENTRY_BYTES * entries)
        sizes = entries, entries, size + 1, entries - size, entries - size
        self._pattern = ldl.Pattern(starts, *(np.zeros(count, np.uint32) for count in sizes))
        ldl.list_entries(ordered, parent, self._pattern)
        self._order, self._rank, self._L = ordered.order, ordered.rank, np.empty(entries)

    def factor(self, matrix: Sparse) -> None:
        if not len(self._L):
            self._analyse(matrix)
        pattern, L, top, size = self._pattern, self._L, self._top, matrix.shape[0]
        given, width = uniform(matrix.data), min(size - top, CORNER)

        def factor_part(part: tuple[int, int]) -> Vector:
            corner = np.zeros((width, width))
            ldl.eliminate(*part, *part, pattern, given, L)
            ldl.add_to_corner(*part, pattern, L, corner)
            return corner

        corner, first = sum(in_parallel(factor_part, self._parts)), size - width
        if not width:
            return
        # The subtrees' terms in one column of the top need no other column of it.
        cuts = np.unique(np.linspace(top, first, len(self._parts) + 1).astype(int)).tolist()
        in_parallel(lambda ends: ldl.eliminate(*ends, 0, top, pattern, given, L), [*pairwise(cuts)])
        ldl.eliminate(first, size, 0, 0, pattern, given, L)
        last = slice(pattern.starts[first], None)
        columns = np.repeat(np.arange(width), np.diff(pattern.starts[first:]))
        L[last] -= np.asarray(corner)[columns, pattern.rows[last] - first]
        ldl.eliminate(top, size, top, size, pattern, given[:0], L)

    def solve(self, rhs: Vector) -> Vector:
        pattern, L, top, size = self._pattern, self._L, self._top, len(rhs)
        x = gathered(rhs, self._order)

        def forward(part: tuple[int, int]) -> Vector:
            ldl.forward(*part, top, pattern, L, x, of_top := np.zeros(size - top))
            return of_top

        x[top:] += sum(in_parallel(forward, self._parts))
        ldl.forward(top, size, size, pattern, L, x, x)
        ldl.backward(top, size, pattern, L, x)
        in_parallel(lambda part: ldl.backward(*part, pattern, L, x), self._parts)
        return gathered(x, self._rank)
