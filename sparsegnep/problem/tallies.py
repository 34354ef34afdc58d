"""Aggregates that are plain sums, stored as the sums to which each variable adds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.sums import sums_by


@dataclass(frozen=True, eq=False)
class Tallies:
    """Each variable adds to the aggregate `entry`, and the first few to a later `second` too."""

    entry: Vector
    second: Vector
    size: int

    def __matmul__(self, x: Vector) -> Vector:
        totals = sums_by(self.entry, x, self.size)
        if len(self.second):
            totals += sums_by(self.second, x[: len(self.second)], self.size)
        return totals

    def of(self, variables: Vector | slice) -> "Tallies":
        """The same for some variables, of which those with a second aggregate come first."""
        if isinstance(variables, slice):
            return Tallies(self.entry[variables], self.second[variables], self.size)
        second = self.second[variables[variables < len(self.second)]]
        return Tallies(self.entry[variables], second, self.size)

    def matrix(self) -> Sparse:
        """B, in CSC."""
        rows, split = self.entry, len(self.second)
        starts = np.arange(len(rows) + 1, dtype=np.int32)
        if split:
            rows = np.append(np.column_stack([rows[:split], self.second]), rows[split:])
            starts += np.minimum(starts, split)
        B = sparse.csc_array((np.ones(len(rows)), rows, starts), (self.size, len(self.entry)))
        B.has_canonical_format = True
        return B
