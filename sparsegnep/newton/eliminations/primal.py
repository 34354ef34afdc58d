"""The elimination onto x: JxF + E W⁻¹ Λ Jg, for games whose M would be dense."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.backends.dense_rows import Bordered
from sparsegnep.newton.backends.factorization import Context, Factorization, upper_symmetric_part
from sparsegnep.newton.backends.libraries import Backend
from sparsegnep.newton.eliminations.augmented import PRECONDITIONED_STEPS, REFINEMENTS
from sparsegnep.newton.krylov.iterations import HEADROOM, conjugate_gradients
from sparsegnep.newton.krylov.multigrid import Multigrid
from sparsegnep.newton.matrix import ASSEMBLY_BYTES, FullAssembly, NewtonMatrix
from sparsegnep.problem.patterns import compact, diagonal_matrix

LONG_ROW = 40  # entries; eliminating a longer row would leave a large dense block
BORDER_ROWS = 50  # each costs a solve per factorisation


def _row_lengths(matrix: NewtonMatrix) -> tuple[Vector, Vector]:
    """For each row and aggregate: its entries across, and down its column."""
    across = np.concatenate([np.diff(matrix.G.indptr), np.diff(matrix.B.indptr)])
    in_U = np.bincount(matrix.U.indices, minlength=matrix.shape[2])
    return across.astype(float), np.concatenate([np.diff(matrix.Et.indptr), in_U]).astype(float)


def border_rows(matrix: NewtonMatrix) -> Vector:
    """Marks the longest rows and aggregates, which stay beside the matrix on x."""
    across, down = _row_lengths(matrix)
    block = across * down
    block[matrix.shape[1] :] += across[matrix.shape[1] :] * np.bincount(
        matrix.Gy.indices, minlength=matrix.shape[2]
    )
    border = np.zeros(len(block), dtype=bool)
    border[np.argsort(-block, kind="stable")[:BORDER_ROWS]] = True
    return np.asarray(border & (block > LONG_ROW**2))


def added_entries(matrix: NewtonMatrix) -> float:
    """A bound on the entries that the eliminated rows add to S."""
    across, down = _row_lengths(matrix)
    return float((across * down)[~border_rows(matrix)].sum())


class _SymmetricPart:
    """Cholesky factor of a matrix's symmetric part."""

    def __init__(self, context: Context) -> None:
        self._factorization = Factorization("definite", context)
        self.solve = self._factorization.solve
        self.name = ""

    def factor(self, matrix: Sparse) -> None:
        self._factorization.factor(upper_symmetric_part(matrix))
        self.name = self._factorization.name


class Primal:
    """Solves by multigrid if `iterative`, by Cholesky on the `symmetric` part, or by LU."""

    iterations, exhausted = 0, False

    def __init__(
        self, matrix: NewtonMatrix, context: Context, *, iterative: bool, symmetric: bool
    ) -> None:
        context.resources.require_memory(ASSEMBLY_BYTES * added_entries(matrix), "the matrix on x")
        n, _, k = matrix.shape
        self._resources, self._assemble = context.resources, FullAssembly(matrix)
        kept = np.concatenate([np.ones(n, dtype=bool), border_rows(matrix)])
        self._kept, self._gone = np.flatnonzero(kept), np.flatnonzero(~kept)
        self._aggregates = np.zeros(k)
        self._iterative = iterative
        self.patience = PRECONDITIONED_STEPS if self._iterative else REFINEMENTS
        self._inner: Backend = (
            Multigrid()
            if self._iterative
            else _SymmetricPart(context)
            if symmetric
            else Factorization("general", context)
        )
        bordered = len(self._kept) > n
        self._solver = Bordered(self._inner, self._kept >= n) if bordered else self._inner
        self._use_cg = (
            self._iterative
            and not (bordered or k)
            and matrix.G is matrix.Et
            and not (matrix.S != matrix.S.T).nnz
        )

    @property
    def name(self) -> str:
        if self._iterative:
            return f"krylov, primal, {'cg' if self._use_cg else 'gmres'} with pyamg"
        return f"direct, primal, {self._inner.name}"

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        condensed = self._assemble(matrix)
        if self._gone.size:
            left, right = condensed[:, self._kept], condensed[:, self._gone]
            # The eliminated block is triangular with one level, so its inverse is explicit.
            block = right[self._gone]
            inverse = diagonal_matrix(1 / block.diagonal())
            self._inverse = inverse - inverse @ sparse.triu(block, 1) @ inverse
            self._beside, self._below = right[self._kept], left[self._gone]
            condensed = left[self._kept] - self._beside @ self._inverse @ self._below
            condensed = compact(condensed.tocsc())
        if isinstance(self._inner, Multigrid):
            unit = matrix.x_unit
            self._inner.x_unit = np.ones(matrix.shape[0]) if unit is None else unit
        self._solver.factor(condensed)
        self._condensed = condensed if self._use_cg else None
        self._weights, self.iterations, self.exhausted = weights[: matrix.shape[0]], 0, False

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        whole = np.concatenate([rhs, self._aggregates])
        kept, gone = whole[self._kept], whole[self._gone]
        if gone.size:
            kept -= self._beside @ (self._inverse @ gone)
        whole[self._kept] = solved = self._solve_kept(kept, tolerance)
        if gone.size:
            whole[self._gone] = self._inverse @ (gone - self._below @ solved)
        return whole[: len(rhs)]

    def _solve_kept(self, rhs: Vector, tolerance: float) -> Vector:
        if self._condensed is None:
            return self._solver.solve(rhs)
        solution, products, converged = conjugate_gradients(
            *(self._condensed.dot, self._solver.solve, rhs, self._weights),
            *(HEADROOM * tolerance, self.patience, self._resources),
        )
        self.iterations += products
        self.exhausted = not converged
        return solution
