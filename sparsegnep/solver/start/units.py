"""Units in which all variables can be compared, whichever the user has chosen."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.own_hessian import own_curvature
from sparsegnep.problem.patterns import (
    column_components,
    column_maxima,
    entry_rows,
    keep_entries,
    stack_rows,
    transposed,
    with_values,
)
from sparsegnep.ranks.across import Across
from sparsegnep.solver.point import Point

PASSES, MOST_PASSES = 8, 100  # of geometric scaling, which moves one link along a chain in each
SETTLED = 0.2  # a change in the logarithms that a power of two would round away


def _geometric_scaling(rows: Sparse, across: Across) -> Vector:
    """Curtis and Reid's column factors, which bring the entries towards 1 in their logarithms."""
    pattern = with_values(rows, np.ones(rows.nnz))
    logs = with_values(rows, np.log(np.abs(rows.data)))
    per_row, per_column = map(np.ones, rows.shape)
    in_row = np.maximum(across.completed(pattern @ per_column), 1)
    in_column = np.maximum(transposed(pattern) @ per_row, 1)
    row_sums, column_sums = across.completed(logs @ per_column), transposed(logs) @ per_row
    columns = np.zeros(len(per_column))
    for done in range(MOST_PASSES):
        row_logs = -(row_sums + across.completed(pattern @ columns)) / in_row
        previous, columns = columns, -(column_sums + transposed(pattern) @ row_logs) / in_column
        if done + 1 >= PASSES and across.magnitude(columns - previous) < SETTLED:
            break
    return np.exp(columns)


def _medians(labels: Vector, values: Vector, across: Across) -> Vector:
    """For each entry, the lower median of the positive values with its label, or NaN."""
    is_known = (values > 0) & np.isfinite(values)
    if across.is_split or across.all(labels == 0):
        return np.full(len(labels), across.median(values[is_known], np.nan))
    counts = np.bincount(labels[is_known], minlength=len(labels))
    ordered = np.append(values[is_known][np.lexsort((values[is_known], labels[is_known]))], np.nan)
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    return np.asarray(ordered[np.where(counts > 0, middles, -1)][labels])


def column_units(point: Point, matrix: NewtonMatrix) -> Vector:
    """Slopes give the ratios within each connected part of the game, and constants its level."""
    problem, (n, first, count), across = point.problem, matrix.shape, point.problem.across
    is_coupled = across.any(matrix.S.indices != entry_rows(matrix.S))
    blocks = [matrix.G, matrix.B] + [matrix.S] * is_coupled
    rows = stack_rows(blocks, n)
    rows, units = keep_entries(rows, rows.data != 0), np.ones(n)
    sizes = (np.abs(block.data) for block in blocks)
    if not all(across.max(entries) <= across.min(entries) for entries in sizes):
        common = np.append(matrix.across.common, first + np.arange(count))
        units = _geometric_scaling(rows, across.sharing(common))
    # The way to a variable's own minimum, or else to the nearest limit of its rows, or to 0.
    terms = problem.row_terms(point.derivatives, units)
    stiffness = own_curvature(matrix.S, matrix.U, matrix.B)
    level = np.abs(point.gradient) / stiffness / units
    for other in (1 / column_maxima(matrix.G, terms / np.abs(point.rows), 0), np.abs(point.x) / units):
        level = np.where((level > 0) & np.isfinite(level), level, other)
    part = column_components(rows)
    known = units * _medians(part, level, across)
    if across.any(np.isnan(known)):  # such parts may still follow the others' totals
        totals = across.total(product(matrix.B, np.nan_to_num(known), absolute=True))
        level = product(matrix.U, totals, absolute=True) / stiffness / units
        known = np.where(np.isnan(known), units * _medians(part, level, across), known)
    return np.where(np.isnan(known), units, known)
