"""What factoring a pattern takes: its ordering, its fill, and the back end that suits it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.kernels.caching import cached_without_lock
from sparsegnep.kernels.workers import CHUNK, is_game_large, side_by_side, thread_count
from sparsegnep.linalg import ordering
from sparsegnep.linalg.memo import Value, pattern_digest
from sparsegnep.linalg.resources import ENTRY_BYTES, Resources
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


_minimum_degree = partial(ordering.minimum_degree, hubs_last=True)


def _dissection(graph: Sparse) -> Vector:
    """Without METIS, the next best is AMD that takes its time over the hubs."""
    return (ordering.nested_dissection if ordering.metis() else ordering.minimum_degree)(graph)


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
        self._adopt(self.fill)

    def _dissect_ahead(self) -> None:
        """If a region shows that `dissect` will be called for. That changes nothing but the time.

        METIS keeps the interpreter's lock, but AMD needs none.
        """

        def flops_of_region() -> float:
            region = ordering.region(self.graph, self.graph.shape[0] // REGIONS)
            return count_fill(region, _minimum_degree(region)).flops

        flops = REGIONS * self.recalled("region", flops_of_region)
        if self._uses * self._sides * flops / FLOPS_PER_ENTRY > self._dissection_work():
            _ = self._dissected

    def _adopt(self, fill: Fill) -> None:
        self.fill = fill
        self.entries, self.flops, self._leaf_flops = fill.entries, fill.flops, fill.leaf_flops

    def _is_surely_cheap(self) -> bool:
        if most_flops(self.graph) <= SMALL_MATRIX**3 / 3:
            return True
        # All factors of a narrow band together cost less than its count.
        return is_narrow(self.graph, ANALYSIS_WORK * self._pattern.nnz / self._uses)

    @cached_without_lock
    def graph(self) -> Sparse:
        """That of the pattern, for orderings."""
        return ordering.graph_of(self._pattern)

    @cached_without_lock
    def fill(self) -> Fill:
        """That of AMD's order, until `dissect` finds a better one."""
        if self._has_no_zero and self._last is None:
            return full_fill(self._pattern.shape[0])
        return self.recalled("amd", partial(self._counted, _minimum_degree, ANALYSIS_WORK))

    @cached_without_lock
    def _dissected(self) -> Fill:
        return self.recalled("dissection", partial(self._counted, _dissection, DISSECTION_WORK))

    def _counted(self, ordered: Callable[[Sparse], Vector], work_per_entry: int) -> Fill:
        self._resources.require_time(work_per_entry * self._pattern.nnz / self._sides)
        order = ordered(self.graph)
        if self._last is not None:
            order = order[np.argsort(np.isin(order, self._last), kind="stable")]
        return count_fill(self.graph, order)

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
            if self._dissected.flops < self.flops:  # AMD wins on trees
                self._adopt(self._dissected)
            del self._dissected

    def _dissection_work(self) -> float:
        """That of METIS, and of peeling before it and counting after it."""
        by_metis = DISSECTION_WORK * ordering.core_entries(self.graph)
        return by_metis + ANALYSIS_WORK * float(self._pattern.nnz) / self._sides
