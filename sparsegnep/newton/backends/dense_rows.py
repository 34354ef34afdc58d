"""A back end for matrices with a few dense rows, wrapped around an ordinary one."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.backends.libraries import Backend, Lapack
from sparsegnep.problem.patterns import compact, same_pattern, with_values


class Bordered:
    """Keeps a few dense rows and columns out of `inner`, in a small Schur complement."""

    STORED_COLUMNS = 4  # beyond this a second solve is cheaper in memory

    def __init__(self, inner: Backend, border: Vector) -> None:
        self._inner = inner
        self._rest, self._border = np.flatnonzero(~border), np.flatnonzero(border)
        self._corner = Lapack()
        self._split: tuple[Sparse, list[Sparse]] | None = None  # where each block's entries are
        self.name = inner.name

    def factor(self, matrix: Sparse) -> None:
        if self._split is None or not same_pattern(matrix, self._split[0]):
            numbered = with_values(matrix, np.arange(matrix.nnz))
            sides = self._rest, self._border
            self._split = numbered, [compact(numbered[:, j][i]) for i in sides for j in sides]
        inner, self._beside, self._below, corner = (
            with_values(part, matrix.data.take(part.data)) for part in self._split[1]
        )
        self._inner.factor(inner)
        corner = corner.toarray()
        self._solved: list[Vector] = []
        for column in range(len(self._border)):
            solved = self._inner.solve(self._beside[:, [column]].toarray().ravel())
            corner[:, column] -= self._below @ solved
            if len(self._border) <= self.STORED_COLUMNS:
                self._solved.append(solved)
        self._corner.factor(sparse.csc_array(corner))

    def solve(self, rhs: Vector) -> Vector:
        rest = self._inner.solve(rhs[self._rest])
        border = self._corner.solve(rhs[self._border] - self._below @ rest)
        for weight, solved in zip(border, self._solved, strict=False):
            rest -= weight * solved
        if not self._solved:
            rest -= self._inner.solve(self._beside @ border)
        solution = np.empty(len(rhs))
        solution[self._rest], solution[self._border] = rest, border
        return solution
