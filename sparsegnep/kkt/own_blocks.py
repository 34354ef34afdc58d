"""K: the players' own blocks of curvature, bounds and private rows.

[ S + diag(barrier)   Aᵀ           ] [ dx ]   [ top    ]
[ A                   -diag(slack) ] [ dv ] = [ bottom ]
"""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import multiplied
from sparsegnep.kkt.augmented import Augmented
from sparsegnep.kkt.condensation import LEAF_ROWS
from sparsegnep.kkt.form import Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.triple_product import REDUNDANT_PIVOT, TripleProduct, normal_matrix
from sparsegnep.problem.patterns import transposed


def suits_normal_equations(A: Sparse) -> bool:
    """Whether no variable is in so many rows that A Θ Aᵀ is much denser than A."""
    lengths = np.bincount(A.indices).astype(float)
    return bool(lengths @ lengths <= 0.5 * LEAF_ROWS * A.nnz)


class DiagonalBlocks:
    """For diagonal S: factors A Θ Aᵀ + diag(slack), where 1 / Θ are the `pivots` S + barrier.

    If `careful`, solves are refined once where the smallest terms of that sum are lost to
    rounding. Active coupling rows need their digits.
    """

    def __init__(self, context: Context, careful: bool) -> None:
        self._factorization = Factorization("definite", context)
        self._A: Sparse = None
        self._careful = careful

    def factor(self, A: Sparse, pivots: Vector, slack: Vector) -> None:
        self._theta, self._slack = 1 / pivots, slack
        self._refines = self._careful and REDUNDANT_PIVOT * pivots.max() > pivots.min()
        self._has_rows = bool(A.shape[0])
        if not self._has_rows:
            return
        if A is not self._A:
            self._At = transposed(A).tocsr()
            if self._A is None:
                self._product = TripleProduct(A, self._At, lower=True)
            self._A = A
        self._factorization.factor(normal_matrix(self._product(A, self._theta, self._At), slack))

    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]:
        dx = multiplied(self._theta, top)
        if not self._has_rows:
            return dx, dx[:0]
        rhs = self._A @ dx
        dv = self._factorization.solve(rhs if bottom is None else rhs - bottom)
        force = self._At @ dv
        force *= self._theta
        dx -= force
        if self._refines:
            rhs = self._A @ dx - self._slack * dv
            more = self._factorization.solve(rhs if bottom is None else rhs - bottom)
            dx -= self._theta * (self._At @ more)
            dv += more
        return dx, dv


class GeneralBlocks:
    """For any S: factors the blocks as one sparse matrix, so small ones cost no loop."""

    def __init__(self, method: Method, context: Context) -> None:
        self._method, self._context = method, context
        self._augmented: Augmented | None = None

    def factor(self, S: Sparse, A: Sparse, barrier: Vector, slack: Vector) -> None:
        (rows, n), none = A.shape, sparse.csr_array
        matrix = NewtonMatrix(S, none((n, 0)), none((0, n)), A, none((rows, 0)), A, barrier, slack)
        if self._augmented is None:
            foldable = np.zeros(rows, dtype=bool)
            self._augmented = Augmented(matrix, foldable, self._context, self._method)
        self._augmented.factor(matrix, barrier)
        self._zeros = np.zeros(rows)

    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]:
        assert self._augmented is not None
        rhs = np.concatenate([top, self._zeros if bottom is None else bottom])
        solution = self._augmented.solve(rhs, 0.0)
        return solution[: len(top)], solution[len(top) :]
