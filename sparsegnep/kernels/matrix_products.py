"""Products of two CSR arrays by Gustavson's method: the pattern once, then values on threads."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, uniform
from sparsegnep.kernels.products import Arrays, arrays_of
from sparsegnep.kernels.workers import over_lines


class MatrixProduct:
    """For factors with these patterns. Unlike SciPy's product, it keeps zeros.

    With `lower` it is the lower triangle with a full diagonal, and `right` must be sorted.
    """

    def __init__(self, left: Sparse, right: Sparse, *, lower: bool = False) -> None:
        self._lower, shape = lower, (left.shape[0], right.shape[1])
        first, second = arrays_of(left)[:2], arrays_of(right)[:2]
        lengths = np.zeros(shape[0] + 1, dtype=np.int64)
        pieces = over_lines(
            lambda start, stop: _pattern(start, stop, first, second, shape[1], lower, lengths[1:]),
            left.indptr,
        )
        columns, starts = np.concatenate(pieces), np.cumsum(lengths)
        starts = starts.astype(np.int32) if len(columns) <= np.iinfo(np.int32).max else starts
        self.pattern = sparse.csr_array((np.empty(len(columns), bool), columns, starts), shape)
        self.pattern.has_sorted_indices = True

    def __call__(self, left: Sparse, middle: Vector, right: Sparse) -> Vector:
        """The entries of left @ diag(middle) @ right."""
        factors = arrays_of(left), uniform(middle), arrays_of(right)
        pattern, width = arrays_of(self.pattern)[:2], self.pattern.shape[1]
        values = np.empty(self.pattern.nnz)
        over_lines(
            lambda start, stop: _values(start, stop, *factors, pattern, width, self._lower, values),
            self.pattern.indptr,
        )
        return values


@kernel
def _pattern(
    start: int, stop: int, left: Arrays, right: Arrays, width: int, lower: bool, lengths: Vector
) -> Vector:
    last_seen_in = np.zeros(width, dtype=np.int32)  # a row, counted from 1
    columns, used = np.empty(width + 3 * (stop - start), dtype=np.int32), 0
    for row in range(start, stop):
        if used + width > len(columns):
            longer = np.empty(2 * len(columns), dtype=np.int32)
            for entry in range(used):
                longer[entry] = columns[entry]
            columns = longer
        lengths[row] = _add_row(row, left, right, lower, last_seen_in, columns[used:])
        _sort(columns[used : used + lengths[row]])
        used += lengths[row]
    return columns[:used]


@kernel
def _add_row(
    row: int, left: Arrays, right: Arrays, lower: bool, last_seen_in: Vector, columns: Vector
) -> int:
    count = 0
    for entry in range(left[0][row], left[0][row + 1]):
        inner = left[1][entry]
        for other in range(right[0][inner], right[0][inner + np.uint64(1)]):
            column = right[1][other]
            if lower and column >= row:
                break
            if last_seen_in[column] != row + 1:
                last_seen_in[column], columns[count] = row + 1, column
                count += 1
    if lower:
        columns[count] = row
    return count + lower


@kernel
def _sort(columns: Vector) -> None:
    """Shell's method. Rows are short and nearly in order, and Numba's sort allocates."""
    gap = 1
    while 9 * gap < len(columns):
        gap = 3 * gap + 1
    while gap:
        for entry in range(gap, len(columns)):
            column, place = columns[entry], entry
            while place >= gap and columns[place - gap] > column:
                columns[place] = columns[place - gap]
                place -= gap
            columns[place] = column
        gap //= 3


@kernel
def _values(
    start: int,
    stop: int,
    left: Arrays,
    middle: Vector,
    right: Arrays,
    pattern: Arrays,
    width: int,
    lower: bool,
    values: Vector,
) -> None:
    sums = np.zeros(width)
    for row in range(start, stop):
        last = row if lower else width
        for entry in range(left[0][row], left[0][row + 1]):
            inner = left[1][entry]
            factor = left[2][entry] * middle[inner]
            for other in range(right[0][inner], right[0][inner + np.uint64(1)]):
                if right[1][other] > last:
                    break
                sums[right[1][other]] += factor * right[2][other]
        for entry in range(pattern[0][row], pattern[0][row + 1]):
            values[entry], sums[pattern[1][entry]] = sums[pattern[1][entry]], 0.0
