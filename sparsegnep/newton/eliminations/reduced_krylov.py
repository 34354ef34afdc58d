"""Inexact mode (Section 6): the reduced system by Krylov iterations that never form M."""

from functools import partial

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.newton.backends.factorization import Context, Kind
from sparsegnep.newton.eliminations.groups import Group
from sparsegnep.newton.eliminations.reduced import Reduced
from sparsegnep.newton.krylov.core import CorePreconditioner
from sparsegnep.newton.krylov.cycles import CyclePreconditioner
from sparsegnep.newton.krylov.iterations import HEADROOM, Gmres, conjugate_gradients
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.structure import Structure
from sparsegnep.problem.patterns import squares, transposed
from sparsegnep.ranks.across import Across

# With more coupling rows than both, GMRES would spend its time on orthogonalisation.
CG_ROWS, CG_ROWS_PER_VARIABLE = 1000, 0.05
PRODUCTS = 300  # per solve, before a stronger method takes over
PRODUCTS_BEFORE_CORE = 60  # fewer where each needs block solves, and the core is there to help
PRODUCTS_ON_CYCLES = 80  # twice what the last steps take; more only chase rounding error
LEAST_WEIGHT = 1e-12  # of the largest: an aggregate that nobody reads must still be solved for


def _product(
    groups: list[Group], across: Across, diagonal: Vector, through_y: Sparse, coupling: Vector
) -> Vector:
    terms = in_parallel(lambda group: group.product(coupling), groups)
    total = across.total(sum(terms, across.once(diagonal * coupling)))
    return np.asarray(total if through_y is None else total - through_y @ coupling)


class ReducedKrylov(Reduced):
    """Preconditioned by a diagonal or, with `core`, by the cycles or variables that still move."""

    patience = 3

    def __init__(
        self, matrix: NewtonMatrix, structure: Structure, kind: Kind, context: Context, core: bool
    ) -> None:
        super().__init__(matrix, structure, kind, context)
        n, _, k = matrix.shape
        preconditioner = CyclePreconditioner if core and structure.network else CorePreconditioner
        self._core = preconditioner(structure, context) if core else None
        definite = kind == "quasidefinite" and matrix.G is matrix.Et and not k
        many = structure.n_coupling > max(CG_ROWS_PER_VARIABLE * n, CG_ROWS)
        self._use_cg = definite and many and not (core or structure.across.is_split)
        self._across = structure.across.sharing(np.arange(structure.n_coupling))
        self._has_own_rows = self._across.anywhere(structure.own_rows.size)
        patient = core or self._use_cg or not self._has_own_rows
        self._limit = PRODUCTS if patient else PRODUCTS_BEFORE_CORE
        if core and structure.has_shared_flows:
            self._limit = PRODUCTS_ON_CYCLES

    @property
    def name(self) -> str:
        preconditioner = self._core.name if self._core else "diagonal"
        return f"krylov, reduced, {'cg' if self._use_cg else 'gmres'} with {preconditioner}"

    def _prepare(self, matrix: NewtonMatrix, weights: Vector) -> None:
        n, rows = matrix.shape[0], self._structure.coupling_rows
        # An error in an aggregate's row shows in the rows that read the aggregate.
        U, Gy = matrix.U, matrix.Gy
        effect = transposed(squares(U)) @ weights[:n] ** 2
        effect += transposed(squares(Gy)) @ matrix.across.once(weights[n:]) ** 2
        effect = np.sqrt(self._across.total(effect))
        effect = np.maximum(effect, LEAST_WEIGHT * effect.max(initial=0.0) or 1.0)
        self._weights = np.concatenate([weights[n:][rows], effect])
        # A method here would be a cycle, and keep old factors until the garbage collector ran.
        self._product = partial(
            _product, self._groups, self._across, self._diagonal, self._through_y
        )
        self._gmres = Gmres(self._product, self._weights, self._context.resources, self._across)
        self.iterations, self.exhausted = 0, False
        if self._core:
            self._core.factor(matrix, self._pivots)
            return
        estimate = np.zeros(len(self._diagonal))
        if rows.size or not self._has_own_rows:
            theta = 1 / np.abs(self._pivots)
        if rows.size:
            estimate[: len(rows)] = matrix.G[rows].multiply(matrix.Et[rows]) @ theta
        if not self._has_own_rows:  # own rows would make this far too large
            estimate[len(rows) :] = matrix.B.multiply(transposed(U)) @ theta
        self._jacobi = 1 / (self._diagonal + np.abs(self._across.total(estimate)))

    def _precondition(self, residual: Vector, tolerance: float = 0.0) -> Vector:
        return self._core.solve(residual) if self._core else self._jacobi * residual

    def _solve_coupling(self, rhs: Vector, tolerance: float) -> Vector:
        tolerance *= HEADROOM
        if self._use_cg:
            solution, products, converged = conjugate_gradients(
                *(self._product, self._precondition, rhs, self._weights),
                *(tolerance, self._limit, self._context.resources),
            )
            self.iterations += products
            self.exhausted = not converged
            return solution
        before = self._gmres.iterations
        solution, reached = self._gmres.solve(rhs, tolerance, self._limit, self._precondition)
        self.iterations = self._gmres.iterations
        self.exhausted = reached > tolerance and self.iterations - before == self._limit
        return solution
