"""Giving a sum an unknown of its own, where a NewtonMatrix has it written out many times.

This is the reverse of folding. The matrix gets larger but sparser, and its variables become leaves.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import FEW_ROUNDINGS, TINY, Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.kkt.form import Rewriting
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.assembly import Selection
from sparsegnep.problem.patterns import (
    compact,
    diagonal_matrix,
    entry_rows,
    same_arrays,
    squares,
    stack_rows,
    transposed,
    widened,
    with_values,
)

# Of the stiffness that a total has through its variables. Half the digits go to the pivot's
# growth, and half to its error, which refinement removes.
LEAST_PIVOT = 1e-8


class LiftedTotals(Rewriting):
    """Makes variables t of the aggregates that several rows read. With G = Gx + Gt B:

        [ S + diag(barrier)   0     Gxᵀ            Bᵀ ] [ dx ]
        [ 0                   κ     Gtᵀ            -I ] [ dt ]
        [ Gx                  Gt    -diag(slack)   0  ] [ dv ]
        [ B                   -I    0              0  ] [ dp ]

    If `symmetric`, the curvature κ takes the place of U ≈ Bᵀκ. Otherwise U and B stay as well.
    """

    def __init__(self, matrix: NewtonMatrix, symmetric: bool) -> None:
        self._n, self._rows, aggregates = matrix.shape
        self._is_lifted = np.zeros(aggregates, dtype=bool)
        if matrix.rows_as_written:
            readers = np.bincount(matrix.rows_as_written[1].indices, minlength=aggregates)
            terms = np.diff(matrix.B.indptr)
            self._is_lifted = readers * terms > readers + terms + 2
            self._is_lifted[matrix.across_aggregates.common] = False
        self._count = int(np.count_nonzero(self._is_lifted))
        self._stays = ~(self._is_lifted & symmetric)
        self._across_aggregates = matrix.across_aggregates.among(np.flatnonzero(self._stays))
        self._in_rows = self._in_costs = tuple[Vector, ...]()

    def _take_rows(self, matrix: NewtonMatrix) -> None:
        assert matrix.rows_as_written
        (by_x, by_y), is_lifted = matrix.rows_as_written, self._is_lifted
        by_x = by_x + by_y[:, ~is_lifted] @ matrix.B[~is_lifted]
        B, identity = matrix.B[is_lifted], diagonal_matrix(np.ones(self._count))
        G = sparse.block_array([[by_x, by_y[:, is_lifted]], [B, -identity]], format="csr")
        self._G, self._squares = compact(G.sorted_indices()), squares(B)
        self._B = widened(matrix.B[self._stays], G.shape[1])
        self._Gy = sparse.csr_array((G.shape[0], self._B.shape[0]))

    def _take_costs(self, matrix: NewtonMatrix) -> None:
        curvature = ~self._stays * matrix.aggregate_roots(np.ones(self._n)) ** 2
        of_totals = diagonal_matrix(curvature[self._is_lifted])
        self._S = compact(sparse.block_diag([matrix.S, of_totals], format="csr"))
        self._U = matrix.U[:, self._stays]
        self._U.resize(self._B.shape[::-1])
        self._curvature = matrix.S.diagonal()

    def __call__(self, matrix: NewtonMatrix) -> NewtonMatrix:
        if not self._count:
            return matrix
        if not same_arrays(self._in_rows, values := (matrix.G.data, matrix.B.data)):
            self._take_rows(matrix)
            self._in_rows = values
        if not same_arrays(self._in_costs, values := (matrix.S.data, matrix.U.data)):
            self._take_costs(matrix)
            self._in_costs = values
        pivots = np.maximum(np.abs(matrix.barrier + self._curvature), TINY)
        compliance = product(self._squares, 1 / pivots)
        barrier = np.append(matrix.barrier, LEAST_PIVOT / np.maximum(compliance, TINY))
        slack = np.append(matrix.slack, np.zeros(self._count))
        blocks = self._S, self._U, self._B, self._G, self._Gy, self._G
        return NewtonMatrix(
            *blocks, barrier, slack, across=matrix.across, across_aggregates=self._across_aggregates
        )

    def reduced(self, rhs: Vector) -> Vector:
        if not self._count:
            return rhs
        zeros = np.zeros(self._count)
        return np.concatenate([rhs[: self._n], zeros, rhs[self._n :], zeros])

    def expanded(self, step: Vector, rhs: Vector) -> Vector:
        if not self._count:
            return step
        return np.append(step[: self._n], step[self._n + self._count :][: self._rows])


def _full_blocks(S: Sparse) -> Vector:
    """Marks the variables of those diagonal blocks of S that are full, and have three or more."""
    lengths, row = np.diff(S.indptr), entry_rows(S)
    first = np.where(lengths > 0, np.append(S.indices, 0)[S.indptr[:-1]], np.arange(len(lengths)))
    is_full = (lengths > 2) & (lengths == np.bincount(first, minlength=len(first))[first])
    crosses = first[row] != first[S.indices]
    is_broken = np.bincount(first, ~is_full, len(first)) > 0
    is_broken[first[row[crosses]]] = is_broken[first[S.indices[crosses]]] = True
    return np.asarray(~is_broken[first])


class LiftedSquares(Rewriting):
    """Makes an aggregate aᵀ x of each full block of S that is a aᵀ plus a diagonal.

    Such is the curvature of a cost of a sum, where that sum was not declared an aggregate.
    """

    def __init__(self, matrix: NewtonMatrix, is_wanted: bool) -> None:
        S, self._read = matrix.S, tuple[Vector, ...]()
        self._members = np.flatnonzero(_full_blocks(S) & is_wanted)
        if self._members.size:
            self._members = self._members[self._split(S)[2]]
        if not self._members.size:
            return
        is_member = np.zeros(S.shape[0], dtype=bool)
        is_member[self._members], row = True, entry_rows(S)
        self._of_S = Selection(S, entries=~is_member[row] | (row == S.indices))
        self._diagonal = self._of_S(S).indptr[self._members]
        _, block = np.unique(S.indices[S.indptr[self._members]], return_inverse=True)
        self._columns = compact(
            sparse.csr_array((block, block, np.append(0, np.cumsum(is_member))))
        )

    def _split(self, S: Sparse) -> tuple[Vector, Vector, Vector]:
        """For each member: its entry of a, its diagonal, and whether its block has that form."""
        members, rows = self._members, S[self._members]
        first, second = (rows.indices[rows.indptr[:-1] + k] for k in range(2))
        with np.errstate(all="ignore"):
            # Off the diagonal, the entries between any three members tell the first one's a.
            of_first = S.data[S.indptr[first] + 1] * S.data[S.indptr[first] + 2]
            of_first = np.sqrt(of_first / S.data[S.indptr[second] + 2])
            own = np.where(members == first, of_first, rows.data[rows.indptr[:-1]] / of_first)
        factor, row = np.zeros(S.shape[0]), members[entry_rows(rows)]
        factor[members] = own = np.nan_to_num(own, posinf=0.0, neginf=0.0)
        rest, is_diagonal = rows.data - factor[row] * factor[rows.indices], row == rows.indices
        error = np.where(is_diagonal, -rest, np.abs(rest))
        misfits = first[entry_rows(rows)][~(error <= FEW_ROUNDINGS * np.abs(rows.data))]
        return own, np.maximum(rest[is_diagonal], 0.0), ~np.isin(first, misfits)

    def holds(self, matrix: NewtonMatrix) -> bool:
        values = matrix.S.data, matrix.U.data, matrix.B.data, matrix.Gy.data
        if not self._members.size or same_arrays(self._read, values):
            return True
        factor, diagonal, fits = self._split(matrix.S)
        S, columns = self._of_S(matrix.S), with_values(self._columns, factor)
        S = with_values(S, S.data.copy())
        S.data[self._diagonal] = diagonal
        B = stack_rows([matrix.B, transposed(columns).tocsr()], matrix.shape[0])
        U = compact(sparse.hstack([matrix.U, columns], format="csr"))
        self._blocks = {"S": S, "U": U, "B": B, "Gy": widened(matrix.Gy, B.shape[0])}
        self._read = values
        return bool(fits.all())

    def __call__(self, matrix: NewtonMatrix) -> NewtonMatrix:
        return replace(matrix, **self._blocks) if self._members.size else matrix
