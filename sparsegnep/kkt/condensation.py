"""A NewtonMatrix as one sparse matrix, without the variables that are simplest to eliminate.

Those *leaves* have a pivot of their own, and no other variable in their row of S. With R for the
rows and aggregates (G; B), C for their columns (E, U), and Θ for the leaves' inverse pivots:

    [ S + diag(barrier)   C                          ]   the other variables
    [ R                   -diag(slack, 1) + Gy - RΘC ]   the rows and the aggregates

A fill-reducing ordering would take the leaves first too, but spend most of its time on them. It
might also take an equality before them, whose only pivot is then its regularisation.
"""

from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import gathered, joined, multiplied
from sparsegnep.kernels.fusion import EACH, fused, where
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import product
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.triple_product import TripleProduct, normal_matrix
from sparsegnep.problem.assembly import Assembly, Selection
from sparsegnep.problem.patterns import (
    entry_rows,
    keep_entries,
    same_arrays,
    scaled,
    stack_rows,
    transposed,
    with_values,
)

LEAF_ROWS = 16  # the most rows of a leaf, whose elimination joins them all


def find_leaves(matrix: NewtonMatrix) -> Vector:
    """Marks the leaves whose elimination adds no more entries than it removes.

    That holds for any with up to three rows, and for longer ones where many share their rows.
    """
    S, n = matrix.S, matrix.shape[0]
    rows = stack_rows([matrix.G, matrix.B], n)
    pushed = np.bincount(matrix.Et.indices, minlength=n) + np.diff(matrix.U.indptr)
    counts = np.maximum(np.bincount(rows.indices, minlength=n), pushed)
    leaves = (counts <= LEAF_ROWS) & (matrix.barrier + S.diagonal() > 0)
    curved = entry_rows(S)
    tied = curved != S.indices
    leaves[curved[tied]] = leaves[S.indices[tied]] = False
    longer = leaves & (counts > 3)
    part = keep_entries(with_values(rows, np.ones(rows.nnz, dtype=bool)), longer[rows.indices])
    joined = (part @ transposed(part)).nnz - np.count_nonzero(np.diff(part.indptr))
    removed = 2 * (part.nnz + np.count_nonzero(longer))
    return np.asarray(leaves if joined <= removed else leaves & ~longer)


@fused(EACH)
def _negated_inverse(curvature: Vector, barrier: Vector, is_leaf: Vector) -> Any:
    return where(is_leaf, -1 / (curvature + barrier), 0.0)


@fused(EACH)
def _substituted(top: Vector, forces: Vector, negated_inverse: Vector) -> Any:
    return (forces - top) * negated_inverse


