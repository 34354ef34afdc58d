"""Each player's derivative by its own variables, with its effect through the aggregates."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.slopes import Contributions, Entries, added_up, slopes, slopes_up_to_hubs
from sparsegnep.autodiff.values import SLOT, Side, Terms, Values, ascending, run_starts, runs
from sparsegnep.kernels.lookups import indexed, keys_of, searched


class Effects:
    """From the slopes of the aggregates' own formulas, `by_x` and `by_y`."""

    def __init__(self, program: Program, by_x: Entries, by_y: Entries) -> None:
        self._program = program
        B = _chained(program, by_x, by_y) if len(by_y.rows) else by_x
        self._B = B[ascending(B.columns)]

    def gradient(
        self,
        outputs: Values,
        groups: Vector,
        weights: Values | None,
        group_of: Vector,
        is_taker: Vector,
    ) -> Values:
        """For each variable, the slope of the weighted sum of its group's outputs.

        `group_of` is each variable's group, or -1. Groups marked `is_taker` take y as given.
        """
        program = self._program
        by_x, by_y, by_hubs = slopes_up_to_hubs(program, outputs, groups, weights)
        direct = by_x[group_of[by_x.columns] == by_x.rows]
        parts = [(direct.columns, Terms.of(direct.values))]
        parts.append(_own_terms(by_y[~is_taker[by_y.rows]], self._B, group_of))
        if len(by_hubs.rows):  # such as a potential that is in everybody's cost
            slots, hubs = np.unique(by_hubs.columns, return_inverse=True)
            by_hubs = Entries(by_hubs.rows, hubs, by_hubs.values)
            of_x, of_y = slopes(program, Values(np.ones(len(slots)), slots), (Side.X, Side.Y))
            through_y = added_up(program, [_product(of_y, self._B[ascending(self._B.rows)])])
            parts.append(_own_terms(by_hubs, of_x, group_of))
            parts.append(_own_terms(by_hubs[~is_taker[by_hubs.rows]], through_y, group_of))
        targets = np.concatenate([variables for variables, _ in parts])
        return program.sums(len(group_of), targets, Terms.joined([terms for _, terms in parts]))


def _own_terms(outer: Entries, inner: Entries, group_of: Vector) -> tuple[Vector, Terms]:
    """Of outer @ inner, the terms whose row is their column's group, and those columns.

    No others are formed, so a total that all players read costs no more than its own terms.
    """
    stride = 1 + int(max(outer.columns.max(initial=0), inner.rows.max(initial=0)))
    keys = np.append(keys_of(outer.rows, outer.columns, stride), np.iinfo(np.int64).max)
    wanted = keys_of(group_of[inner.columns], inner.rows, stride)
    places = searched(keys, wanted)
    found = np.flatnonzero(indexed(keys, places) == wanted)
    return inner.columns[found], Terms.of(outer.values[places[found]], inner.values[found])


def _product(outer: Entries, inner: Entries) -> Contributions:
    """All terms of outer @ inner."""
    starts = inner.rows.searchsorted(outer.columns)
    lengths = inner.rows.searchsorted(outer.columns, side="right") - starts
    of_inner, of_outer = runs(starts, lengths)
    outer, inner = outer[of_outer], inner[of_inner]
    return Contributions(outer.rows, inner.columns, Terms.of(outer.values, inner.values))


def _chained(program: Program, by_x: Entries, by_y: Entries) -> Entries:
    """B = by_x + by_y B, for one level of nesting after the other."""
    size = 1 + max(by_x.rows.max(initial=0), by_y.rows.max(), by_y.columns.max())
    level, firsts = np.zeros(size, dtype=SLOT), np.flatnonzero(run_starts(by_y.rows))
    nested = by_y.rows[firsts]
    while ((deeper := np.maximum.reduceat(level[by_y.columns], firsts) + 1) > level[nested]).any():
        level[nested] = deeper
    B = by_x[level[by_x.rows] == 0]
    for current in range(1, level.max() + 1):
        direct, outer = by_x[level[by_x.rows] == current], by_y[level[by_y.rows] == current]
        parts = [Contributions(direct.rows, direct.columns, Terms.of(direct.values))]
        B = Entries.joined([B, added_up(program, [*parts, _product(outer, B)])])
        B = B[ascending(B.rows)]
    return B
