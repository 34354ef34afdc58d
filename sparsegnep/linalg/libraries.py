"""Factorisation libraries behind one interface."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import qdldl
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import entry_rows, row_reduce, with_values

PIVOT_THRESHOLD = 0.1  # the usual compromise between growth and fill


class Singular(ArithmeticError):
    """A factorisation met a pivot that it cannot use."""


class Backend(Protocol):
    """Factors canonical CSC matrices that all have the pattern of the first."""

    name: str

    def factor(self, matrix: Sparse) -> None: ...

    def solve(self, rhs: Vector) -> Vector: ...


class Outer(NamedTuple):
    """Unknowns that a factorisation does not eliminate, and what gets their Schur complement."""

    unknowns: Vector  # ascending
    solver: Backend


class Qdldl:
    """LDLᵀ of a quasi-definite matrix, given its upper triangle. Releases the GIL."""

    name = "qdldl"

    def __init__(self) -> None:
        self._solver: Any = None

    def factor(self, matrix: Sparse) -> None:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(matrix, upper=True)
                return
            self._solver.update(matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise Singular(str(error)) from error
        # At a zero pivot `update` stops in silence, and keeps the rest of the last factor.
        if not self.pivots().all():
            raise Singular("a pivot is zero")

    def solve(self, rhs: Vector) -> Vector:
        return np.asarray(self._solver.solve(rhs))

    def pivots(self) -> Vector:
        """D, in the order of the matrix's rows."""
        _, diagonal, order = self._solver.factors()
        pivots = np.empty(len(order))
        pivots[order] = diagonal
        return pivots


def _equilibrated(matrix: Sparse) -> tuple[Sparse, Vector, Vector]:
    """Scale rows and columns towards a largest entry of 1; pivoting compares magnitudes."""
    size, columns = matrix.shape[0], entry_rows(matrix)
    row_scale, column_scale, values = np.ones(size), np.ones(size), np.abs(matrix.data)
    for _ in range(2):
        row_max = np.zeros(size)
        np.maximum.at(row_max, matrix.indices, values)
        column_max = row_reduce(np.maximum, matrix, values, 0.0)
        row_scale /= np.sqrt(np.where(row_max > 0, row_max, 1))
        column_scale /= np.sqrt(np.where(column_max > 0, column_max, 1))
        scaled = matrix.data * row_scale[matrix.indices] * column_scale[columns]
        values = np.abs(scaled)
    return with_values(matrix, scaled), row_scale, column_scale


class SuperLU:
    """Sparse LU, on the diagonal unless told to `pivot`. The first ordering is kept."""

    name = "superlu"

    def __init__(self, pivot: bool) -> None:
        self._pivot = pivot
        self._reordered: Sparse = None
        self._lu: Any = None

    def factor(self, matrix: Sparse) -> None:
        matrix, self._row_scale, self._column_scale = _equilibrated(matrix)
        self._lu = None
        if self._reordered is None:
            first = self._run(matrix, "COLAMD" if self._pivot else "MMD_AT_PLUS_A")
            self._order = np.argsort(first.perm_c)
            del first
            numbered = with_values(matrix, np.arange(1, matrix.nnz + 1))
            self._reordered = numbered[self._order][:, self._order]
            self._reordered.sort_indices()
        # Even the first matrix goes this way, so that a resumed solve rounds alike.
        values = matrix.data[self._reordered.data - 1]
        self._lu = self._run(with_values(self._reordered, values), "NATURAL")

    def _run(self, matrix: Sparse, ordering: str) -> Any:
        try:
            return splu(
                matrix,
                permc_spec=ordering,
                diag_pivot_thresh=PIVOT_THRESHOLD if self._pivot else 0.0,
                options={"SymmetricMode": not self._pivot},
            )
        except (RuntimeError, SystemError) as error:
            # Only its text tells a zero pivot from a failed allocation or a 32-bit overflow.
            if "singular" in str(error):
                raise Singular(str(error)) from error
            raise MemoryError(f"SuperLU: {error}") from error

    def solve(self, rhs: Vector) -> Vector:
        solution = np.empty(len(rhs))
        solution[self._order] = self._lu.solve((rhs * self._row_scale)[self._order])
        return solution * self._column_scale

    def solve_many(self, columns: Vector, transposed: bool) -> Vector:
        """For each column, with the matrix or with its transpose."""
        first, last = (self._row_scale, self._column_scale)[:: -1 if transposed else 1]
        rhs, solution = (columns * first[:, None])[self._order], np.empty(columns.shape)
        solution[self._order] = self._lu.solve(rhs, "T" if transposed else "N")
        return np.asarray(solution * last[:, None])


class Lapack:
    """Dense LU with pivoting, for matrices that are tiny or full anyway."""

    name = "lapack"

    def factor(self, matrix: Sparse) -> None:
        if not matrix.shape[0]:
            return
        matrix, self._row_scale, self._column_scale = _equilibrated(matrix)
        self._lu, self._pivots, info = lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)
        if info:
            raise Singular("a pivot is zero")

    def solve(self, rhs: Vector) -> Vector:
        if not len(rhs):
            return rhs
        solution, _ = lapack.dgetrs(self._lu, self._pivots, rhs * self._row_scale)
        return np.asarray(solution * self._column_scale)
