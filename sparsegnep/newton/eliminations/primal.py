"""The elimination onto x: JxF + E W⁻¹ Λ Jg, for games whose M would be dense."""

from functools import partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.newton.backends.dense_rows import Border
from sparsegnep.newton.backends.factorization import Context, Factorization, upper_symmetric_part
from sparsegnep.newton.backends.libraries import Backend
from sparsegnep.newton.eliminations.augmented import PRECONDITIONED_STEPS, REFINEMENTS
from sparsegnep.newton.krylov.iterations import HEADROOM, conjugate_gradients
from sparsegnep.newton.krylov.multigrid import Multigrid
from sparsegnep.newton.matrix import ASSEMBLY_BYTES, NewtonMatrix
from sparsegnep.problem.patterns import (
    GrowingPattern,
    compact,
    diagonal_matrix,
    entry_rows,
    same_arrays,
    stack_rows,
    transposed,
    with_values,
)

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
        self._resources, border = context.resources, border_rows(matrix)
        self._kept, self._gone = np.flatnonzero(border), np.flatnonzero(~border)
        self._aggregates = np.zeros(matrix.shape[2])
        self._read: tuple[Vector, ...] = ()
        # S with a full diagonal, so that the barrier can be added in place.
        self._pattern = GrowingPattern()
        full = self._pattern.fit(matrix.S)
        if np.count_nonzero(entry_rows(full) == full.indices) < len(matrix.barrier):
            full = self._pattern.fit(diagonal_matrix(matrix.barrier))
        self._diagonal = np.flatnonzero(entry_rows(full) == full.indices)
        self._iterative = iterative
        self._inner: Backend = (
            Multigrid()
            if self._iterative
            else _SymmetricPart(context)
            if symmetric
            else Factorization("general", context)
        )
        self._use_cg = (
            self._iterative
            and not (self._kept.size or matrix.shape[2])
            and matrix.G is matrix.Et
            and not (matrix.S != matrix.S.T).nnz
        )
        self.patience = PRECONDITIONED_STEPS if iterative and not self._use_cg else REFINEMENTS

    @property
    def name(self) -> str:
        if self._iterative:
            return f"krylov, primal, {'cg' if self._use_cg else 'gmres'} with pyamg"
        return f"direct, primal, {self._inner.name}"

    def _take_rows(self, matrix: NewtonMatrix) -> None:
        values, n = (matrix.G.data, matrix.B.data, matrix.Et.data, matrix.U.data), matrix.shape[0]
        if not same_arrays(self._read, values):
            rows = stack_rows([matrix.G, matrix.B], n)
            columns = stack_rows([matrix.Et, transposed(matrix.U).tocsr()], n)
            self._read, sides = values, (self._kept, self._gone)
            self._kept_rows, self._gone_rows = (rows[side] for side in sides)
            self._kept_columns, self._gone_columns = (transposed(columns[side]) for side in sides)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._take_rows(matrix)
        (n, _, k), kept, gone = matrix.shape, self._kept, self._gone
        S = self._pattern.fit(matrix.S)
        condensed = with_values(S, S.data.copy())
        condensed.data[self._diagonal] += matrix.barrier
        corner = diagonal_matrix(np.append(-matrix.slack, np.full(k, -1.0)))
        if matrix.Gy.nnz:
            Gy, rows = matrix.Gy.tocoo(), len(matrix.slack)
            corner = corner + sparse.csr_array((Gy.data, (Gy.row, Gy.col + rows)), corner.shape)
        border = [self._kept_columns, self._kept_rows, corner[kept][:, kept]]
        if gone.size:
            # The eliminated block is triangular with one level, so its inverse is explicit.
            block = corner[gone][:, gone]
            inverse = diagonal_matrix(1 / block.diagonal())
            self._inverse = inverse = inverse - inverse @ sparse.triu(block, 1) @ inverse
            self._of_gone, self._of_kept = corner[kept][:, gone], corner[gone][:, kept]
            rows, beside = inverse @ self._gone_rows, inverse @ self._of_kept
            condensed = compact((condensed - self._gone_columns @ rows).tocsr().sorted_indices())
            terms = self._gone_columns @ beside, self._of_gone @ rows, self._of_gone @ beside
            border = [part - term for part, term in zip(border, terms, strict=True)]
        if isinstance(self._inner, Multigrid):
            self._inner.x_unit = np.ones(n) if matrix.x_unit is None else matrix.x_unit
        self._inner.factor(
            condensed.tocsc() if isinstance(self._inner, Factorization) else condensed
        )
        self._border = Border(self._inner, *border) if kept.size else None
        self._condensed = condensed if self._use_cg else None
        self._weights, self.iterations, self.exhausted = weights[:n], 0, False

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        top, others = (
            rhs[: len(self._weights)],
            np.append(rhs[len(self._weights) :], self._aggregates),
        )
        kept, gone = others[self._kept], others[self._gone]
        if gone.size:
            alone = self._inverse @ gone
            top, kept = top - self._gone_columns @ alone, kept - self._of_gone @ alone
        dx, kept = (
            self._border.solve(top, kept) if self._border else (self._solve_x(top, tolerance), kept)
        )
        others[self._kept] = kept
        if gone.size:
            others[self._gone] = self._inverse @ (
                gone - self._gone_rows @ dx - self._of_kept @ kept
            )
        return np.append(dx, others[: len(rhs) - len(dx)])

    def _solve_x(self, rhs: Vector, tolerance: float) -> Vector:
        if self._condensed is None:
            return self._inner.solve(rhs)
        solution, products, converged = conjugate_gradients(
            *(partial(product, self._condensed), self._inner.solve, rhs, self._weights),
            *(HEADROOM * tolerance, PRECONDITIONED_STEPS, self._resources),
        )
        self.iterations += products
        self.exhausted = not converged
        return solution
