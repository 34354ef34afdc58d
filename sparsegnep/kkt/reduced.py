"""The form on the coupling rows: (M Λ + W) of (6), with the columns divided by Λ.

    [ K   C ] [ own      ]        M = R K⁻¹ C
    [ R  -D ] [ coupling ]        D = diag(w/λ of the rows, 1 of the aggregates)

K holds the players' own blocks, which do not touch each other.
"""

from abc import abstractmethod

import numpy as np
from scipy import sparse

from sparsegnep.annotations import MANY_ROUNDINGS, Sparse, Vector
from sparsegnep.kernels.lookups import keys_of
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.kkt.form import Form, Method
from sparsegnep.kkt.groups import make_groups
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import Context, Kind
from sparsegnep.linalg.factorization import Factorization, upper_symmetric_part
from sparsegnep.linalg.krylov import BASIS_FLOATS
from sparsegnep.linalg.triple_product import REDUNDANT_PIVOT
from sparsegnep.linalg.work import PASSES
from sparsegnep.problem.assembly import Assembly, Selection
from sparsegnep.problem.patterns import (
    compact,
    diagonal_matrix,
    entry_rows,
    same_arrays,
    scaled,
    stack_rows,
    transposed,
)


class CouplingColumns:
    """The coupling rows' part of (E, U), for the matrices of one pattern."""

    def __init__(self, matrix: NewtonMatrix, rows: Vector) -> None:
        is_coupling = np.bincount(rows, minlength=matrix.shape[1]) > 0
        self._of_Et = Selection(matrix.Et, is_coupling, transpose=True)
        self._side_by_side: Assembly | None = None

    def __call__(self, matrix: NewtonMatrix) -> Sparse:
        E, U = self._of_Et(matrix.Et), matrix.U
        if not (E.shape[1] and U.shape[1]):
            return E if E.shape[1] else U
        if self._side_by_side is None:
            places = [entry_rows(E), entry_rows(U)], [E.indices, E.shape[1] + U.indices]
            shape = E.shape[0], E.shape[1] + U.shape[1]
            self._side_by_side = Assembly(*places, shape, by_rows=True)
        return self._side_by_side([E.data, U.data])


class Reduced(Form):
    """Factors the own blocks, solves for the coupling rows, and substitutes back.

    The coupling unknowns are the steps of those rows' multipliers, then of the aggregates.
    """

    def __init__(
        self, matrix: NewtonMatrix, structure: Structure, context: Context, method: Method
    ) -> None:
        self._structure, self._context = structure, context
        if method is not Method.PIVOTED:
            is_symmetric = matrix.has_symmetric_curvature(MANY_ROUNDINGS)
            method = Method.LDL if structure.across.everywhere(is_symmetric) else Method.LU
        self._groups = make_groups(matrix, structure, method, context)
        # Whether M is symmetric, and so definite in a monotone game.
        has_plain_rows = matrix.G is matrix.Et and not matrix.shape[2]
        self._is_definite = structure.across.everywhere(method is Method.LDL and has_plain_rows)
        self._in_rows: tuple[Vector, ...] = ()
        self._in_columns: tuple[Vector, ...] = ()
        self._coupling_columns = CouplingColumns(matrix, structure.coupling_rows)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        structure, (_, _, k) = self._structure, matrix.shape
        rows = structure.coupling_rows
        if not same_arrays(self._in_rows, (matrix.G.data, matrix.B.data)):
            self._in_rows = matrix.G.data, matrix.B.data
            self._rows = structure.coupling_block(matrix)
            in_parallel(lambda group: group.take_rows(matrix.G), self._groups)
        if not same_arrays(self._in_columns, (matrix.Et.data, matrix.U.data)):
            self._in_columns = matrix.Et.data, matrix.U.data
            self._columns = self._coupling_columns(matrix)
        self._n, full = matrix.shape[0], structure.diagonal and matrix.S.nnz == matrix.shape[0]
        self._pivots = matrix.barrier + (matrix.S.data if full else matrix.S.diagonal())
        in_parallel(lambda group: group.factor(matrix, self._pivots, self._columns), self._groups)
        self._diagonal = np.concatenate([matrix.slack[rows], np.ones(k)])
        self._through_y = None
        if matrix.Gy.nnz:
            Gy, size = matrix.Gy[rows], structure.n_coupling
            Gy = sparse.csr_array((Gy.data, Gy.indices + len(rows), Gy.indptr), (len(rows), size))
            self._through_y = stack_rows([Gy, sparse.csr_array((k, size))], size)
        if structure.whole_coupling:
            self._prepare(matrix, weights)
        del self._pivots

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        n, rows = self._n, self._structure.coupling_rows
        step = np.empty(len(rhs))
        in_parallel(lambda group: group.solve(rhs, None, step), self._groups)
        coupling = self._structure.across_coupling.completed(product(self._rows, step[:n]))
        coupling[: len(rows)] -= rhs[n:][rows]
        if self._structure.whole_coupling:
            coupling = self._solve_coupling(coupling, tolerance)
        if coupling.any():  # a loose Krylov solve often has nothing to correct
            in_parallel(lambda group: group.solve(rhs, coupling, step), self._groups)
        step[n:][rows] = coupling[: len(rows)]
        return step

    @abstractmethod
    def _prepare(self, matrix: NewtonMatrix, weights: Vector) -> None: ...

    @abstractmethod
    def _solve_coupling(self, rhs: Vector, tolerance: float) -> Vector: ...


