"""A left-looking supernodal factorisation with static pivots: A = L D Lᵀ, or L D U on its pattern.

L and Uᵀ are the two *sides* of the factor, and a symmetric matrix has only one. Each panel takes
its updates in a fixed order, so no bit of the result depends on the number of threads.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import simd_kernel, uniform
from sparsegnep.kernels.native import at, dgemm, dtrsm
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.linalg.libraries import Singular
from sparsegnep.linalg.resources import Resources
from sparsegnep.linalg.supernodes import (
    WIDEST,
    Panels,
    Sources,
    Wave,
    laid_out,
    panel_shapes,
    schedule,
)
from sparsegnep.linalg.symbolic import Fill

BLAS_FROM = 1000  # multiplications; for fewer, the call takes longer than a plain loop
EPSILON = np.finfo(float).eps
PLAIN, TRANSPOSED, LOWER, RIGHT, UNIT = (np.uint8(ord(letter)) for letter in "NTLRU")
Pointer = Any


class Supernodal:
    """Factors CSC matrices of one pattern; if they are `symmetric`, from their upper triangle.

    Between its slices it heeds the time limit and signals, and reports its progress on `what`.
    Its layout goes through `recalled`, which may have it from an earlier solve.
    """

    def __init__(
        self,
        pattern: Sparse,
        fill: Fill,
        symmetric: bool,
        resources: Resources,
        what: str,
        recalled: Callable[[Hashable, Callable[[], Any]], Any] = lambda key, compute: compute(),
    ) -> None:
        self.name = "supernodal ldl" if symmetric else "supernodal lu"
        self._order, self._resources, self._what = fill.order, resources, what
        shapes = panel_shapes(fill)
        self._tallest = int(np.diff(shapes.row_starts).max())
        stored = int(shapes.offsets[-1])
        self._second_side = 0 if symmetric else stored
        # A row of a panel has an index and at most one update; an entry of the matrix, a place.
        words = stored + self._second_side + 2 * int(shapes.row_starts[-1]) + pattern.nnz
        resources.require_memory(words * EPSILON.itemsize, what)

        def layout() -> tuple[Panels, Sources, list[Wave]]:
            panels, sources = laid_out(pattern, fill, shapes, symmetric)
            return panels, sources, schedule(fill, panels, sources)

        self._panels, self._sources, self._waves = recalled(("layout", fill), layout)
        self._values, self._pivots = np.empty(stored + self._second_side), np.empty(len(fill.order))
        self._workspaces: list[tuple[Vector, Vector]] = []  # one for each thread that has worked

    def factor(self, matrix: Sparse) -> None:
        factor = self._values, self._pivots, self._second_side
        self._values.fill(0.0)
        self._values[self._sources.places] = matrix.data

        def factor_slice(chosen: Vector) -> None:
            try:
                workspace = self._workspaces.pop()
            except IndexError:
                floats = WIDEST * (1 + WIDEST + self._tallest)
                workspace = np.empty((2, len(self._order)), dtype=np.int32), np.empty(floats)
            _factor_panels(chosen, self._panels, self._sources, *factor, *workspace)
            self._workspaces.append(workspace)

        for wave in self._waves:
            in_parallel(factor_slice, wave.slices)
            self._resources.check_time()
            if wave.done < 1:
                self._resources.show_progress(f"{self._what}: {wave.done:.0%}")
        if not self._pivots.all():
            raise Singular("a column is zero")

    def solve(self, rhs: Vector) -> Vector:
        solution, work = np.empty(len(rhs)), np.empty(len(rhs) + self._tallest)
        factor = self._values, self._pivots, self._second_side
        _substitute(self._panels, *factor, self._order, uniform(rhs), work, solution)
        return solution

    def pivots(self) -> Vector:
        """D, in the order of the matrix's rows. Its signs are the inertia of a symmetric matrix."""
        pivots = np.empty(len(self._order))
        pivots[self._order] = self._pivots
        return pivots


@simd_kernel
def _factor_panels(
    chosen: Vector,
    panels: Panels,
    sources: Sources,
    values: Vector,
    pivots: Vector,
    second_side: int,
    indices: Vector,
    floats: Vector,
) -> None:
    columns, offsets = at(panels.columns, 0), at(panels.offsets, 0)
    row_starts, rows = at(panels.row_starts, 0), at(panels.rows, 0)
    update_starts = at(sources.update_starts, 0)
    position, positions = at(indices, 0), at(indices, len(pivots))
    terms, scratch = at(floats, 0), at(floats, WIDEST)
    factor, sides = at(values, 0), 2 if second_side else 1
    for panel in chosen:
        width = columns[panel + 1] - columns[panel]
        height = row_starts[panel + 1] - row_starts[panel]
        target, diagonal = at(factor, offsets[panel]), at(pivots, columns[panel])
        for j in range(width):
            diagonal[j] = target[j * height + j]
            terms[j] = abs(diagonal[j])
        for i in range(height):
            position[rows[row_starts[panel] + i]] = i
        for number in range(update_starts[panel], update_starts[panel + 1]):
            update = at(sources.updates, 3 * number)
            source, first = update[0], update[1]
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
        _eliminate(target, second_side, height, width, diagonal, terms)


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


@simd_kernel
def _substitute(
    panels: Panels,
    values: Vector,
    pivots: Vector,
    second_side: int,
    order: Vector,
    rhs: Vector,
    work: Vector,
    solution: Vector,
) -> None:
    """Solve with L, D and U. A wide panel works on a dense copy of its rows' entries."""
    columns, offsets = at(panels.columns, 0), at(panels.offsets, 0)
    row_starts, count = at(panels.row_starts, 0), len(panels.columns) - 1
    x, dense = at(work, 0), at(work, len(order))
    for i in range(len(order)):
        x[i] = at(rhs, 0)[order[i]]
    for panel in range(count):
        first, width = columns[panel], columns[panel + 1] - columns[panel]
        rows, height = at(panels.rows, row_starts[panel]), row_starts[panel + 1] - row_starts[panel]
        if width <= 3:
            for k in range(width):
                column, known = at(values, offsets[panel] + k * height), x[first + k]
                for i in range(k + 1, height):
                    x[rows[i]] -= column[i] * known
            continue
        for i in range(height):
            dense[i] = x[rows[i]]
        for k in range(width):
            column, known = at(values, offsets[panel] + k * height), dense[k]
            for i in range(k + 1, height):
                dense[i] -= column[i] * known
        for i in range(height):
            x[rows[i]] = dense[i]
    for panel in range(count - 1, -1, -1):
        first, width = columns[panel], columns[panel + 1] - columns[panel]
        rows, height = at(panels.rows, row_starts[panel]), row_starts[panel + 1] - row_starts[panel]
        is_narrow = width <= 3
        for i in range(width, width if is_narrow else height):
            dense[i] = x[rows[i]]
        for k in range(width - 1, -1, -1):
            column, total = at(values, second_side + offsets[panel] + k * height), 0.0
            if is_narrow:
                for i in range(k + 1, height):
                    total += column[i] * x[rows[i]]
            else:
                for i in range(k + 1, height):
                    total += column[i] * dense[i]
            found = x[first + k] / at(pivots, first)[k] - total
            x[first + k] = dense[k] = at(solution, 0)[at(order, first)[k]] = found
