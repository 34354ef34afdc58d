"""A preconditioner for the augmented system: the game whose S is replaced by its diagonal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kkt.form import PRODUCTS, Form
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.patterns import diagonal_matrix, magnitudes, same_arrays


def is_diagonally_dominant(matrix: NewtonMatrix) -> bool:
    """Whether the diagonal of S is positive, and outweighs the rest in most rows."""
    diagonal = matrix.S.diagonal()
    others = magnitudes(matrix.S) @ np.ones(len(diagonal)) - np.abs(diagonal)
    return bool((diagonal > 0).all() and np.median(others / diagonal) < 1)


class DiagonalCurvature(Form):
    """`direct` gives the form that factors the simpler matrix."""

    patience = PRODUCTS

    def __init__(self, matrix: NewtonMatrix, direct: Callable[[NewtonMatrix], Form]) -> None:
        self._read: tuple[Vector, ...] = ()
        self._inner = direct(self._simplified(matrix))

    @property
    def name(self) -> str:
        return "krylov, augmented, gmres with diagonal curvature"

    def _simplified(self, matrix: NewtonMatrix) -> NewtonMatrix:
        if not same_arrays(self._read, (matrix.S.data,)):
            self._read, diagonal = (matrix.S.data,), np.abs(matrix.S.diagonal())
            others = magnitudes(matrix.S) @ np.ones(len(diagonal))
            self._S = diagonal_matrix(np.where(diagonal > 0, diagonal, others))
        return replace(matrix, S=self._S)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._inner.factor(self._simplified(matrix), weights)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._inner.solve(rhs, tolerance)
