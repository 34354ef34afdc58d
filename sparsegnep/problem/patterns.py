"""Sparse arrays seen as a fixed pattern with changing values."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.components import joined_columns
from sparsegnep.kernels.entries import (
    largest_terms,
    line_numbers,
    mirrored_products,
    scaled_entries,
)
from sparsegnep.kernels.lookups import indexed, keys_of, marked, searched
from sparsegnep.kernels.workers import CHUNK, is_game_large
from sparsegnep.ranks.across import Across

LARGEST_MARK = 2**40  # of a column, so that sums of marks tell sets of columns apart


def read_only(vector: Vector) -> Vector:
    """A view for callbacks, which must not change an iterate."""
    view = vector.view()
    view.flags.writeable = False
    return view


def compact(matrix: Sparse) -> Sparse:
    """Switch a CSR or CSC array to 32-bit indices where they fit; they halve the traffic."""
    if matrix.indices.dtype != np.int32 and max(*matrix.shape, matrix.nnz) <= np.iinfo("i4").max:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def stack_rows(blocks: Sequence[Sparse], columns: int) -> Sparse:
    """Stack CSR blocks; a single one is not copied."""
    blocks = [block for block in blocks if block.shape[0]]
    if len(blocks) < 2:
        return blocks[0] if blocks else sparse.csr_array((0, columns))
    return sparse.vstack(blocks, format="csr")


def widened(matrix: Sparse, columns: int) -> Sparse:
    """A CSR array with empty columns added, up to so many."""
    parts = matrix.data, matrix.indices, matrix.indptr
    return sparse.csr_array(parts, (matrix.shape[0], columns))


def entry_rows(matrix: Sparse) -> Vector:
    """The row of each stored entry of a CSR array (for CSC: the column)."""
    starts = matrix.indptr
    if is_game_large() and starts[-1] > CHUNK:
        return line_numbers(starts, matrix.indices.dtype)
    return np.arange(len(starts) - 1, dtype=matrix.indices.dtype).repeat(starts[1:] - starts[:-1])


def with_values(matrix: Sparse, values: Vector) -> Sparse:
    """The same pattern, shared and unchecked, holding other values."""
    result = object.__new__(type(matrix))
    vars(result).update(vars(matrix), data=values)
    return result


def transposed(matrix: Sparse) -> Sparse:
    """CSR as CSC, or the reverse, without the checks that make `.T` slow."""
    result = object.__new__(sparse.csc_array if matrix.format == "csr" else sparse.csr_array)
    vars(result).update(vars(matrix), _shape=matrix.shape[::-1])
    return result


def row_range(matrix: Sparse, rows: slice) -> Sparse:
    """Consecutive rows of a CSR array, which share its entries."""
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    part = object.__new__(sparse.csr_array)  # SciPy's checks would copy the entries
    vars(part).update(
        vars(matrix),
        data=matrix.data[entries],
        indices=matrix.indices[entries],
        indptr=starts - starts[0],
        _shape=(len(starts) - 1, matrix.shape[1]),
    )
    return part


def magnitudes(matrix: Sparse) -> Sparse:
    """Absolute values, with no copy of the pattern, nor of values that have no sign."""
    signed = not matrix.data.min(initial=0) >= 0
    return with_values(matrix, np.abs(matrix.data) if signed else matrix.data)


def squares(matrix: Sparse) -> Sparse:
    """Squared values, without a copy of the pattern."""
    return with_values(matrix, matrix.data**2)


def scaled(matrix: Sparse, rows: Vector | None = None, columns: Vector | None = None) -> Sparse:
    """diag(rows) @ matrix @ diag(columns) for CSR; unlike SciPy's product it keeps zeros."""
    if is_game_large() and matrix.data.dtype == float:
        return with_values(matrix, scaled_entries(matrix, rows, columns))
    values = matrix.data
    if rows is not None:
        values = values * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        values = values * columns[matrix.indices]
    return with_values(matrix, values)


def times_mirrored(matrix: Sparse, other: Sparse) -> Sparse:
    """A CSR or CSC array times the transpose of another, entry by entry."""
    if is_game_large() and matrix.format == other.format and other.has_canonical_format:
        return with_values(matrix, mirrored_products(matrix, other))
    return matrix.multiply(transposed(other))


def keep_entries(matrix: Sparse, keep: Vector) -> Sparse:
    """The CSR array of the entries marked in `keep`."""
    if keep.all():
        return matrix
    kept = marked(keep)
    indptr = searched(kept, matrix.indptr).astype(matrix.indptr.dtype)
    entries = indexed(matrix.data, kept), indexed(matrix.indices, kept)
    return sparse.csr_array((*entries, indptr), shape=matrix.shape)