class Condensation:
    """Assembles the matrix in CSC; if `symmetric`, the upper half of the nearest symmetric one.

    On a rank, the `common` unknowns get no diagonal of their own, and their aggregates no scaling.
    """

    def __init__(self, matrix: NewtonMatrix, symmetric: bool, leaves: Vector | None = None) -> None:
        n, rows, aggregates = matrix.shape
        self._symmetric, self._aggregates = symmetric, np.zeros(aggregates)
        self._leaves = leaves = np.zeros(n, dtype=bool) if leaves is None else leaves
        self._kept, self._read = np.flatnonzero(~leaves), tuple[Vector, ...]()
        self._product, self._assemble, count = None, None, len(self._kept)
        self.common = count + np.append(
            matrix.across.common, rows + matrix.across_aggregates.common
        )
        self._take_rows(matrix)
        diagonal = np.arange(count + rows + aggregates)
        places = [(diagonal, diagonal)]
        if count < n:
            left = Selection(self._R, entries=leaves[self._R.indices])
            right = Selection(self._Ct, entries=leaves[self._Ct.indices], transpose=True)
            self._of_leaves = left, right
            self._product = TripleProduct(left(self._R), right(self._Ct), lower=symmetric)
            fill = self._product.pattern
            places.append((entry_rows(fill) + count, fill.indices + count))
            if symmetric and not count:
                self.pattern = transposed(fill)
                return
        kept = ~leaves if count < n else None
        self._of_S = Selection(matrix.S, kept, kept)
        self._of_R, self._of_Ct = (Selection(part, None, kept) for part in (self._R, self._Ct))
        S, R, Ct, Gy = self._of_S(matrix.S), self._of_R(self._R), self._of_Ct(self._Ct), matrix.Gy
        places += [(entry_rows(S), S.indices), (Ct.indices, entry_rows(Ct) + count)]
        if symmetric:
            self._share = np.where(entry_rows(S) == S.indices, 1.0, 0.5)
            places = [(np.minimum(*ends), np.maximum(*ends)) for ends in places]
        else:
            places.append((entry_rows(R) + count, R.indices))
            places.append((entry_rows(Gy) + count, Gy.indices + count + rows))
        i, j = map(list, zip(*places, strict=True))
        self._assemble = Assembly(i, j, (len(diagonal), len(diagonal)))
        self.pattern = self._assemble.pattern

    def _take_rows(self, matrix: NewtonMatrix) -> None:
        values, n = (matrix.G.data, matrix.Et.data, matrix.U.data, matrix.B.data), matrix.shape[0]
        if same_arrays(self._read, values):
            return
        self._read, B = values, matrix.B
        if self._symmetric:
            if B.nnz:
                roots = matrix.aggregate_roots(np.ones(n))
                roots[matrix.across_aggregates.common] = 1.0
                B = scaled(B, roots)
            self._R = self._Ct = stack_rows([matrix.Et, B], n)
        else:
            self._R = stack_rows([matrix.G, B], n)
            self._Ct = stack_rows([matrix.Et, transposed(matrix.U).tocsr() if B.shape[0] else B], n)

    def __call__(self, matrix: NewtonMatrix) -> Sparse:
        self._take_rows(matrix)
        S, corner = matrix.S, np.append(-matrix.slack, self._aggregates - 1)
        corner[self.common - len(self._kept)] = 0.0
        values = [gathered(matrix.barrier, self._kept), corner]
        if self._product:
            curvature = S.data if S.nnz == S.shape[0] and not self._kept.size else S.diagonal()
            self._negated_inverse = _negated_inverse(curvature, matrix.barrier, self._leaves)
            left, right = self._of_leaves
            fill = self._product(left(self._R), self._negated_inverse, right(self._Ct))
            if self._symmetric:
                fill, values[1] = normal_matrix(fill, corner), np.zeros(len(corner))
            if self._assemble is None:
                return fill
            values.append(fill.data)
        assert self._assemble is not None
        S, Ct = self._of_S(S), self._of_Ct(self._Ct)
        if self._symmetric:
            return self._assemble([*values, S.data * self._share, Ct.data])
        return self._assemble([*values, S.data, Ct.data, self._of_R(self._R).data, matrix.Gy.data])

    def reduced(self, rhs: Vector) -> Vector:
        """The assembled matrix's right-hand side, from one over (dx, dv)."""
        if not self._product:
            return np.concatenate([rhs, self._aggregates])
        top, bottom = rhs[: len(self._leaves)], rhs[len(self._leaves) :]
        rest = product(self._R, multiplied(top, self._negated_inverse))
        rest[: len(bottom)] += bottom
        return joined([gathered(top, self._kept), rest]) if self._kept.size else rest

    def expanded(self, solved: Vector, rhs: Vector) -> Vector:
        """(dx, dv) for this `rhs`, from the assembled matrix's solution."""
        if not self._product:
            return solved[: len(rhs)]
        step, n, count = np.empty(len(rhs)), len(self._leaves), len(self._kept)
        forces = times(transposed(self._Ct), solved[count:])
        _substituted(rhs[:n], forces, self._negated_inverse, out=(step[:n],))
        step[self._kept], step[n:] = solved[:count], solved[count : count + len(rhs) - n]
        return step
