"""Merging the inequalities and aggregates that are multiples of one row.

Such are a congested total and its capacity, or the two sides of a range. Each repetition widens
every separator that its row lies in, and twice the width takes eight times the flops.

With α for their multiples, and slack 1 and rhs 0 for an aggregate, the merged row has

    1 / slack = Σ α² / slack_i,    rhs = slack Σ α rhs_i / slack_i,    dv = Σ α dv_i.
"""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, TINY, Sparse, Vector
from sparsegnep.kkt.form import Rewriting
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.work import FLOPS_PER_ENTRY, PASSES
from sparsegnep.problem.assembly import Selection
from sparsegnep.problem.patterns import (
    entry_rows,
    same_arrays,
    signatures,
    stack_rows,
    transposed,
    with_values,
)
from sparsegnep.ranks.across import Across


def _values(matrix: NewtonMatrix) -> tuple[Vector, ...]:
    return matrix.G.data, matrix.B.data, matrix.U.data


def _numbered_lines(matrix: NewtonMatrix) -> Sparse:
    """The rows of G and B and the columns of U, holding each entry's place among the `_values`."""
    blocks = matrix.G, matrix.B, matrix.U
    ends = np.cumsum([block.nnz for block in blocks])
    G, B, U = map(with_values, blocks, np.split(np.arange(ends[-1]), ends[:-1]))
    return stack_rows([G, B, transposed(U).tocsr()], matrix.shape[0])


def _first_of_pattern(lines: Sparse, sought: Vector, across: Across) -> Vector:
    """For each sought line, the first of them with its pattern; for any other, itself."""
    first, lengths = np.arange(lines.shape[0]), across.completed(np.diff(lines.indptr))
    keys = signatures(lines, across)
    _, places, pattern = np.unique(keys[sought], return_index=True, return_inverse=True)
    alike = sought[places[pattern]]
    first[sought] = np.where(lengths[alike] == lengths[sought], alike, sought)
    return first


def _multiples(matrix: NewtonMatrix, copies: Sparse, originals: Sparse, across: Across) -> Vector:
    """The factor from each numbered original to its copy; NaN if there is none."""
    values, ones = np.concatenate(_values(matrix)), np.ones(matrix.shape[0])
    copy, original = values.take(copies.data), values.take(originals.data)

    def sums(terms: Vector) -> Vector:
        return across.completed(with_values(copies, terms) @ ones)

    factors = sums(copy * original) / np.maximum(sums(original**2), TINY)
    rest = copy - factors[entry_rows(copies)] * original
    return np.where(sums(rest**2) <= FEW_ROUNDINGS**2 * sums(copy**2), factors, np.nan)


class ParallelRows(Rewriting):
    """Merges into the `marked` rows, whose slack must be positive, all that repeats them.

    On ranks, these must be either common rows, or those of one rank's terms by themselves.
    """

    def __init__(self, matrix: NewtonMatrix, marked: Vector) -> None:
        (self._n, rows, aggregates), self._is_needed = matrix.shape, False
        across = matrix.across
        if not (across.everywhere(matrix.G is matrix.Et and not matrix.Gy.nnz) and marked.any()):
            return
        lines = _numbered_lines(matrix)
        is_own = ~matrix.across_aggregates.is_common(aggregates) & (not across.is_split)
        sought = np.flatnonzero(np.concatenate([marked, is_own, is_own]))
        original = _first_of_pattern(lines, sought, across)
        copies = np.flatnonzero((original < rows) & (original != np.arange(len(original))))
        # Even a dense factor of a few lines costs less than the passes that merge them.
        if len(copies) ** 3 < FLOPS_PER_ENTRY * PASSES * across.max(np.array(lines.nnz)):
            return
        factor = np.full(len(original), np.nan)
        factor[copies] = _multiples(
            matrix, lines[copies], lines[original[copies]], across.among(copies)
        )
        is_kept = np.isnan(factor[:rows])
        of_B, of_U = original[rows:].reshape(2, aggregates)
        is_merged = (of_B == of_U) & (factor[rows:].reshape(2, aggregates).prod(axis=0) >= 0)
        copies = np.flatnonzero(np.concatenate([~is_kept, is_merged, is_merged]))
        self._is_needed, self._read = bool(copies.size), tuple[Vector, ...]()
        self._pairs = lines[copies], lines[original[copies]], across.among(copies)
        self._kept, place = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        # The members of the merged rows are their originals, and then the rows that repeat those.
        heads = np.unique(original[copies])
        self._merged, self._members = place[heads], np.append(heads, np.flatnonzero(~is_kept))
        self._group = np.searchsorted(heads, np.append(heads, original[:rows][~is_kept]))
        self._group_of_aggregates = np.searchsorted(heads, of_B[is_merged])
        self._of_G, self._of_B = Selection(matrix.G, is_kept), Selection(matrix.B, ~is_merged)
        self._of_U = Selection(matrix.U, columns=~is_merged)
        self._Gy = matrix.Gy[is_kept][:, ~is_merged]
        self._across = matrix.across.among(self._kept)
        self._across_aggregates = matrix.across_aggregates.among(np.flatnonzero(~is_merged))

    def holds(self, matrix: NewtonMatrix) -> bool:
        """Whether the lines are still multiples, which nonlinear ones may be only by chance."""
        if not self._is_needed or matrix.across.everywhere(
            same_arrays(self._read, _values(matrix))
        ):
            return True
        factors = _multiples(matrix, *self._pairs)
        rows, groups = len(self._members) - len(self._merged), len(self._merged)
        self._factors = np.append(np.ones(groups), factors[:rows])
        curvature = factors[rows:].reshape(2, -1).prod(axis=0)
        self._curvature = np.bincount(self._group_of_aggregates, curvature, groups)
        self._read = _values(matrix)
        return bool(np.isfinite(factors).all() and (curvature >= 0).all())

    def __call__(self, matrix: NewtonMatrix) -> NewtonMatrix:
        if not self._is_needed:
            return matrix
        self._ratio = 1 / matrix.slack[self._members]
        ratios = np.bincount(self._group, self._factors**2 * self._ratio)
        self._slack = 1 / (ratios + self._curvature)
        slack, G = matrix.slack[self._kept], self._of_G(matrix.G)
        slack[self._merged] = self._slack
        B, U = self._of_B(matrix.B), self._of_U(matrix.U)
        matrix = replace(matrix, across=self._across, across_aggregates=self._across_aggregates)
        return replace(matrix, G=G, Et=G, Gy=self._Gy, B=B, U=U, slack=slack)

    def _merged_rhs(self, of_members: Vector) -> Vector:
        return self._slack * np.bincount(self._group, self._factors * self._ratio * of_members)

    def reduced(self, rhs: Vector) -> Vector:
        if not self._is_needed:
            return rhs
        top, bottom = rhs[: self._n], rhs[self._n :]
        smaller = np.concatenate([top, bottom[self._kept]])
        smaller[self._n + self._merged] = self._merged_rhs(bottom[self._members])
        return smaller

    def expanded(self, step: Vector, rhs: Vector) -> Vector:
        if not self._is_needed:
            return step
        whole, n = np.empty(len(rhs)), self._n
        of_members, dv = rhs[n:][self._members], whole[n:]
        # This is the merged row times dx. That product itself would lose an active row's digits.
        change = self._merged_rhs(of_members) + self._slack * step[n:][self._merged]
        whole[:n], dv[self._kept] = step[:n], step[n:]
        dv[self._members] = self._ratio * (self._factors * change[self._group] - of_members)
        return whole
