"""A sparse factorisation that counts its cost and checks its memory, with any back end."""

from functools import partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.linalg import ordering
from sparsegnep.linalg.analysis import Analysis, Context, Kind
from sparsegnep.linalg.cholmod import Cholmod
from sparsegnep.linalg.dense_rows import Bordered
from sparsegnep.linalg.libraries import Backend, Lapack, Outer, Qdldl, SuperLU
from sparsegnep.linalg.supernodal import Supernodal
from sparsegnep.linalg.work import (
    ANALYSIS_WORK,
)
from sparsegnep.problem.patterns import GrowingPattern, compact, entry_rows, keep_entries


def upper_symmetric_part(matrix: Sparse) -> Sparse:
    """The upper triangle of (A + Aᵀ) / 2, in CSC."""
    doubled = (matrix + matrix.T).asformat(matrix.format)  # so its CSR is also its CSC
    upper = keep_entries(doubled, doubled.indices <= entry_rows(doubled))
    return compact(sparse.csc_array((0.5 * upper.data, upper.indices, upper.indptr), matrix.shape))


def mirrored(upper: Sparse) -> Sparse:
    """The symmetric matrix with this upper triangle; stored zeros stay."""
    rows, columns = upper.indices, entry_rows(upper)
    strict = rows != columns
    positions = (np.append(rows, columns[strict]), np.append(columns, rows[strict]))
    values = np.append(upper.data, upper.data[strict])
    return compact(sparse.csc_array((values, positions), shape=upper.shape))


class Factorization:
    """Factors a sequence of CSC matrices; the analysis is redone only if the pattern grows.

    With `outer`, some unknowns are left to another solver, as those of an interface between ranks.
    """

    _analysis: Analysis

    def __init__(
        self, kind: Kind, context: Context, *, single_use: bool = False, outer: Outer | None = None
    ) -> None:
        self.kind, self._context, self._outer = kind, context, outer
        self._new_analysis = partial(
            Analysis, kind=kind, context=context, uses=1 if single_use else context.steps
        )
        self._pattern, self._analysed, self._prepared = GrowingPattern(), 0, 0
        self.name = ""

    def analyse(self, matrix: Sparse, is_wanted: bool = False) -> Analysis:
        """What factoring this pattern would take. No memory is taken for the factor yet."""
        self._pattern.fit(matrix)
        if self._analysed != self._pattern.version:
            last = self._outer.unknowns if self._outer else None
            self._analysis = self._new_analysis(
                self._pattern.pattern, last=last, is_wanted=is_wanted
            )
            self._analysed = self._pattern.version
        return self._analysis

    def step_work(self, pattern: Sparse, budget: float) -> float:
        """The work of a factorisation and its solves, or a lower estimate if that passes `budget`.

        Ordering takes longest where the fill explodes, which the graph's busiest parts show early.
        They mislead where those are all of the fill, so they count only until a step's `budget`
        would pay for the ordering.
        """
        counting = ANALYSIS_WORK * pattern.nnz
        if not self._analysed and pattern.shape[0] > CHUNK and budget < counting:
            eighth = ordering.busiest_part(ordering.graph_of(pattern), pattern.shape[0] // 2**3)
            sixteenth = ordering.busiest_part(eighth, eighth.shape[0] // 2)
            small, large = (self._new_analysis(part).work + CHUNK for part in (sixteenth, eighth))
            # As if it grew like that in two of the three doublings to come, but at most cubically.
            if (estimate := large * min(large / small, 2**3) ** 2) > 2 * budget:
                return min(estimate, counting)
        analysis = self.analyse(pattern)
        if analysis.step_work > budget:
            analysis.dissect(budget)
        return analysis.step_work

    def factor(self, matrix: Sparse) -> None:
        """Factor a matrix; raises Singular or TooLarge."""
        matrix.sort_indices()
        matrix = self._pattern.fit(matrix)
        analysis = self.analyse(matrix, is_wanted=True)
        if analysis.symmetric and analysis.backend in ("lapack", "superlu"):
            matrix = mirrored(matrix)
        if self._prepared != self._analysed:
            self._backend = self._new_backend(matrix, analysis)
            self._prepared = self._analysed
        if analysis.backend != "supernodal":
            solves = len(self._outer.unknowns) if self._outer else 0
            self._context.resources.require_time(analysis.work + solves * analysis.solve_work)
            self._context.resources.before_library_call(analysis.work)
        self._backend.factor(matrix)
        self.name = self._backend.name
        self._context.work.append(int(analysis.work))

    def solve(self, rhs: Vector) -> Vector:
        """Solve with the last matrix."""
        self._context.work.append(int(self._analysis.solve_work))
        return self._backend.solve(rhs)

    def pivots(self) -> Vector:
        """D of a symmetric matrix's LDLᵀ, in the order of its rows."""
        assert isinstance(self._backend, Qdldl | Supernodal)
        return self._backend.pivots()

    def _new_backend(self, matrix: Sparse, analysis: Analysis) -> Backend:
        resources, size = self._context.resources, matrix.shape[0]
        what = f"the factorisation of a matrix with {size:,} rows"
        analysis.dissect()
        vars(analysis).pop("graph", None)  # its memory is better spent on the factor
        if analysis.backend == "supernodal":
            return Supernodal(
                matrix,
                analysis.fill,
                analysis.symmetric,
                resources,
                what,
                analysis.recalled,
                self._outer,
            )
        if outer := self._outer:
            resources.require_entries(len(outer.unknowns) ** 2, what)
            is_outer = np.bincount(outer.unknowns, minlength=size) > 0
            return Bordered(Factorization(self.kind, self._context), is_outer, outer.solver)
        resources.require_memory(analysis.library_bytes, what)
        if analysis.backend == "cholmod":
            return Cholmod(self.kind == "definite", analysis.entries)
        if analysis.backend != "superlu":
            return Lapack() if analysis.backend == "lapack" else Qdldl()
        degree = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
        backend, dense = SuperLU(pivot=self.kind == "pivoted"), ordering.is_dense(degree)
        return Bordered(backend, dense) if 0 < dense.sum() < size else backend
