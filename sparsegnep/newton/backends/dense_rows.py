"""Back ends for matrices with a few dense rows, each wrapped around an ordinary one."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.backends.fill import dense_threshold
from sparsegnep.newton.backends.gram import Gram
from sparsegnep.newton.backends.libraries import Backend, Lapack
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.patterns import compact, entry_rows, same_pattern, with_values

LEAF_NEIGHBOURS = 4  # eliminating such a row adds at most ten entries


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


def find_leaves(upper: Sparse) -> tuple[Vector, Vector]:
    """Marks short rows that meet a dense row but not each other, and the dense rows."""
    rows, columns, size = upper.indices, entry_rows(upper), upper.shape[0]
    rows, columns = rows[rows != columns], columns[rows != columns]
    degree = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    dense, leaves = degree > dense_threshold(size), np.zeros(size, dtype=bool)
    leaves[rows[dense[columns]]] = leaves[columns[dense[rows]]] = True
    leaves &= degree <= LEAF_NEIGHBOURS
    leaves[columns[leaves[rows]]] = False
    return leaves, dense


class Condensed:
    """LDLᵀ that eliminates the leaves itself, given an upper triangle with a full diagonal.

    AMD would take them first too, but qdldl then visits them once per dense row, in an
    order that misses the cache every time.
    """

    def __init__(self, inner: Backend, upper: Sparse, leaves: Vector, dense: Vector) -> None:
        self._inner, self.name, self._leaves = inner, inner.name, np.flatnonzero(leaves)
        # Numbered entries show where each part's values come from.
        numbered = with_values(upper, np.arange(1, upper.nnz + 1))
        numbered = numbered.maximum(numbered.T).tocsr()
        plain = np.flatnonzero(~leaves & ~dense)
        if plain.size:  # neighbours then lie close in memory
            plain = plain[csgraph.reverse_cuthill_mckee(numbered[plain][:, plain], True)]
        self._rest = rest = np.append(plain, np.flatnonzero(dense))
        self._corner = sparse.triu(numbered[rest][:, rest], format="coo")
        self._border = compact(numbered[self._leaves][:, rest])
        self._border.sort_indices()
        self._of_border = self._border.data - 1
        self._of_pivots = upper.indptr[1:][self._leaves] - 1
        self._gram: Gram | None = None
        self._assemble: Assembly | None = None

    def factor(self, matrix: Sparse) -> None:
        corner, border = self._corner, matrix.data.take(self._of_border)
        if self._gram is None or not np.array_equal(border, self._border.data):
            self._border = with_values(self._border, border)
            self._gram = Gram(self._border)
        fill = self._gram.pattern
        self._assemble = self._assemble or Assembly(
            [corner.row, fill.indices], [corner.col, entry_rows(fill)], (len(self._rest),) * 2
        )
        self._theta = 1 / matrix.data.take(self._of_pivots)
        terms = [matrix.data.take(corner.data - 1), self._gram(-self._theta)]
        self._inner.factor(self._assemble(terms))

    def solve(self, rhs: Vector) -> Vector:
        solution, alone = np.empty(len(rhs)), self._theta * rhs.take(self._leaves)
        rest = self._inner.solve(rhs.take(self._rest) - self._border.T @ alone)
        solution[self._rest] = rest
        solution[self._leaves] = alone - self._theta * (self._border @ rest)
        return solution
