"""Products A Θ Aᵀ with a fixed A and changing diagonals Θ."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.matrix_products import MatrixProduct
from sparsegnep.kernels.workers import is_game_large
from sparsegnep.newton.matrix import REDUNDANT_PIVOT
from sparsegnep.problem.patterns import compact, entry_rows, keep_entries, transposed, with_values


class _StoredTerms:
    """Holds the matrix that maps Θ to the entries, so that SciPy's product with a vector does."""

    def __init__(self, columns: Sparse) -> None:
        size = columns.shape[1]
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
        self._terms = compact(sparse.csr_array((products, places), (len(keys), columns.shape[0])))

    def __call__(self, theta: Vector) -> Vector:
        return np.asarray(self._terms @ theta)


class Gram:
    """Gives the entries of the upper triangle, whose `pattern` is CSC, for a CSR array A."""

    def __init__(self, A: Sparse, counted: Vector | None = None) -> None:
        """Only the `counted` columns of A take part, by default all."""
        self._counted = None if counted is None or counted.all() else counted
        self._product: MatrixProduct | None = None
        self.take(A)
        self._diagonal = self.pattern.indptr[1:] - 1

    def take(self, A: Sparse) -> None:
        """Other values on the same pattern."""
        if self._counted is not None:
            A = keep_entries(A, self._counted[A.indices])
        columns = transposed(A).tocsr()
        self._entries: Callable[[Vector], Vector]
        if is_game_large():
            self._product = self._product or MatrixProduct(A, columns, lower=True)
            self.pattern: Sparse = transposed(self._product.pattern)
            self._entries = partial(self._product, A, right=columns)
        else:
            self._entries = terms = _StoredTerms(columns)
            self.pattern = terms.pattern

    def __call__(self, theta: Vector) -> Vector:
        return self._entries(theta)

    def with_diagonal(self, theta: Vector, added: Vector) -> Sparse:
        """The upper triangle of A Θ Aᵀ + diag(added), safe to factor if rows are redundant."""
        values, diagonal = self(theta), self._diagonal
        values[diagonal] = values[diagonal] * (1 + REDUNDANT_PIVOT) + added
        return with_values(self.pattern, values)
