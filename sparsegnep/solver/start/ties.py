"""Groups of variables that rows tie together, and means over them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.lookups import indexed
from sparsegnep.kernels.workers import side_by_side
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import column_components, keep_entries, row_reduce
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import ALONE, Across


@dataclass(frozen=True, eq=False)
class Groups:
    """Each entry's `label`. The groups that run through several ranks are common `across` them."""

    label: Vector
    across: Across = ALONE

    def sums(self, labels: Vector, values: Vector | None = None) -> Vector:
        """For each entry, the sum of the values with its label; by default, their number."""
        count = len(self.label) + len(self.across.common)  # also for groups without values
        return indexed(self.across.completed(np.bincount(labels, values, count)), self.label)

    @cached_property
    def _sizes(self) -> Vector:
        return self.sums(self.label)

    def means(self, values: Vector) -> Vector:
        """For each entry, the mean over its group."""
        return np.asarray(self.sums(self.label, values) / self._sizes)


def tied_variables(problem: Problem, G: Sparse) -> Groups:
    """The blocks that own rows tie together. Shared rows tie those that have none."""
    own = np.repeat(problem.rows.owner != SHARED, np.diff(G.indptr))
    own &= np.repeat(np.diff(G.indptr) > 1, np.diff(G.indptr))
    has_own = np.bincount(G.indices[own], minlength=problem.n) > 0
    ties = keep_entries(G, own | ~has_own[G.indices])
    label = column_components(ties)
    if not problem.rows.common.size:
        return Groups(label)
    return _joined(label, ties[problem.rows.common], problem.across)


def _joined(label: Vector, common_rows: Sparse, across: Across) -> Groups:
    """The groups of all ranks that meet in common rows become one, and get the first labels."""
    count = common_rows.shape[0]
    rows = np.flatnonzero(np.diff(common_rows.indptr))
    of_rows = label[common_rows.indices[common_rows.indptr[rows]]]
    # Each rank tells the others which of these rows it ties, as a matrix of its groups x rows.
    touching, number = np.unique(of_rows, return_inverse=True)
    ties = sparse.csr_array((np.ones(len(rows), bool), (number, rows)), (len(touching), count))
    joined = column_components(sparse.vstack(across.gathered(ties), format="csr"))
    renamed = count + np.arange(len(label))
    renamed[of_rows] = joined[rows]
    return Groups(renamed[label], across.sharing(np.arange(count)))


def spans_groups(rows: Sparse, groups: Groups, across_rows: Across) -> Vector:
    """Marks the rows with entries in several groups, on any ranks."""
    labels = indexed(groups.label, rows.indices)
    extremes = (partial(row_reduce, each, rows, labels, -1) for each in (np.minimum, np.maximum))
    least, largest = side_by_side(*extremes)
    spans = least != largest
    if (common := across_rows.common).size:
        # Only a common group can hold a row's entries on several ranks.
        own, is_filled = least[common], least[common] >= 0
        ranks, total = across_rows.total(np.array([is_filled, own * is_filled]))
        differs = (own >= len(groups.across.common)) | (own * ranks != total)
        spans[common] |= is_filled & (ranks > 1) & differs
    return np.asarray(across_rows.completed(spans) > 0)
