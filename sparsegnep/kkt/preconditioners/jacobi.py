"""The diagonal of (M Λ + W), as if each variable answered a force by itself."""

from functools import cache

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.arithmetic import multiplied
from sparsegnep.kernels.products import product
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.problem.patterns import (
    same_pattern,
    squares,
    times_mirrored,
    transposed,
    with_values,
)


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
        if rows.size and same_pattern(matrix.G, matrix.Et):
            terms = with_values(matrix.G, multiplied(matrix.G.data, matrix.Et.data))
            of_rows = product(terms, 1 / stiffness)[rows]
        elif rows.size:
            of_rows = matrix.G[rows].multiply(matrix.Et[rows]) @ (1 / stiffness)
        if matrix.shape[2] and not self._is_tied:
            of_aggregates = product(times_mirrored(matrix.B, matrix.U), 1 / stiffness)
        of_M = structure.across_coupling.completed_later(np.append(of_rows, of_aggregates))
        of_W = np.append(matrix.slack[rows], np.ones(matrix.shape[2]))
        self._inverse = cache(lambda: 1 / (of_W + np.abs(of_M())))

    def solve(self, residual: Vector) -> Vector:
        """The preconditioned residual."""
        return np.asarray(self._inverse() * residual)
