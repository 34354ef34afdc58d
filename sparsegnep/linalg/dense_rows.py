"""A back end for matrices with a few dense rows, wrapped around an ordinary one."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import moved
from sparsegnep.kernels.products import product
from sparsegnep.linalg.libraries import Backend, Lapack
from sparsegnep.problem.patterns import compact, same_pattern, with_values


class Border:
    """A few dense rows and columns beside a factored matrix, in a small Schur complement.

    That goes to the `outer` solver, by default dense LU.
    """

    STORED_COLUMNS = 4  # beyond this a second solve is cheaper in memory

    def __init__(
        self,
        inner: Backend,
        beside: Sparse,
        below: Sparse,
        corner: Sparse,
        outer: Backend | None = None,
    ) -> None:
        self._inner, self._beside, self._below = inner, beside.tocsc(), below
        dense, size = corner.toarray(), corner.shape[0]
        self._solved: list[Vector] = []
        is_stored = size <= self.STORED_COLUMNS
        for column in np.flatnonzero(np.diff(self._beside.indptr) + is_stored).tolist():
            solved = inner.solve(product(self._beside, np.eye(1, size, column)[0]))
            dense[:, column] -= product(below, solved)
            if is_stored:
                self._solved.append(solved)
        self._corner = outer or Lapack()
        self._corner.factor(self._with_stored_zeros(dense, corner.tocoo()))

    def _with_stored_zeros(self, complement: Vector, corner: Sparse) -> Sparse:
        """On a pattern that does not change when entries happen to cancel."""
        rows, columns = np.diff(self._below.tocsr().indptr), np.diff(self._beside.indptr)
        has_terms = np.outer(rows > 0, columns > 0)
        has_terms[corner.coords] = True
        return sparse.csc_array((complement[has_terms], has_terms.nonzero()), complement.shape)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """The inner unknowns, and those of the border."""
        rest = self._inner.solve(top)
        border = self._corner.solve(bottom - product(self._below, rest))
        for weight, solved in zip(border, self._solved, strict=False):
            moved(rest, -weight, solved, out=(rest,))
        if not self._solved:
            rest -= self._inner.solve(product(self._beside, border))
        return rest, border


class Bordered:
    """Keeps the marked rows and columns of a matrix out of `inner`, and leaves them to `outer`."""

    def __init__(self, inner: Backend, border: Vector, outer: Backend | None = None) -> None:
        self._inner, self._outer = inner, outer
        self._rest, self._dense = np.flatnonzero(~border), np.flatnonzero(border)
        self._split: tuple[Sparse, list[Sparse]] | None = None  # where each block's entries are
        self.name = inner.name

    def factor(self, matrix: Sparse) -> None:
        if self._split is None or not same_pattern(matrix, self._split[0]):
            numbered = with_values(matrix, np.arange(matrix.nnz))
            sides = self._rest, self._dense
            self._split = numbered, [compact(numbered[:, j][i]) for i in sides for j in sides]
        inner, beside, below, corner = (
            with_values(part, matrix.data.take(part.data)) for part in self._split[1]
        )
        self._inner.factor(inner)
        self.name = self._inner.name
        self._border = Border(self._inner, beside, below, corner, self._outer)

    def solve(self, rhs: Vector) -> Vector:
        solution, rest, dense = np.empty(len(rhs)), self._rest, self._dense
        solution[rest], solution[dense] = self._border.solve(rhs[rest], rhs[dense])
        return solution
