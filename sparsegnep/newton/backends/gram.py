"""Products A Θ Aᵀ with a fixed A and changing diagonals Θ."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.matrix import REDUNDANT_PIVOT
from sparsegnep.problem.patterns import compact, entry_rows, with_values


class Gram:
    """Holds the matrix that maps Θ to the entries of the upper triangle, `pattern` (CSC)."""

    def __init__(self, At: Sparse) -> None:
        columns, size = At.tocsr(), At.shape[1]
        variable = entry_rows(columns)
        later = columns.indptr[1:][variable] - np.arange(columns.nnz)
        first = np.repeat(np.arange(columns.nnz), later)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
        keys = columns.indices[second].astype(np.int64) * size + columns.indices[first]
        keys, entry = np.unique(np.append(keys, np.arange(size) * (size + 1)), return_inverse=True)
        indptr = np.searchsorted(keys, np.arange(size + 1) * size)
        self.pattern = compact(sparse.csc_array((keys * 0.0, keys % size, indptr), (size, size)))
        products = columns.data[first] * columns.data[second]
        if np.array_equal(products, products.astype(np.int8)):  # as in any network
            products = products.astype(np.int8)
        places = entry[: len(first)], variable[first]
        self._terms = compact(sparse.csr_array((products, places), (len(keys), At.shape[0])))

    def __call__(self, theta: Vector) -> Vector:
        return np.asarray(self._terms @ theta)

    def with_diagonal(self, theta: Vector, added: Vector) -> Sparse:
        """The upper triangle of A Θ Aᵀ + diag(added), safe to factor if rows are redundant."""
        values, diagonal = self(theta), self.pattern.indptr[1:] - 1
        values[diagonal] = values[diagonal] * (1 + REDUNDANT_PIVOT) + added
        return with_values(self.pattern, values)
