"""Triangular solves with a supernodal factor, on threads.

The tree is cut by size alone into a few tiers of independent pieces. Going forward, a piece
collects its terms for rows outside itself in slots of its own, which are added in a fixed order.
"""

from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel, simd_kernel, uniform
from sparsegnep.kernels.native import at
from sparsegnep.kernels.workers import CHUNK, in_parallel, over_ranges
from sparsegnep.linalg.libraries import Outer
from sparsegnep.linalg.supernodes import Panels, panel_tree
from sparsegnep.linalg.symbolic import Fill, subtree_sums
from sparsegnep.ranks.across import NONE

TIERS = 1 / 32, 1 / 8, 1 / 2  # the shares of the factor below a panel at which a tier ends
LEAST_PIECE = 8 * CHUNK  # entries; a smaller one takes less time than waking a thread


class Factor(NamedTuple):
    """The panels' values, D, and where in the first U's panels begin; 0 if they are L's."""

    values: Vector
    pivots: Vector
    second_side: int


class Tier(NamedTuple):
    """Lists of panels that do not depend on each other, and the row of each of their slots."""

    pieces: list[Vector]
    slots: slice
    rows: Vector


class Substitution:
    """For the factors of one layout. The panels marked `is_outer` are not eliminated."""

    def __init__(self, fill: Fill, panels: Panels, is_outer: Vector) -> None:
        self._order, self._panels = fill.order, panels
        places = np.flatnonzero(is_outer.repeat(np.diff(panels.columns)))
        self._outer_places = places[np.argsort(fill.order[places])]
        self._tallest = int(np.diff(panels.row_starts).max())
        self._tiers, self._length = [], len(fill.order)
        self._forward = panels
        for pieces in _tiers(fill, panels, is_outer):
            first = self._length
            rows = [NONE, *map(self._give_slots, pieces[1:])]  # one piece may write to the rows
            self._tiers.append(Tier(pieces, slice(first, self._length), np.concatenate(rows)))

    def _give_slots(self, piece: Vector) -> Vector:
        """Let a piece write to new slots instead of the rows outside itself, and return those."""
        if self._forward is self._panels:
            self._forward = self._panels._replace(rows=self._panels.rows.copy())
        slot_of, rows = np.zeros((2, len(self._order)), dtype=np.int32)
        count = _redirect(piece, self._forward, self._length, slot_of, rows)
        self._length += count
        return rows[:count].copy()

    def solve(self, factor: Factor, rhs: Vector, outer: Outer | None) -> Vector:
        """Solve with L, D and U; between them, with the `outer` solver."""
        rhs, size = uniform(rhs), len(rhs)
        x, solution = np.empty(self._length), np.empty(size)
        over_ranges(lambda start, stop: _permute(start, stop, self._order, rhs, x), size)
        x[size:] = 0.0

        def forward(piece: Vector) -> None:
            _forward(piece, self._forward, factor, x, np.empty(self._tallest))

        def backward(piece: Vector) -> None:
            _backward(
                piece, self._panels, factor, x, np.empty(self._tallest), self._order, solution
            )

        for tier in self._tiers:
            in_parallel(forward, tier.pieces)
            np.add.at(x, tier.rows, x[tier.slots])
        if outer:
            places = self._outer_places
            x[places] = solution[outer.unknowns] = outer.solver.solve(x[places])
        for tier in reversed(self._tiers):
            in_parallel(backward, tier.pieces)
        return solution


def _tiers(fill: Fill, panels: Panels, is_outer: Vector) -> list[list[Vector]]:
    """The pieces of each tier, largest first. Small subtrees share a piece."""
    parent, entries = panel_tree(fill, panels), np.diff(panels.offsets) * ~is_outer
    limits = np.maximum(entries.sum() * np.array(TIERS), LEAST_PIECE)
    tier = np.where(is_outer, -1, np.searchsorted(limits, subtree_sums(parent, entries)))
    found = []
    for number in np.unique(tier[~is_outer]):
        members = np.flatnonzero(tier == number)
        is_root = np.append(tier, -1)[parent[members]] != number
        firsts = np.flatnonzero(np.append(True, is_root[:-1]))
        before = (np.cumsum(entries[members]) - entries[members])[firsts]
        pieces = np.split(members, firsts[np.flatnonzero(np.diff(before // limits[0])) + 1])
        found.append(sorted(pieces, key=lambda piece: -entries[piece].sum()))
    return found


@kernel
def _redirect(
    piece: Vector, panels: Panels, first: int, slot_of: Vector, redirected: Vector
) -> int:
    """Rename the rows outside the piece to slots from `first` on, and return their number."""
    columns, _, row_starts, rows = panels
    for panel in piece:
        for column in range(columns[panel], columns[panel + 1]):
            slot_of[column] = column + 1
    count = 0
    for panel in piece:
        for place in range(row_starts[panel], row_starts[panel + 1]):
            if not slot_of[rows[place]]:
                redirected[count] = rows[place]
                count += 1
                slot_of[rows[place]] = first + count
            rows[place] = slot_of[rows[place]] - 1
    return count


@kernel
def _permute(start: int, stop: int, order: Vector, rhs: Vector, x: Vector) -> None:
    for i in range(start, stop):
        at(x, 0)[i] = at(rhs, 0)[at(order, 0)[i]]


@simd_kernel
def _forward(piece: Vector, panels: Panels, factor: Factor, work: Vector, scratch: Vector) -> None:
    """Solve with L. A wide panel works on a dense copy of its rows' entries."""
    columns, offsets = at(panels.columns, 0), at(panels.offsets, 0)
    row_starts, values = at(panels.row_starts, 0), at(factor.values, 0)
    x, dense = at(work, 0), at(scratch, 0)
    for panel in piece:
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


@simd_kernel
def _backward(
    piece: Vector,
    panels: Panels,
    factor: Factor,
    work: Vector,
    scratch: Vector,
    order: Vector,
    solution: Vector,
) -> None:
    """Solve with D and U, and put the solution back in the matrix's order."""
    columns, offsets = at(panels.columns, 0), at(panels.offsets, 0)
    row_starts, values = at(panels.row_starts, 0), at(factor.values, factor.second_side)
    x, dense = at(work, 0), at(scratch, 0)
    for number in range(len(piece) - 1, -1, -1):
        panel = at(piece, 0)[number]
        first, width = columns[panel], columns[panel + 1] - columns[panel]
        rows, height = at(panels.rows, row_starts[panel]), row_starts[panel + 1] - row_starts[panel]
        is_narrow = width <= 3
        for i in range(width, width if is_narrow else height):
            dense[i] = x[rows[i]]
        for k in range(width - 1, -1, -1):
            column, total = at(values, offsets[panel] + k * height), 0.0
            if is_narrow:
                for i in range(k + 1, height):
                    total += column[i] * x[rows[i]]
            else:
                for i in range(k + 1, height):
                    total += column[i] * dense[i]
            found = x[first + k] / at(factor.pivots, first)[k] - total
            x[first + k] = dense[k] = at(solution, 0)[at(order, first)[k]] = found
