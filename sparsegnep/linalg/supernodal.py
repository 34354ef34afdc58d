"""A left-looking supernodal factorisation with static pivots: A = L D Lᵀ, or L D U on its pattern.

L and Uᵀ are the two *sides* of the factor, and a symmetric matrix has only one. Each panel takes
its updates in a fixed order, so no bit of the result depends on the number of threads.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, simd_kernel, uniform
from sparsegnep.kernels.native import at, dgemm, dtrsm
from sparsegnep.kernels.workers import Pipeline, over_ranges, side_by_side
from sparsegnep.linalg.complement import complement_places
from sparsegnep.linalg.libraries import Outer, Singular
from sparsegnep.linalg.resources import Resources
from sparsegnep.linalg.substitution import Factor, Substitution
from sparsegnep.linalg.supernodes import (
    WIDEST,
    Panels,
    Schedule,
    Sources,
    laid_out,
    panel_shapes,
    schedule,
    without_updates_from,
)
from sparsegnep.linalg.symbolic import Fill
from sparsegnep.problem.patterns import with_values

BLAS_FROM = 1000  # multiplications; for fewer, the call takes longer than a plain loop
EPSILON = np.finfo(float).eps
PLAIN, TRANSPOSED, LOWER, RIGHT, UNIT = (np.uint8(ord(letter)) for letter in "NTLRU")
Pointer = Any


class _Slice(NamedTuple):
    """Panels that one thread works on at a time.

    `resume` holds the one that it has come to, and the updates that this has taken so far.
    `terms` collects the size of what each of its pivots has lost by them.
    """

    number: int
    panels: Vector
    resume: Vector
    terms: Vector
    slice_of: Vector  # for all panels
    is_outer: Vector


class Supernodal:
    """Factors CSC matrices of one pattern; if they are `symmetric`, from their upper triangle.

    Between its slices it heeds the time limit and signals, and reports its progress on `what`.
    Its layout goes through `recalled`, which may have it from an earlier solve.
    The `outer` unknowns must have no others above them in the tree of `fill`.
    """

    def __init__(
        self,
        pattern: Sparse,
        fill: Fill,
        symmetric: bool,
        resources: Resources,
        what: str,
        recalled: Callable[[Hashable, Callable[[], Any]], Any] = lambda key, compute: compute(),
        outer: Outer | None = None,
    ) -> None:
        self.name = "supernodal ldl" if symmetric else "supernodal lu"
        self._order, self._resources, self._what = fill.order, resources, what
        self._outer, is_outer = outer, np.zeros(len(fill.order), dtype=bool)
        if outer:
            is_outer = np.isin(fill.order, outer.unknowns)
        shapes = panel_shapes(fill, is_outer)
        self._is_outer = is_outer[shapes.columns[:-1]]
        self._tallest = int(np.diff(shapes.row_starts).max())
        stored = int(shapes.offsets[-1])
        second_side = 0 if symmetric else stored
        # A row of a panel has an index and at most one update; an entry of the matrix, a place.
        words = stored + second_side + 2 * int(shapes.row_starts[-1]) + pattern.nnz
        resources.require_memory(words * EPSILON.itemsize, what)

        def layout() -> tuple[Panels, Sources, Schedule, Substitution]:
            panels, sources = laid_out(pattern, fill, shapes, symmetric)
            if outer:
                sources = without_updates_from(sources, self._is_outer)
            slices, substitution = side_by_side(
                lambda: schedule(fill, panels, sources),
                lambda: Substitution(fill, panels, self._is_outer),
            )
            return panels, sources, slices, substitution

        found = recalled(("layout", fill), layout)
        self._panels, self._sources, self._schedule, self._substitution = found
        if outer:
            self._complement = complement_places(
                pattern, fill, self._panels, self._is_outer, second_side
            )
        self._factor = Factor(np.empty(stored + second_side), np.ones(len(fill.order)), second_side)
        self._workspaces: list[tuple[Vector, Vector]] = []  # one for each thread that has worked

    def factor(self, matrix: Sparse) -> None:
        values, places, data = self._factor.values, self._sources.places, uniform(matrix.data)
        over_ranges(lambda start, stop: values[start:stop].fill(0.0), len(values))
        over_ranges(lambda start, stop: _scatter(start, stop, data, places, values), len(data))
        pipeline, caller = Pipeline(len(self._schedule.slices)), threading.current_thread()
        hubs = {number: (self._slice(number), threading.Lock()) for number in self._schedule.hubs}

        def factor_slice(number: int) -> None:
            # A hub takes its updates while their sources are in the cache, and others go on.
            for hub, lock in hubs.values():
                if hub.number > number and lock.acquire(blocking=False):
                    try:
                        self._advance(hub, pipeline)
                    finally:
                        lock.release()
            own, lock = hubs.get(number) or (self._slice(number), threading.Lock())
            with lock:
                while (needed := self._advance(own, pipeline)) >= 0 and pipeline.wait_for(needed):
                    pass
            self._resources.check_time()
            if (done := self._schedule.done[number]) < 1 and threading.current_thread() is caller:
                self._resources.show_progress(f"{self._what}: {done:.0%}")

        pipeline.run(factor_slice)
        if not self._factor.pivots.all():
            raise Singular("a column is zero")
        if self._outer:
            complement = with_values(self._complement, values.take(self._complement.data))
            self._outer.solver.factor(complement)

    def _slice(self, number: int) -> _Slice:
        progress = np.zeros(2, dtype=np.int64), np.empty(WIDEST)
        panels, slice_of = self._schedule.slices[number], self._schedule.slice_of
        return _Slice(number, panels, *progress, slice_of, self._is_outer)

    def _advance(self, own: _Slice, pipeline: Pipeline) -> int:
        """Go on until a source is not done, and return its slice; or -1 at the end."""
        try:
            workspace = self._workspaces.pop()
        except IndexError:
            floats = WIDEST * (WIDEST + self._tallest)
            workspace = np.empty((2, len(self._order)), dtype=np.int32), np.empty(floats)
        is_done = np.frombuffer(pipeline.done(), dtype=np.uint8)
        needed = _factor_panels(own, is_done, self._panels, self._sources, self._factor, *workspace)
        self._workspaces.append(workspace)
        return needed

    def solve(self, rhs: Vector) -> Vector:
        return self._substitution.solve(self._factor, rhs, self._outer)

    def pivots(self) -> Vector:
        """D, in the order of the matrix's rows. Its signs are the inertia of a symmetric matrix."""
        pivots = np.empty(len(self._order))
        pivots[self._order] = self._factor.pivots
        return pivots