class ReducedDirect(Reduced):
    """Forms M and factors the reduced system, in one process."""

    def __init__(
        self, matrix: NewtonMatrix, structure: Structure, context: Context, method: Method
    ) -> None:
        super().__init__(matrix, structure, context, method)
        general: Kind = "pivoted" if method is Method.PIVOTED else "general"
        self._factorization = Factorization("definite" if self._is_definite else general, context)
        self._slots: Sparse = None

    @property
    def name(self) -> str:
        return f"direct, reduced, {self._factorization.name or 'no coupling'}"

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        """That of forming and factoring M. Each block is solved once for each of its columns."""
        structure = self._structure
        columns = structure.incidence(self._coupling_columns(matrix))
        counts = np.diff(columns.indptr).astype(float)
        solves = 0 if structure.diagonal and not structure.own_rows.size else counts.max()
        forming = PASSES * (counts @ counts + solves * structure.entries)
        if not structure.n_coupling or forming > budget:
            return float(forming)
        rows = structure.incidence(structure.transposed_block(matrix))
        M = (transposed(rows) @ columns).astype(float).tocsr()
        M = self._for_factors(M + diagonal_matrix(np.ones(structure.n_coupling)))
        return float(forming + self._factorization.step_work(M, budget))

    def _prepare(self, matrix: NewtonMatrix, weights: Vector) -> None:
        structure, rows = self._structure, self._rows
        if self._slots is None:
            self._slots = structure.incidence(self._columns)
            reached = structure.incidence(structure.transposed_block(matrix))
            touched = np.diff(reached.indptr).astype(float)
            entries = min(touched @ np.diff(self._slots.indptr), structure.n_coupling**2)
            self._context.resources.require_entries(entries, "the reduced matrix M")
        if structure.diagonal and not structure.own_rows.size:
            reduced = rows @ scaled(self._columns, 1 / self._pivots)
        else:
            reduced = self._multiply_by_slots(rows, self._columns)
        reduced = reduced + diagonal_matrix(self._diagonal + REDUNDANT_PIVOT * reduced.diagonal())
        if self._through_y is not None:
            reduced = reduced - self._through_y
        self._factorization.factor(self._for_factors(reduced))

    def _for_factors(self, reduced: Sparse) -> Sparse:
        return upper_symmetric_part(reduced) if self._is_definite else compact(reduced.tocsc())

    def _multiply_by_slots(self, rows: Sparse, columns: Sparse) -> Sparse:
        """M = rows K⁻¹ columns. Blocks are independent, so one solve gives each its next column."""
        slots, block = self._slots, self._structure.components
        (size, n), counts = rows.shape, np.diff(slots.indptr)
        variable = entry_rows(columns)
        keys = keys_of(entry_rows(slots), slots.indices, size)
        wanted = keys_of(block[variable], columns.indices, size)
        slot_of_entry = np.searchsorted(keys, wanted) - slots.indptr[block[variable]]
        by_slot = sparse.csr_array(
            (columns.data, (slot_of_entry, variable)), (max(counts.max(), 1), len(block))
        )
        total, pending = sparse.csr_array((size, size)), []
        for slot in range(counts.max()):
            self._context.resources.check_time()
            top = by_slot[[slot]].toarray().ravel()
            solved = np.concatenate(
                [g.blocks.solve(top[g.variables], None)[0] for g in self._groups]
            )
            live = np.flatnonzero(counts[block] > slot)
            pending.append((solved[live], live, slots.indices[slots.indptr[block[live]] + slot]))
            if len(pending) * n > BASIS_FLOATS / PASSES or slot == counts.max() - 1:
                values, i, j = map(np.concatenate, zip(*pending, strict=True))
                total, pending = total + rows @ sparse.csr_array((values, (i, j)), (n, size)), []
        return total

    def _solve_coupling(self, rhs: Vector, tolerance: float) -> Vector:
        return self._factorization.solve(rhs)
