"""Inexact mode (Section 6): the reduced system by Krylov iterations that never form M."""

from functools import cache, partial
from typing import Any

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Sparse, Vector
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.kkt.form import FEW_PRODUCTS, MANY_PRODUCTS, PRODUCTS, Method
from sparsegnep.kkt.groups import Group
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.preconditioners.cycles import CyclePreconditioner
from sparsegnep.kkt.preconditioners.jacobi import Jacobi
from sparsegnep.kkt.preconditioners.superbasic import SuperbasicPreconditioner
from sparsegnep.kkt.reduced import Reduced
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import SMALL_MATRIX, Context
from sparsegnep.linalg.krylov import HEADROOM, Gmres, conjugate_gradients
from sparsegnep.problem.patterns import squares, transposed
from sparsegnep.ranks.across import Across


def expected_products(matrix: NewtonMatrix, structure: Structure) -> float:
    """Per step; infinite where M is too ill-conditioned, or where there is none."""
    rows, unknowns = structure.whole_coupling_rows, structure.whole_coupling
    if not (unknowns and structure.separable and structure.has_reduced_system(matrix)):
        return np.inf
    if structure.network:  # its cycles keep the products level
        return MANY_PRODUCTS if structure.needs_cycles(matrix) else FEW_PRODUCTS
    if matrix.is_mostly_linear() and unknowns == rows:
        return np.inf
    if not rows:  # it is active rows that make M ill-conditioned
        return FEW_PRODUCTS
    # A step takes at most one product for each unknown of M, and early steps take next to none.
    return float(np.clip(unknowns / 2, FEW_PRODUCTS, MANY_PRODUCTS))


@fused(EACH)
def _of_coupling(by_x: Vector, diagonal: Vector, coupling: Vector) -> Any:
    return by_x + diagonal * coupling


def _product(
    groups: list[Group],
    across: Across,
    rows: Sparse,
    diagonal: Vector,
    through_y: Sparse,
    coupling: Vector,
) -> Vector:
    dx = np.empty(rows.shape[1])
    in_parallel(lambda group: group.respond(coupling, dx), groups)
    total = across.completed(_of_coupling(times(rows, dx), across.once(diagonal), coupling))
    return np.asarray(total if through_y is None else total - through_y @ coupling)


class ReducedKrylov(Reduced):
    """Preconditioned by a diagonal, or by the cycles or variables that are still free to move."""

    patience = 3

    def __init__(
        self, matrix: NewtonMatrix, structure: Structure, context: Context, method: Method
    ) -> None:
        super().__init__(matrix, structure, context, method)
        stronger = CyclePreconditioner if structure.network else SuperbasicPreconditioner
        is_strong = method is Method.SUPERBASIC
        self._preconditioner = (
            stronger(structure, context) if is_strong else Jacobi(matrix, structure)
        )
        # With many rows, GMRES would spend its time on orthogonalisation.
        is_plain = self._is_definite and not (is_strong or structure.across.is_split)
        self._use_cg = is_plain and structure.n_coupling > SMALL_MATRIX
        self._across = structure.across_coupling

    @property
    def name(self) -> str:
        return (
            f"krylov, reduced, {'cg' if self._use_cg else 'gmres'} with {self._preconditioner.name}"
        )

    def _prepare(self, matrix: NewtonMatrix, weights: Vector) -> None:
        n, rows = matrix.shape[0], self._structure.coupling_rows
        # An error in an aggregate's row shows in the rows that read the aggregate.
        U, Gy = matrix.U, matrix.Gy
        effect = transposed(squares(U)) @ weights[:n] ** 2
        effect += transposed(squares(Gy)) @ matrix.across.once(weights[n:]) ** 2
        largest, total = (
            self._across.max_later(effect),
            matrix.across_aggregates.completed_later(effect),
        )
        self._preconditioner.factor(matrix, self._pivots)
        of_rows = weights[n:][rows]

        @cache
        def coupling_weights() -> Vector:
            # An aggregate that nobody reads must still be solved for.
            least = MANY_ROUNDINGS * np.sqrt(largest()) or 1.0
            return np.append(of_rows, np.maximum(np.sqrt(total()), least))

        self._weights = coupling_weights
        # A method here would be a cycle, and keep old factors until the garbage collector ran.
        self._product = partial(
            _product, self._groups, self._across, self._rows, self._diagonal, self._through_y
        )
        self._gmres: Gmres | None = None
        self.iterations, self.exhausted = 0, False

    def _precondition(self, residual: Vector, tolerance: float = 0.0) -> Vector:
        return self._preconditioner.solve(residual)

    def _solve_coupling(self, rhs: Vector, tolerance: float) -> Vector:
        tolerance *= HEADROOM
        if self._use_cg:
            solution, products, converged = conjugate_gradients(
                *(self._product, self._precondition, rhs, self._weights()),
                *(tolerance, PRODUCTS, self._context.resources),
            )
            self.iterations += products
            self.exhausted = not converged
            return solution
        if self._gmres is None:
            self._gmres = Gmres(
                self._product, self._weights(), self._context.resources, self._across
            )
        before = self._gmres.iterations
        solution, reached = self._gmres.solve(rhs, tolerance, PRODUCTS, self._precondition)
        self.iterations = self._gmres.iterations
        self.exhausted = reached > tolerance and self.iterations - before == PRODUCTS
        return solution
