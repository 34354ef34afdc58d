"""A sparse factorisation that counts its cost, checks its memory and picks its back end."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.kernels.caching import cached_without_lock
from sparsegnep.kernels.workers import CHUNK, is_game_large, side_by_side, thread_count
from sparsegnep.linalg import ordering
from sparsegnep.linalg.cholmod import Cholmod
from sparsegnep.linalg.dense_rows import Bordered
from sparsegnep.linalg.libraries import Backend, Lapack, Outer, Qdldl, SuperLU
from sparsegnep.linalg.memo import Value, pattern_digest
from sparsegnep.linalg.resources import ENTRY_BYTES, Resources
from sparsegnep.linalg.supernodal import Supernodal
from sparsegnep.linalg.symbolic import Fill, count_fill, full_fill, is_narrow, most_flops
from sparsegnep.linalg.work import (
    ANALYSIS_WORK,
    DISSECTION_WORK,
    FLOPS_PER_ENTRY,
    PASSES,
    REGIONS,
    SOLVES,
    STEPS,
)
from sparsegnep.problem.patterns import GrowingPattern, compact, entry_rows, keep_entries

# The first three take the upper triangle only, and "inertia" is sure to give the pivots.
# All but the last pivot on the diagonal.
Kind = Literal["definite", "quasidefinite", "inertia", "general", "pivoted"]

TINY_MATRIX = 120  # rows up to which dense LU beats the overhead of a sparse one
SMALL_MATRIX = 1000  # rows up to which any factor is cheap
FULL = 0.2  # the density from which a matrix fills in completely
COMPILED_FLOPS = 3e8  # from which a solve saves the time of compiling the supernodal factor


@dataclass(frozen=True)
class Context:
    """What every part of a linear solver needs to know, and the work that they have done."""

    resources: Resources
    backend: str = "auto"
    steps: int = STEPS  # for which a pattern is expected to last
    work: list[int] = field(default_factory=list)  # threads may append to it in any order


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


_minimum_degree = partial(ordering.minimum_degree, hubs_last=True)


def _dissection(graph: Sparse) -> Vector:
    """Without METIS, the next best is AMD that takes its time over the hubs."""
    return (ordering.nested_dissection if ordering.metis() else ordering.minimum_degree)(graph)


_ORDERINGS: dict[str, tuple[int, Callable[[Sparse], Vector]]] = {
    "amd": (ANALYSIS_WORK, _minimum_degree),
    "dissection": (DISSECTION_WORK, _dissection),
}


class Analysis:
    """Which back end suits a pattern, and the size of its factor.

    `uses` is the number of factorisations to expect. A factor that is surely cheap is not counted.
    The `last` unknowns are ordered after all others, which only our own factor allows.
    If the factor `is_wanted` whatever it costs, a second thread may dissect it ahead of time.
    """

    def __init__(
        self,
        pattern: Sparse,
        kind: Kind,
        context: Context,
        uses: int,
        last: Vector | None = None,
        is_wanted: bool = False,
    ) -> None:
        self._pattern, self._kind, self._uses, self._last = pattern, kind, uses, last
        backend, self._resources = context.backend, context.resources
        self.symmetric, size = kind not in ("general", "pivoted"), pattern.shape[0]
        self._sides = 1 if self.symmetric else 2
        is_full = 2 * pattern.nnz > FULL * self._sides * size**2
        self._has_no_zero = pattern.nnz == (size * (size + 1) // 2 if self.symmetric else size**2)
        is_dense = is_full if size > TINY_MATRIX else not self.symmetric
        self.entries, self.flops = float(pattern.nnz), 0.0  # of L
        self._leaf_flops, self._is_dissected = 0.0, False
        self._fills: dict[str, Fill] = {}  # by the name of their ordering
        self._best = "amd"
        may_dissect = backend in ("auto", "supernodal") and kind != "pivoted"
        self._looks_ahead = is_wanted and may_dissect and size > CHUNK and is_game_large()
        if last is not None and kind != "pivoted":
            self.backend = "supernodal"
            self._count()
            return
        if not size or (backend == "auto" and is_dense and kind != "inertia"):
            self.backend, self.entries, self.flops = "lapack", size**2 / 2, size**3 / 3
            return
        if size > SMALL_MATRIX and not self.recalled(("cheap", uses), self._is_surely_cheap):
            self._count()
        repays = self._sides * self.flops > COMPILED_FLOPS
        repays |= is_game_large() and size > CHUNK and self.flops > 0
        if backend == "auto":
            backend = "supernodal" if repays else "qdldl"
        applies = self.symmetric or (backend == "supernodal" and kind != "pivoted")
        self.backend = backend if applies else "superlu"

    @cached_without_lock
    def _digest(self) -> bytes:
        return pattern_digest(self._pattern) + (b"" if self._last is None else self._last.tobytes())

    def recalled(self, what: Hashable, compute: Callable[[], Value]) -> Value:
        """Something that follows from the pattern, perhaps from an earlier solve.

        A pattern that serves a single factor will hardly come again.
        """
        memo = self._resources.memo
        if memo is None or self._uses == 1:
            return compute()
        return memo.recalled((self._digest, self.symmetric, what), compute)

    def _count(self) -> None:
        if self._looks_ahead and thread_count() > 1 and ordering.metis():
            side_by_side(lambda: self.fill, self._dissect_ahead)
        self._adopt("amd")

    def _dissect_ahead(self) -> None:
        """If a region shows that `dissect` will be called for. That changes nothing but the time.

        METIS keeps the interpreter's lock, but AMD needs none.
        """

        def flops_of_region() -> float:
            region = ordering.region(self.graph, self.graph.shape[0] // REGIONS)
            return count_fill(region, _minimum_degree(region)).flops

        flops = REGIONS * self.recalled("region", flops_of_region)
        if self._uses * self._sides * flops / FLOPS_PER_ENTRY > self._dissection_work():
            self._counted("dissection")

    def _adopt(self, name: str) -> None:
        self._best = name
        self.entries, self.flops = self.fill.entries, self.fill.flops
        self._leaf_flops = self.fill.leaf_flops

    def _is_surely_cheap(self) -> bool:
        if most_flops(self.graph) <= SMALL_MATRIX**3 / 3:
            return True
        # All factors of a narrow band together cost less than its count.
        return is_narrow(self.graph, ANALYSIS_WORK * self._pattern.nnz / self._uses)

    @cached_without_lock
    def graph(self) -> Sparse:
        """That of the pattern, for orderings."""
        return ordering.graph_of(self._pattern)

    @property
    def fill(self) -> Fill:
        """That of AMD's order, until `dissect` finds a better one."""
        return self._counted(self._best)

    def _counted(self, name: str) -> Fill:
        def count() -> Fill:
            if name == "amd" and self._has_no_zero and self._last is None:
                return full_fill(self._pattern.shape[0])
            work_per_entry, order = _ORDERINGS[name]
            self._resources.require_time(work_per_entry * self._pattern.nnz / self._sides)
            found = order(self.graph)
            if self._last is not None:
                found = found[np.argsort(np.isin(found, self._last), kind="stable")]
            return count_fill(self.graph, found)

        if name not in self._fills:
            self._fills[name] = self.recalled(name, count)
        return self._fills[name]

    @property
    def work(self) -> float:
        """That of one factorisation."""
        is_definite = self.backend == "cholmod" and self._kind == "definite"
        on_blas = is_definite or self.backend in ("supernodal", "lapack")
        arithmetic = self._leaf_flops + self.flops / FLOPS_PER_ENTRY if on_blas else self.flops
        return self._sides * (PASSES * self.entries + arithmetic)

    @property
    def solve_work(self) -> float:
        """That of one solve with the factor."""
        return 2 * self.entries

    @property
    def step_work(self) -> float:
        """That of a factorisation and the solves of one step."""
        return self.work + SOLVES * self.solve_work

    @property
    def library_bytes(self) -> float:
        """What the factor takes in a library. Pivoting about doubles its fill."""
        return ENTRY_BYTES * self._sides * (1 + (self._kind == "pivoted")) * self.entries

    def dissect(self, rent: float = np.inf) -> None:
        """Try a dearer ordering, if it costs less than the arithmetic, or halves a lower `rent`.

        The root is left out of that hope: a heavy one shows that the graph has no small separator.
        """
        if self.backend != "supernodal" or self._is_dissected:
            return
        flops = self.flops
        if self._last is not None:  # those are eliminated elsewhere
            flops -= self.fill.flops_of(self._last)
        arithmetic = self._sides * flops / FLOPS_PER_ENTRY
        below_root = max(1 - self.fill.root_flops / self.fill.flops, TINY)
        hope = self._uses * min(arithmetic, 0.5 * below_root * rent)
        if hope > self._dissection_work():
            self._is_dissected = True
            if self._counted("dissection").flops < self.flops:  # AMD wins on trees
                self._adopt("dissection")
            self._fills = {self._best: self.fill}

    def _dissection_work(self) -> float:
        """That of METIS, and of peeling before it and counting after it."""
        by_metis = DISSECTION_WORK * ordering.core_entries(self.graph)
        return by_metis + ANALYSIS_WORK * float(self._pattern.nnz) / self._sides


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
