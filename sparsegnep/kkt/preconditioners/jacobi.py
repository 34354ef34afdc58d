"""The diagonal of (M Λ + W), as if each variable answered a force by itself."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.problem.patterns import squares, transposed


class Jacobi:
    """For the coupling rows, followed by the aggregates."""

    name = "diagonal"

    def __init__(self, matrix: NewtonMatrix, structure: Structure) -> None:
        self._structure, own = structure, structure.own_rows
        self._bound_rows = own[np.diff(matrix.G.indptr)[own] <= 1]
        # Own rows hold variables far more tightly than their pivots show.
        self._is_tied = structure.across.anywhere(len(own) > len(self._bound_rows))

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
        diagonal = np.abs(structure.across_coupling.completed(np.append(of_rows, of_aggregates)))
        self._inverse = 1 / (np.append(matrix.slack[rows], np.ones(matrix.shape[2])) + diagonal)

    def solve(self, residual: Vector) -> Vector:
        """The preconditioned residual."""
        return np.asarray(self._inverse * residual)
