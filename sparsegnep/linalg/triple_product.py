"""Products L Θ R with a changing diagonal Θ, whose pattern is found only once."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.matrix_products import MatrixProduct
from sparsegnep.kernels.workers import is_game_large
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.patterns import compact, entry_rows, same_arrays, transposed, with_values

REDUNDANT_PIVOT = 2e-15  # of a diagonal: a redundant row leaves a pivot of pure rounding error


class _StoredTerms:
    """MatrixProduct for small games: a matrix maps Θ to the entries, so SciPy's product does."""

    def __init__(self, left: Sparse, right: Sparse, lower: bool) -> None:
        counts = np.diff(right.indptr)[left.indices]
        first = np.repeat(np.arange(left.nnz), counts)
        skipped = right.indptr[left.indices] - (np.cumsum(counts) - counts)
        second = np.arange(len(first)) + skipped[first]
        rows, columns = entry_rows(left)[first], right.indices[second]
        kept = columns <= rows if lower else slice(None)
        first, second, diagonal = first[kept], second[kept], np.arange(left.shape[0] * lower)
        shape = left.shape[0], right.shape[1]
        assembly = Assembly([rows[kept], diagonal], [columns[kept], diagonal], shape, by_rows=True)
        self.pattern, entry = assembly.pattern, assembly.positions[: len(first)]
        places = np.arange(len(first)), (entry, left.indices[first])
        self._terms = compact(sparse.csr_array(places, (self.pattern.nnz, left.shape[1])))
        self._first, self._second = first[self._terms.data], second[self._terms.data]
        self._read: tuple[Vector, ...] = ()

    def __call__(self, left: Sparse, middle: Vector, right: Sparse) -> Vector:
        if not same_arrays(self._read, (left.data, right.data)):
            self._read = left.data, right.data
            self._terms.data = left.data[self._first] * right.data[self._second]
        return np.asarray(self._terms @ middle)


class TripleProduct:
    """For CSR arrays with these patterns. With `lower`, the lower triangle and a full diagonal."""

    def __init__(self, left: Sparse, right: Sparse, *, lower: bool = False) -> None:
        kind = MatrixProduct if is_game_large() else _StoredTerms
        self._entries = kind(left, right, lower=lower)
        self.pattern: Sparse = self._entries.pattern

    def __call__(self, left: Sparse, middle: Vector, right: Sparse) -> Sparse:
        return with_values(self.pattern, self._entries(left, middle, right))


def normal_matrix(lower: Sparse, added: Vector) -> Sparse:
    """The CSC upper triangle of A Θ Aᵀ + diag(added), safe to factor if rows are redundant.

    It takes over the values of `lower`, a TripleProduct's.
    """
    diagonal = lower.indptr[1:] - 1
    lower.data[diagonal] = lower.data[diagonal] * (1 + REDUNDANT_PIVOT) + added
    return transposed(lower)
