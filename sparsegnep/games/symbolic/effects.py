"""Each player's derivative by its own variables, with its effect through the aggregates."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.slopes import Contributions, Entries, added_up, slopes
from sparsegnep.autodiff.values import SLOT, Side, Terms, Values, ascending, run_starts, runs


class Effects:
    """From the slopes of the aggregates' own formulas, `by_x` and `by_y`, which have `size` rows."""

    def __init__(self, program: Program, by_x: Entries, by_y: Entries, size: int) -> None:
        self._program, self._size = program, size
        B = _chained(program, by_x, by_y, size) if len(by_y.rows) else by_x
        self._B = B[ascending(B.columns)]

    def gradient(
        self,
        outputs: Values,
        groups: Vector,
        weights: Values | None,
        group_of: Vector,
        is_taker: Vector | None = None,
    ) -> Values:
        """For each variable, the slope of the weighted sum of its group's outputs.

        `group_of` is each variable's group, or -1. Groups marked `is_taker` take y as given.
        """
        by_x, by_y = slopes(self._program, outputs, (Side.X, Side.Y), groups, weights)
        direct = by_x[group_of[by_x.columns] == by_x.rows]
        if is_taker is not None:
            by_y = by_y[~is_taker[by_y.rows]]
        # Only pairs of one group are formed, so a total that all read costs no more than its terms.
        B, stride = self._B, np.int64(self._size)
        keys = np.append(by_y.rows * stride + by_y.columns, np.iinfo(np.int64).max)
        wanted = group_of[B.columns] * stride + B.rows
        places = keys.searchsorted(wanted)
        found = np.flatnonzero(keys[places] == wanted)
        effects = Terms.of(by_y.values[places[found]], B.values[found])
        targets = np.append(direct.columns, B.columns[found])
        terms = Terms.joined([Terms.of(direct.values), effects])
        return self._program.sums(len(group_of), targets, terms)


def _chained(program: Program, by_x: Entries, by_y: Entries, size: int) -> Entries:
    """B = by_x + by_y B, for one level of nesting after the other. Each row's entries are a run."""
    level, firsts = np.zeros(size, dtype=SLOT), np.flatnonzero(run_starts(by_y.rows))
    nested = by_y.rows[firsts]
    while ((deeper := np.maximum.reduceat(level[by_y.columns], firsts) + 1) > level[nested]).any():
        level[nested] = deeper
    B, starts, lengths = by_x[:0], np.zeros(size, dtype=int), np.zeros(size, dtype=int)
    for current in range(level.max() + 1):
        direct, outer = by_x[level[by_x.rows] == current], by_y[level[by_y.rows] == current]
        inner = B[runs(starts[outer.columns], lengths[outer.columns])]
        outer = outer[np.arange(len(outer.rows)).repeat(lengths[outer.columns])]
        parts = [
            Contributions(direct.rows, direct.columns, Terms.of(direct.values)),
            Contributions(outer.rows, inner.columns, Terms.of(outer.values, inner.values)),
        ]
        new = added_up(program, parts)
        counts, is_current = np.bincount(new.rows, minlength=size), level == current
        lengths[is_current] = counts[is_current]
        starts[is_current] = (len(B.rows) + counts.cumsum() - counts)[is_current]
        B = Entries.joined([B, new])
    return B