@kernel
def _scatter(start: int, stop: int, data: Vector, places: Vector, values: Vector) -> None:
    for entry in range(start, stop):
        at(values, 0)[at(places, 0)[entry]] = at(data, 0)[entry]


@simd_kernel
def _factor_panels(
    own: _Slice,
    is_done: Vector,
    panels: Panels,
    sources: Sources,
    stored: Factor,
    indices: Vector,
    floats: Vector,
) -> int:
    """Go on until a source is not done, and return its slice; or -1 at the end."""
    values, pivots, second_side = stored
    slice_of = at(own.slice_of, 0)
    columns, offsets = at(panels.columns, 0), at(panels.offsets, 0)
    row_starts, rows = at(panels.row_starts, 0), at(panels.rows, 0)
    update_starts = at(sources.update_starts, 0)
    position, positions = at(indices, 0), at(indices, len(pivots))
    terms, scratch = at(own.terms, 0), at(floats, 0)
    factor, sides = at(values, 0), 2 if second_side else 1
    for index in range(own.resume[0], len(own.panels)):
        panel = own.panels[index]
        width = columns[panel + 1] - columns[panel]
        height = row_starts[panel + 1] - row_starts[panel]
        target, diagonal = at(factor, offsets[panel]), at(pivots, columns[panel])
        taken = own.resume[1] if index == own.resume[0] else 0
        for j in range(0 if taken else width):
            diagonal[j] = 1.0 if own.is_outer[panel] else target[j * height + j]
            terms[j] = abs(diagonal[j])
        for i in range(height):
            position[rows[row_starts[panel] + i]] = i
        for number in range(update_starts[panel] + taken, update_starts[panel + 1]):
            update = at(sources.updates, 3 * number)
            source, first = update[0], update[1]
            if slice_of[source] != own.number and at(is_done, 0)[slice_of[source]] == 0:
                own.resume[0], own.resume[1] = index, number - update_starts[panel]
                return int(slice_of[source])
            lead = row_starts[source + 1] - row_starts[source]
            for i in range(lead - first):
                positions[i] = position[rows[row_starts[source] + first + i]]
            depth, scales = columns[source + 1] - columns[source], at(pivots, columns[source])
            shape = lead - first, np.int64(update[2]), depth
            for side in range(sides):
                left = at(factor, offsets[source] + first + side * second_side)
                right = at(factor, offsets[source] + first + (1 - side) * second_side)
                into = at(target, side * second_side), height, positions, terms
                _subtract(into, (left, scales, right, lead), shape, scratch)
        if not own.is_outer[panel]:
            _eliminate(target, second_side, height, width, diagonal, terms)
    own.resume[0] = len(own.panels)
    return -1


