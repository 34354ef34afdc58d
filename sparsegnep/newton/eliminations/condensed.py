"""LDLᵀ of a nearly symmetric NewtonMatrix that eliminates the simplest variables itself.

A fill-reducing ordering would take them first too, but a library then spends most of its time on
ordering them, copying them and finding them again in memory.
"""

from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import multiplied
from sparsegnep.kernels.fusion import EACH, fused, where
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import product
from sparsegnep.newton.backends.factorization import Context, Factorization
from sparsegnep.newton.backends.fill import Fill, predict_fill
from sparsegnep.newton.backends.gram import Gram
from sparsegnep.newton.eliminations.augmented import REFINEMENTS
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.patterns import (
    entry_rows,
    same_arrays,
    scaled,
    stack_rows,
    transposed,
    with_values,
)

CACHED_ROWS = 10_000  # unknowns up to which the order of memory accesses does not matter
LEAF_ROWS = 8  # the most rows of a leaf, whose elimination joins them all
LEAF_SHARE = 0.25  # of the unknowns: fewer leaves do not repay the extra products


def find_leaves(matrix: NewtonMatrix) -> Vector | None:
    """Marks the variables with a pivot of their own and few rows; None if they do not pay."""
    (n, _, _), S, size = matrix.shape, matrix.S, sum(matrix.shape)
    if size <= CACHED_ROWS:
        return None
    rows = stack_rows([matrix.Et, matrix.B], n)
    counts, curved = np.bincount(rows.indices, minlength=n), entry_rows(S)
    leaves = (counts <= LEAF_ROWS) & (matrix.barrier + S.diagonal() > 0)
    tied = curved != S.indices
    leaves[curved[tied]] = leaves[S.indices[tied]] = False
    # Where the rows are shorter than the columns, they are what should go first.
    lengths = np.minimum(np.diff(rows.indptr), 2 * LEAF_ROWS)
    across = lengths @ product(with_values(rows, np.ones(rows.nnz)), 1.0 * leaves)
    pays = leaves.sum() > LEAF_SHARE * size and (counts * leaves) @ counts <= across
    return leaves if pays else None


@fused(EACH)
def _negated_inverse(curvature: Vector, barrier: Vector, is_leaf: Vector) -> Any:
    return where(is_leaf, -1 / (curvature + barrier), 0.0)


@fused(EACH)
def _substituted(top: Vector, forces: Vector, negated_inverse: Vector) -> Any:
    return (forces - top) * negated_inverse


class Condensation:
    """The upper triangle that is left: the other variables, then the rows and the aggregates."""

    _gram: Gram

    def __init__(self, matrix: NewtonMatrix, leaves: Vector) -> None:
        self._leaves, self.kept = leaves, np.flatnonzero(~leaves)
        self._read: tuple[Vector, ...] = ()
        self._take_rows(matrix)
        self.pattern, self._assemble = self._gram.pattern, None
        if count := len(self.kept):
            numbered = with_values(matrix.S, np.arange(matrix.S.nnz))[self.kept][:, self.kept]
            beside = with_values(self.rows, np.arange(self.rows.nnz))[:, self.kept]
            self._of_S, self._of_rows, own = numbered.data, beside.data, np.arange(count)
            i, j, fill = entry_rows(numbered), numbered.indices, self._gram.pattern
            self._share = np.where(i == j, 1.0, 0.5)
            self._assemble = Assembly(
                [np.minimum(i, j), own, beside.indices, fill.indices + count],
                [np.maximum(i, j), own, entry_rows(beside) + count, entry_rows(fill) + count],
                (count + fill.shape[0],) * 2,
            )
            self.pattern = self._assemble.pattern

    @cached_property
    def fill(self) -> Fill:
        """The predicted cost of its factor."""
        return predict_fill(self.pattern)

    def _take_rows(self, matrix: NewtonMatrix) -> None:
        values, n = (matrix.Et.data, matrix.U.data, matrix.B.data), matrix.shape[0]
        if same_arrays(self._read, values):
            return
        aggregates = matrix.B
        if aggregates.nnz:
            aggregates = scaled(aggregates, matrix.aggregate_roots(np.ones(n)))
        self.rows = stack_rows([matrix.Et, aggregates], n)
        if self._read:
            self._gram.take(self.rows)
        else:
            self._gram = Gram(self.rows, self._leaves)
        self._read = values

    def __call__(self, matrix: NewtonMatrix) -> Sparse:
        self._take_rows(matrix)
        S, n = matrix.S, matrix.shape[0]
        curvature = S.data if S.nnz == n and not self.kept.size else S.diagonal()
        self.negated_inverse = _negated_inverse(curvature, matrix.barrier, self._leaves)
        diagonal = np.append(-matrix.slack, np.full(matrix.shape[2], -1.0))
        fill = self._gram.with_diagonal(self.negated_inverse, diagonal)
        if self._assemble is None:
            return fill
        own = S.data.take(self._of_S) * self._share, matrix.barrier.take(self.kept)
        return self._assemble([*own, self.rows.data.take(self._of_rows), fill.data])


class Condensed:
    """Solves with the same symmetric neighbour as Augmented."""

    iterations, patience, exhausted = 0, REFINEMENTS, False

    def __init__(self, condensation: Condensation, context: Context) -> None:
        self._condensation = condensation
        self._factorization = Factorization("quasidefinite", context, fill=condensation.fill)

    @property
    def name(self) -> str:
        return f"direct, augmented, {self._factorization.name}"

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._factorization.factor(self._condensation(matrix))

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        rows, kept = self._condensation.rows, self._condensation.kept
        inverse, step, n = self._condensation.negated_inverse, np.empty(len(rhs)), rows.shape[1]
        top, bottom, dx = rhs[:n], rhs[n:], step[:n]
        rest = product(rows, multiplied(top, inverse, out=(dx,)))
        rest[: len(bottom)] += bottom
        solved = self._factorization.solve(np.append(top.take(kept), rest) if kept.size else rest)
        dx_of_kept, multipliers = np.split(solved, [len(kept)])
        _substituted(top, times(transposed(rows), multipliers), inverse, out=(dx,))
        dx[kept], step[n:] = dx_of_kept, multipliers[: len(bottom)]
        return step
