"""The unknowns that all ranks have in common, once each has eliminated its own."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.linalg.analysis import Context, Kind
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.triple_product import REDUNDANT_PIVOT
from sparsegnep.problem.patterns import GrowingPattern, diagonal_matrix, with_values
from sparsegnep.ranks.across import Across, Later


class SparseSum:
    """Adds up the ranks' square sparse arrays, on the union of their patterns and the diagonal.

    The patterns travel only when that grows.
    """

    def __init__(self, across: Across) -> None:
        self._across, self._union = across, GrowingPattern()
        self._version = self._entries = 0

    def __call__(self, terms: Sparse) -> Sparse:
        across, union = self._across, self._union
        if not across.is_split:
            return terms
        terms.sort_indices()
        fitted = union.fit(terms)
        has_grown = union.version != self._version
        any_has_grown = across.max_later(np.array(has_grown))
        values = across.total(np.zeros(self._entries) if has_grown else fitted.data)
        if any_has_grown():
            for pattern in across.gathered(with_values(fitted, np.ones(fitted.nnz, dtype=bool))):
                union.fit(pattern)
            union.fit(diagonal_matrix(np.ones(terms.shape[0])).asformat(terms.format))
            fitted = union.fit(terms)
            self._version, self._entries = union.version, fitted.nnz
            values = across.total(fitted.data)
        return with_values(fitted, values)


class Interface:
    """Factors the sum of the ranks' Schur complements and a `diagonal`. Every rank does so."""

    diagonal: Later[Vector]

    def __init__(self, kind: Kind, context: Context, across: Across) -> None:
        self._across, self._add_up = across, SparseSum(across)
        if kind == "quasidefinite" and context.backend == "auto":  # dense LU takes far longer
            context = replace(context, backend="supernodal")
        self._factorization = Factorization(kind, context)
        self.name = ""

    def factor(self, matrix: Sparse) -> None:
        """`matrix` is this rank's complement, in CSC; of a symmetric one, the upper triangle."""
        total = self._add_up(matrix)
        total.setdiag((1 + REDUNDANT_PIVOT) * total.diagonal() + self.diagonal())
        self._factorization.factor(total)
        self.name = self._factorization.name

    def solve(self, rhs: Vector) -> Vector:
        """For the sum of the ranks' right-hand sides."""
        return self._factorization.solve(self._across.total(rhs))