def diagonal_matrix(values: Vector) -> Sparse:
    """A CSR diagonal that stores its zeros too."""
    size = len(values)
    steps = np.arange(size + 1, dtype=np.int32)
    return sparse.csr_array((values, steps[:-1], steps), shape=(size, size))


def row_reduce(operation: np.ufunc, matrix: Sparse, values: Vector, empty: float) -> Vector:
    """Reduce per-entry `values` over each row of a CSR array."""
    filled = np.diff(matrix.indptr) > 0
    result = np.full(len(filled), empty, dtype=values.dtype)
    if values.size:
        result[filled] = operation.reduceat(values, matrix.indptr[:-1][filled])
    return result


def column_maxima(
    matrix: Sparse, of_rows: Vector, power: int, below: Vector | float = np.inf
) -> Vector:
    """For each column, the largest `of_rows[row]` · |entry| ** `power`, for a power of 1, 0 or -1.

    Only nonzero entries count, and only products `below` the column's ceiling. The least is 0.
    """
    if is_game_large():
        return largest_terms(matrix, of_rows, power, below)
    maxima, sizes = np.zeros(matrix.shape[1]), np.abs(matrix.data)
    if sizes.size:
        places, lengths = matrix.indices.astype(np.intp), np.diff(matrix.indptr)
        if matrix.format == "csr":
            values, columns = of_rows.repeat(lengths), places
        else:
            values, columns = of_rows.take(places), np.arange(len(maxima)).repeat(lengths)
        values = values * sizes if power > 0 else values / sizes if power else values * (sizes > 0)
        values[~(values < (np.take(below, columns) if np.ndim(below) else below))] = 0.0
        np.maximum.at(maxima, columns, values)
    return maxima


def column_components(rows: Sparse, links: Sparse = None) -> Vector:
    """Labels the sets of columns that share rows, or that a square array `links` joins."""
    n = rows.shape[1]
    if not rows.nnz and links is None:
        return np.arange(n, dtype=np.int32)
    if is_game_large():
        return joined_columns(rows, links)
    graph = stack_rows([sparse.csr_array((n, n)) if links is None else links, rows], n)
    size = graph.shape[0]
    graph = sparse.csr_array((np.ones(graph.nnz), graph.indices, graph.indptr), (size, size))
    return np.asarray(csgraph.connected_components(graph, connection="weak")[1][:n])


def signatures(lines: Sparse, across: Across) -> Vector:
    """Equal for rows of one pattern, unless only one is common, and for others all but never."""
    marks = np.random.default_rng(0).integers(1, LARGEST_MARK, lines.shape[1])
    sums = across.completed(with_values(lines, np.ones(lines.nnz)) @ marks)
    return np.where(across.is_common(len(sums)), -1 - sums, sums)


def same_pattern(first: Sparse, second: Sparse) -> bool:
    """Whether two canonical arrays of one format store the same positions."""
    if first.indices is second.indices and first.indptr is second.indptr:
        return True
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    )


def same_arrays(known: tuple[Vector, ...], values: tuple[Vector, ...]) -> bool:
    """Whether a matrix still holds the very arrays that were taken from it."""
    return bool(known) and all(a is b or not b.size for a, b in zip(known, values, strict=True))


def _keys(matrix: Sparse) -> Vector:
    return keys_of(entry_rows(matrix), matrix.indices, max(matrix.shape))


class GrowingPattern:
    """Puts each matrix on the union of the patterns so far.

    Callbacks and SciPy's products drop entries that happen to be zero, while a
    refactorisation is only right on the pattern that was analysed.
    """

    def __init__(self) -> None:
        self.pattern: Sparse = None
        self.version = 0

    def fit(self, matrix: Sparse) -> Sparse:
        """Return the canonical `matrix` on the union; `version` rises if that grew."""
        if self.pattern is None:
            self.pattern = with_values(matrix, np.broadcast_to(1.0, matrix.nnz))
            self.version += 1
        if same_pattern(matrix, self.pattern):
            return with_values(self.pattern, matrix.data)
        union = with_values(self.pattern, np.ones(self.pattern.nnz)) + with_values(
            matrix, np.ones(matrix.nnz)
        )
        if union.nnz > self.pattern.nnz:
            union.sort_indices()
            self.pattern = union
            self.version += 1
        values = np.zeros(self.pattern.nnz)
        values[np.searchsorted(_keys(self.pattern), _keys(matrix))] = matrix.data
        return with_values(self.pattern, values)
