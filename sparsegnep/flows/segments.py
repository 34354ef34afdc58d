"""Arcs in series, whose flows differ only by the demand between them, as one variable.

Such a *segment*'s variable is the flow on its last arc, which is the least. Most nodes of a working
set only pass flow on, so this spares most of its variables and rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.flows.graph import path_sums
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.functions import Costs, Pair
from sparsegnep.problem.patterns import compact, entry_rows, same_pattern


@dataclass(frozen=True)
class Segments:
    """Per arc: its `segment`, and the `offset` by which its flow exceeds that one's."""

    segment: Vector
    offset: Vector
    last: Vector  # per segment, ascending: its last arc

    @staticmethod
    def single(arcs: int) -> "Segments":
        """One for each arc."""
        return Segments(np.arange(arcs), np.zeros(arcs), np.arange(arcs))

    def flows(self, x: Vector) -> Vector:
        """Those of the arcs."""
        return np.asarray(x.take(self.segment) + self.offset)

    def sums(self, of_arcs: Vector) -> Vector:
        """Over each segment."""
        return np.bincount(self.segment, of_arcs, len(self.last))

    def columns(self, matrix: Sparse) -> Sparse:
        """A CSR array with a column for each segment, from one with a column for each arc."""
        parts = matrix.data.copy(), self.segment[matrix.indices], matrix.indptr.copy()
        joined = sparse.csr_array(parts, (matrix.shape[0], len(self.last)))
        joined.sum_duplicates()
        return compact(joined)

    def costs(self, of_arcs: Costs) -> Costs:
        """Those of the segments."""
        of_S, of_U = _RowSums(self, is_square=True), _RowSums(self, is_square=False)

        def gradient(x: Vector, y: Vector) -> Vector:
            return self.sums(of_arcs.gradient(self.flows(x), y))

        def jacobian(x: Vector, y: Vector) -> Pair:
            S, U = of_arcs.jacobian(self.flows(x), y)
            return of_S(S), of_U(U)

        return replace(of_arcs, gradient=gradient, jacobian=jacobian, of=None)


class _RowSums:
    """Adds up the rows of each segment in CSR arrays and, if they are square, the columns too."""

    def __init__(self, segments: Segments, is_square: bool) -> None:
        self._segments, self._is_square = segments, is_square
        self._given: Sparse = None

    def __call__(self, matrix: Sparse) -> Sparse:
        if self._given is None or not same_pattern(matrix, self._given):
            segment, count = self._segments.segment, len(self._segments.last)
            columns = segment[matrix.indices] if self._is_square else matrix.indices
            shape = count, count if self._is_square else matrix.shape[1]
            self._assemble = Assembly([segment[entry_rows(matrix)]], [columns], shape, by_rows=True)
        if matrix is not self._given:
            self._given, self._sums = matrix, self._assemble([matrix.data])
        return self._sums


def in_series(tail_row: Vector, head_row: Vector, demand: Vector) -> tuple[Segments, Vector]:
    """The segments of arcs with these ends, and the marks of the rows inside them.

    An end of -1 has no row. No segment ends where it begins.
    """
    rows, arcs = len(demand), np.arange(len(tail_row))
    entering, leaving = (np.bincount(end + 1, minlength=rows + 1) for end in (head_row, tail_row))
    is_inside = np.append((entering == 1)[1:] & (leaving == 1)[1:], False)
    arc_out = np.zeros(rows + 1, dtype=int)
    arc_out[tail_row] = arcs
    while True:
        goes_on = is_inside[head_row]
        following = np.where(goes_on, arc_out[head_row], arcs)
        last = arcs + path_sums(following, following - arcs)
        is_circle = ~is_inside[tail_row] & goes_on & (tail_row == head_row[last])
        if not is_circle.any():
            break
        is_inside[head_row[is_circle]] = False
    offset = path_sums(following, np.append(demand, 0.0)[head_row] * goes_on)
    place = np.cumsum(~goes_on) - 1
    return Segments(place[last], offset, np.flatnonzero(~goes_on)), is_inside[:-1]
