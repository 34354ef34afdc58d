"""The form on x alone, for games on meshes and graphs, whose M would be dense.

    [ S + diag(barrier) + U B + E diag(slack)⁻¹ G   C ] [ dx     ]
    [ R                                             D ] [ border ]

The few rows and aggregates that would fill the matrix in stay beside it, as its border.
"""

from functools import partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.kkt.folding import Folding, Substitution, reach_of_aggregates, reach_of_rows
from sparsegnep.kkt.form import MANY_PRODUCTS, PRODUCTS, Form, Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.analysis import SMALL_MATRIX, Context
from sparsegnep.linalg.dense_rows import Border
from sparsegnep.linalg.factorization import Factorization, upper_symmetric_part
from sparsegnep.linalg.krylov import HEADROOM, conjugate_gradients
from sparsegnep.linalg.multigrid import Multigrid
from sparsegnep.linalg.work import PASSES
from sparsegnep.problem.patterns import (
    GrowingPattern,
    diagonal_matrix,
    entry_rows,
    stack_rows,
    transposed,
    with_values,
)


def _border(fill: Vector) -> Vector:
    """Marks those that would add the most entries. Each costs a solve per factorisation."""
    border = np.zeros(len(fill), dtype=bool)
    border[np.argsort(-fill, kind="stable")[:MANY_PRODUCTS]] = True
    return np.asarray(border & (fill > SMALL_MATRIX))


def is_sparse_on_x(matrix: NewtonMatrix) -> bool:
    """Whether the rows and aggregates add no more to S than a multigrid cycle passes over."""
    fills = reach_of_aggregates(matrix).fill, reach_of_rows(matrix).fill
    added = sum(fill[~_border(fill)].sum() for fill in fills)
    return bool(added <= PASSES * (matrix.S.nnz + matrix.shape[0]))


class Primal(Form):
    """Solves by multigrid, by Cholesky on the symmetric part, or by LU."""

    def __init__(self, matrix: NewtonMatrix, context: Context, method: Method) -> None:
        self._context, self._method = context, method
        self._substitute = Substitution(matrix, self._folded(reach_of_aggregates(matrix).fill))
        matrix = self._substitute(matrix)
        self._fold = Folding(matrix, self._folded(reach_of_rows(matrix).fill))
        is_symmetric = matrix.G is matrix.Et and not (matrix.S != matrix.S.T).nnz
        matrix = self._fold(matrix)
        # S with a full diagonal, so that the barrier can be added in place.
        self._pattern = GrowingPattern()
        full = self._pattern.fit(matrix.S)
        if np.count_nonzero(entry_rows(full) == full.indices) < len(matrix.barrier):
            full = self._pattern.fit(diagonal_matrix(matrix.barrier))
        self._diagonal = np.flatnonzero(entry_rows(full) == full.indices)
        self._has_border = any(matrix.shape[1:])
        self._use_cg = method is Method.MULTIGRID and is_symmetric and not self._has_border
        if method is Method.MULTIGRID and not self._use_cg:
            self.patience = PRODUCTS
        self._inner: Multigrid | Factorization = (
            Multigrid(context.work)
            if method is Method.MULTIGRID
            else Factorization("definite" if method is Method.LDL else "general", context)
        )

    def _folded(self, fill: Vector) -> Vector:
        marks = ~_border(fill)
        self._context.resources.require_entries(fill[marks].sum(), "the matrix on x")
        return marks

    @property
    def name(self) -> str:
        if self._method is Method.MULTIGRID:
            return f"krylov, primal, {'cg' if self._use_cg else 'gmres'} with pyamg"
        return f"direct, primal, {self._inner.name}"

    def _for_factors(self, on_x: Sparse) -> Sparse:
        return upper_symmetric_part(on_x) if self._method is Method.LDL else on_x.tocsc()

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        assert isinstance(self._inner, Factorization)
        ones = with_values(self._pattern.pattern, np.ones(self._pattern.pattern.nnz))
        return self._inner.step_work(self._for_factors(ones), budget)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        matrix = self._fold(self._substitute(matrix))
        n, rows, aggregates = matrix.shape
        S = self._pattern.fit(matrix.S)
        on_x = with_values(S, S.data.copy())
        on_x.data[self._diagonal] += matrix.barrier
        if isinstance(self._inner, Multigrid):
            self._inner.x_unit = np.ones(n) if matrix.x_unit is None else matrix.x_unit
            self._inner.factor(on_x)
        else:
            self._inner.factor(self._for_factors(on_x))
        if self._has_border:
            corner = -np.diag(np.append(matrix.slack, np.ones(aggregates)))
            corner[:rows, rows:] = matrix.Gy.toarray()
            columns = transposed(stack_rows([matrix.Et, transposed(matrix.U).tocsr()], n))
            below = stack_rows([matrix.G, matrix.B], n)
            self._border = Border(self._inner, columns, below, sparse.csr_array(corner))
        self._on_x, self._aggregates = on_x if self._use_cg else None, np.zeros(aggregates)
        self._weights, self.iterations, self.exhausted = weights[:n], 0, False

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        top, bottom = np.split(self._fold.reduced(rhs), [len(self._weights)])
        if not self._has_border:
            return self._fold.expanded(self._solve_on_x(top, tolerance), rhs)
        dx, border = self._border.solve(top, np.append(bottom, self._aggregates))
        return self._fold.expanded(np.append(dx, border[: len(bottom)]), rhs)

    def _solve_on_x(self, rhs: Vector, tolerance: float) -> Vector:
        if self._on_x is None:
            return self._inner.solve(rhs)
        solution, products, converged = conjugate_gradients(
            *(partial(product, self._on_x), self._inner.solve, rhs, self._weights),
            *(HEADROOM * tolerance, PRODUCTS, self._context.resources),
        )
        self.iterations += products
        self.exhausted = not converged
        return solution