@simd_kernel
def _subtract(
    into: tuple[Pointer, int, Pointer, Pointer],
    source: tuple[Pointer, Pointer, Pointer, int],
    shape: tuple[int, Any, int],
    scratch: Pointer,
) -> None:
    """Take left D rightᵀ from a panel. `terms` collects the size of what each pivot loses."""
    target, height, positions, terms = into
    left, pivots, right, lead = source
    rows, columns, depth = shape
    if depth == 1 or rows * columns * depth <= BLAS_FROM:
        for k in range(0, depth, 2):  # two columns at once halve the scattering
            has_second = k + 1 < depth
            one, two = at(left, k * lead), at(left, (k + has_second) * lead)
            of_one, of_two = pivots[k], pivots[k + has_second] * has_second
            for j in range(columns):
                first = of_one * right[k * lead + j]
                second = of_two * right[(k + has_second) * lead + j]
                terms[positions[j]] += abs(first * one[j]) + abs(second * two[j])
                changed = at(target, positions[j] * height)
                for i in range(j, rows):
                    changed[positions[i]] -= first * one[i] + second * two[i]
        return
    for k in range(depth):
        for j in range(columns):
            scratch[k * columns + j] = multiple = right[k * lead + j] * pivots[k]
            terms[positions[j]] += abs(multiple * left[k * lead + j])
    in_place = positions[rows - 1] - positions[0] == rows - 1
    product = at(target, positions[0] * (height + 1)) if in_place else at(scratch, WIDEST * WIDEST)
    kept, stride = (1.0, height) if in_place else (0.0, rows)
    factors = left, lead, scratch, columns
    dgemm((PLAIN, TRANSPOSED, *shape, -1.0, *factors, kept, product, stride))
    for j in range(0 if in_place else columns):
        changed, column = at(target, positions[j] * height), at(product, j * rows)
        for i in range(j, rows):
            changed[positions[i]] += column[i]


@simd_kernel
def _eliminate(
    panel: Pointer, second_side: int, height: int, width: int, pivots: Pointer, terms: Pointer
) -> None:
    """Factor a panel that has all its updates. `pivots` come in as the matrix's own diagonal."""
    by_blas = width * (height - width) > BLAS_FROM and width > 3
    end, sides = width if by_blas else height, 2 if second_side else 1
    for k in range(width):
        for side in range(sides):
            own, other = at(panel, side * second_side), at(panel, (1 - side) * second_side)
            changed = at(own, k * height)
            for j in range(k):
                column, multiple = at(own, j * height), other[j * height + k] * pivots[j]
                terms[k] += abs(multiple * column[k])
                for i in range(k, end):
                    changed[i] -= multiple * column[i]
        pivot = panel[k * height + k]
        if abs(pivot) <= EPSILON * terms[k]:
            # It is only rounding error. Refinement makes up for a small one of the intended sign.
            pivot = EPSILON * terms[k]
            for i in range(k + 1, k + 1 if terms[k] else height):
                pivot = max(pivot, np.sqrt(EPSILON) * abs(panel[k * height + i]))
            pivot = -pivot if pivots[k] < 0 else pivot
        pivots[k] = pivot
        for side in range(sides):
            changed = at(panel, side * second_side + k * height)
            for i in range(k + 1, end):
                changed[i] *= 1 / pivot
    for side in range(sides if by_blas else 0):
        below, other = at(panel, side * second_side + width), at(panel, (1 - side) * second_side)
        blocks = other, height, below, height
        dtrsm((RIGHT, LOWER, TRANSPOSED, UNIT, height - width, width, 1.0, *blocks))
        for k in range(width):
            changed, inverse = at(below, k * height), 1 / pivots[k]
            for i in range(height - width):
                changed[i] *= inverse
