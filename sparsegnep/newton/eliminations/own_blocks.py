"""K: the players' own blocks of curvature, bounds and private rows."""

from typing import Protocol

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.backends.factorization import Context, Factorization, Kind
from sparsegnep.newton.backends.gram import Gram
from sparsegnep.newton.eliminations.augmented import Augmented
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.problem.patterns import transposed

WIDE = 1e15  # a spread of Θ at which A Θ Aᵀ loses the digits that active coupling rows need
ROWS_PER_VARIABLE = 8  # from which A Θ Aᵀ is much denser than A


class OwnBlocks(Protocol):
    """Solves [[S + diag(barrier), Aᵀ], [A, -diag(slack)]] (dx, dv) = (top, bottom)."""

    def factor(self, S: Sparse, A: Sparse, barrier: Vector, slack: Vector) -> None: ...

    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]: ...


def suits_normal_equations(A: Sparse) -> bool:
    """Whether no variable is in so many rows that A Θ Aᵀ is much denser than A."""
    lengths = np.bincount(A.indices).astype(float)
    return bool(lengths @ lengths <= ROWS_PER_VARIABLE * A.nnz)


class DiagonalBlocks:
    """For diagonal S, which comes added to `barrier`: factors A Θ Aᵀ + diag(slack).

    If `careful`, solves are refined once where they would be too inexact.
    """

    def __init__(self, context: Context, largest_block: int, careful: bool) -> None:
        self._factorization = Factorization("definite", context, largest_block=largest_block)
        self._A: Sparse = None
        self._careful = careful

    def factor(self, S: Sparse, A: Sparse, barrier: Vector, slack: Vector) -> None:
        self._theta, self._slack = 1 / barrier, slack
        self._refines = self._careful and barrier.max() > WIDE * barrier.min()
        self._has_rows = bool(A.shape[0])
        if not self._has_rows:
            return
        if A is not self._A:
            self._A, self._At = A, transposed(A)
            self._gram = Gram(A)
        self._factorization.factor(self._gram.with_diagonal(self._theta, slack))

    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]:
        dx = self._theta * top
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

    def __init__(self, kind: Kind, context: Context) -> None:
        self._kind, self._context = kind, context
        self._augmented: Augmented | None = None

    def factor(
        self, S: Sparse, A: Sparse, barrier: Vector, slack: Vector, Et: Sparse = None
    ) -> None:
        """Etᵀ takes the place of Aᵀ, if it is given."""
        (rows, n), none, Et = A.shape, sparse.csr_array, A if Et is None else Et
        matrix = NewtonMatrix(S, none((n, 0)), none((0, n)), A, none((rows, 0)), Et, barrier, slack)
        self._augmented = self._augmented or Augmented(matrix, self._kind, self._context)
        self._augmented.factor(matrix, barrier)
        self._zeros = np.zeros(rows)

    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]:
        assert self._augmented is not None
        rhs = np.concatenate([top, self._zeros if bottom is None else bottom])
        solution = self._augmented.solve(rhs, 0.0)
        return solution[: len(top)], solution[len(top) :]
