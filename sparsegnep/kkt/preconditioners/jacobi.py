"""The diagonal of (M Λ + W), as if each variable answered a force by itself.

A limit on a total that also enters the costs makes two equations that differ only by

    dy - slack dv,

however large their common terms are. Such a row and its aggregate are solved for together.
"""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.problem.patterns import squares, transposed, with_values

LARGEST_MARK = 2**40  # sets whose sums coincide by chance only weaken the preconditioner


def _twins(G: Sparse, B: Sparse, structure: Structure) -> tuple[Vector, Vector]:
    """Rows of G, and the rows of B that have the same variables. None comes twice."""
    marks = np.random.default_rng(0).integers(1, LARGEST_MARK, G.shape[1]).astype(float)
    keys = [structure.across.total(with_values(part, np.ones(part.nnz)) @ marks) for part in (G, B)]
    common, rows, aggregates = np.intersect1d(*keys, return_indices=True)
    return rows[common != 0], aggregates[common != 0]


class Jacobi:
    """For the coupling rows, followed by the aggregates."""

    name = "diagonal"

    def __init__(self, matrix: NewtonMatrix, structure: Structure) -> None:
        self._structure, own = structure, structure.own_rows
        self._bound_rows = own[np.diff(matrix.G.indptr)[own] <= 1]
        # Own rows hold variables far more tightly than their pivots show.
        self._is_tied = structure.across.anywhere(len(own) > len(self._bound_rows))
        self._rows = self._aggregates = np.empty(0, dtype=int)
        if structure.coupling_rows.size and matrix.shape[2]:
            self._rows, self._aggregates = _twins(
                matrix.G[structure.coupling_rows], matrix.B, structure
            )

    def factor(self, matrix: NewtonMatrix, pivots: Vector) -> None:
        """`pivots` is the diagonal of the players' own blocks."""
        structure, rows, bounds = self._structure, self._structure.coupling_rows, self._bound_rows
        of_rows, of_aggregates = np.zeros(len(rows)), np.zeros(matrix.shape[2])
        stiffness = np.abs(pivots)
        if bounds.size:
            stiffness = stiffness + transposed(squares(matrix.G[bounds])) @ (
                1 / matrix.slack[bounds]
            )
        G = matrix.G[rows]
        if rows.size:
            of_rows = G.multiply(matrix.Et[rows]) @ (1 / stiffness)
        if not self._is_tied:
            of_aggregates = matrix.B.multiply(transposed(matrix.U)) @ (1 / stiffness)
        of_rows, of_aggregates = (
            np.abs(structure.across.total(m)) for m in (of_rows, of_aggregates)
        )
        self._inverse = 1 / np.append(matrix.slack[rows] + of_rows, 1 + of_aggregates)
        if not self._rows.size:
            return
        G, B, ones = G[self._rows], matrix.B[self._aggregates], np.ones(matrix.shape[0])
        overlap, length = (structure.across.total(m @ ones) for m in (G.multiply(B), squares(B)))
        ratio = np.where(overlap * length != 0, overlap / length, np.nan)  # G ≈ ratio B
        slack, by_row, by_total = (
            matrix.slack[rows[self._rows]],
            of_rows[self._rows],
            of_aggregates[self._aggregates],
        )
        determinant = slack * (1 + by_total) + by_row
        self._inverse[self._rows] = (1 + by_total) / determinant
        self._inverse[len(rows) + self._aggregates] = (slack + by_row) / determinant
        self._off_diagonal = np.nan_to_num([by_total * ratio, by_row / ratio]) / determinant

    def solve(self, residual: Vector) -> Vector:
        """The preconditioned residual."""
        step = self._inverse * residual
        if self._rows.size:
            totals = len(self._structure.coupling_rows) + self._aggregates
            step[self._rows] -= self._off_diagonal[0] * residual[totals]
            step[totals] -= self._off_diagonal[1] * residual[self._rows]
        return step
