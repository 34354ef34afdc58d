"""Units in which all variables can be compared, whichever the user has chosen."""

import numpy as np

from sparsegnep.annotations import LEAST, Sparse, Vector
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import side_by_side
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.patterns import (
    column_components,
    entry_rows,
    keep_entries,
    stack_rows,
    transposed,
    with_values,
)
from sparsegnep.ranks.across import Across

PASSES, MOST_PASSES = 8, 100  # of geometric scaling, which moves one link along a chain in each
SETTLED = 0.2  # a change in the logarithms that a power of two would round away


@entrywise
def _log_size(entries: Vector) -> Vector:
    return np.asarray(np.log(np.abs(entries)))


@entrywise
def _balancing(of_entries: Vector, of_factors: Vector, count: Vector) -> Vector:
    """The logarithm of a line's factor, from the sums of those of its entries and their factors."""
    return np.asarray(-(of_entries + of_factors) / count)


def _geometric_scaling(rows: Sparse, across: Across) -> Vector:
    """Curtis and Reid's column factors, which bring the entries towards 1 in their logarithms."""
    pattern = with_values(rows, np.ones(rows.nnz))
    logs = with_values(rows, _log_size(rows.data))
    per_row, per_column = map(np.ones, rows.shape)
    in_row = np.maximum(across.completed(product(pattern, per_column)), 1)
    row_sums = across.completed(product(logs, per_column))
    in_column, column_sums = side_by_side(
        lambda: np.maximum(transposed(pattern) @ per_row, 1), lambda: transposed(logs) @ per_row
    )
    columns = np.zeros(len(per_column))
    for done in range(MOST_PASSES):
        row_logs = _balancing(row_sums, across.completed(product(pattern, columns)), in_row)
        previous = columns
        columns = _balancing(column_sums, product(transposed(pattern), row_logs), in_column)
        if done + 1 >= PASSES and across.magnitude(columns - previous) < SETTLED:
            break
    return np.exp(columns)


class Units:
    """A unit for each variable. They fit together only within each connected part of the game.

    On ranks, the whole game counts as one part.
    """

    def __init__(self, matrix: NewtonMatrix, across: Across) -> None:
        (n, first, _), self._across = matrix.shape, across
        is_coupled = across.any(matrix.S.indices != entry_rows(matrix.S))
        blocks = [matrix.G, matrix.B] + [matrix.S] * is_coupled
        rows = stack_rows(blocks, n)
        rows, self.values = keep_entries(rows, np.abs(rows.data) > LEAST), np.ones(n)
        sizes = (np.abs(block.data) for block in blocks)
        if not all(across.max(entries) <= across.min(entries) for entries in sizes):
            common = np.append(matrix.across.common, first + matrix.across_aggregates.common)
            self.values = _geometric_scaling(rows, across.sharing(common))
        self._part = column_components(rows) * (not across.is_split)
        self._is_whole = across.all(self._part == 0)

    def largest(self, sizes: Vector) -> Vector:
        """For each variable, the largest size in its part, converted to its own unit."""
        if self._is_whole:
            return np.asarray(self.values * self._across.max(sizes / self.values))
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, self._part, sizes / self.values)
        return np.asarray(self.values * largest[self._part])

    def typical(self, sizes: Vector) -> Vector:
        """Likewise the median of the positive sizes; NaN in a part without any."""
        is_known = sizes > 0
        ratios, part = (sizes / self.values)[is_known], self._part[is_known]
        if self._is_whole:
            return np.asarray(self.values * self._across.median(ratios, np.nan))
        counts = np.bincount(part, minlength=len(sizes))
        middles = np.where(counts > 0, np.cumsum(counts) - counts + (counts - 1) // 2, -1)
        ordered = np.append(ratios[np.lexsort((ratios, part))], np.nan)
        return np.asarray(self.values * ordered[middles][self._part])
