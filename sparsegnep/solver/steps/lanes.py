"""Independent blocks of a game that take their own σ and their own step lengths.

With one common step, the worst of a million variables holds back all players. A block's
own equalities stay satisfied at any step length; only the aggregates feel the difference.
Shared constraints would be violated by unequal steps, so games with any keep one lane.
"""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.structure import Structure

SMALLEST_LANE = 30  # variables; smaller blocks share one lane
OUTLIER_SHARE = 0.001


class Partition:
    """Entries labelled by lane, which come in long runs."""

    def __init__(self, labels: Vector, count: int) -> None:
        self._starts = np.flatnonzero(np.diff(labels, prepend=-1))
        self._lane, self._count = labels[self._starts], count
        self._lengths = np.diff(self._starts, append=len(labels))
        self.sizes = np.bincount(self._lane, self._lengths, count)

    def mean(self, values: Vector) -> Vector:
        """Per lane; 0 for an empty one."""
        sums = np.bincount(self._lane, np.add.reduceat(values, self._starts), self._count)
        return np.asarray(sums / np.maximum(self.sizes, 1))

    def longest_step(self, values: Vector, change: Vector) -> Vector:
        """Per lane, the step at which one of the positive `values` reaches zero."""
        fastest = np.full(self._count, -1e-100)
        np.minimum.at(fastest, self._lane, np.minimum.reduceat(change / values, self._starts))
        return np.asarray(-1 / fastest)

    def spread(self, per_lane: Vector) -> Vector:
        """Per entry; with a single lane, a scalar that broadcasts."""
        return per_lane if self._count == 1 else np.repeat(per_lane[self._lane], self._lengths)


class Lanes:
    """The lane of each variable, multiplier and pair (λ, w). Lane 0 is the common one."""

    def __init__(self, form: StandardForm, structure: Structure | None, smallest: int) -> None:
        variable, row = np.zeros(form.n, dtype=np.int32), np.zeros(form.n_rows, dtype=np.int32)
        if (
            structure is not None
            and structure.separable
            and structure.own_rows.size
            and not structure.coupling_rows.size
        ):
            block = structure.components
            large = np.bincount(block) >= smallest
            large &= np.bincount(form.at_bounds(block), minlength=len(large)) > 0
            if large.sum() > 1:
                variable = (np.cumsum(large) * large).astype(np.int32)[block]
                row[structure.own_rows] = variable[structure.anchor]
        self.count = int(variable.max()) + 1
        # In one large lane, a few pairs may overshoot instead; they are clipped afterwards.
        alone = structure is not None and self.count == 1 and form.m >= 1000
        self.outliers = int(OUTLIER_SHARE * form.m) if alone else 0
        dual = np.concatenate([form.at_bounds(variable), row])
        self.variables, self.multipliers, self.pairs = (
            Partition(labels, self.count) for labels in (variable, dual, dual[: form.m])
        )
