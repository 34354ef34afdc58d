"""The elimination that factors the whole NewtonMatrix."""

from typing import Protocol

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.newton.backends.factorization import Context, Factorization, Kind
from sparsegnep.newton.matrix import FullAssembly, NewtonMatrix, SymmetricAssembly

REFINEMENTS = 20  # outer steps on a factorisation; if they do not do, the factor is to blame
PRECONDITIONED_STEPS = 100  # and on a mere preconditioner


class Elimination(Protocol):
    """An approximate inverse of a NewtonMatrix, acting on (dx, dv)."""

    iterations: int  # Krylov products since `factor`
    patience: int  # outer GMRES steps worth spending before a stronger elimination
    exhausted: bool  # whether its own Krylov solve ran out of steps

    @property
    def name(self) -> str: ...

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None: ...

    def solve(self, rhs: Vector, tolerance: float) -> Vector: ...


class Augmented:
    """Factors the matrix itself or, as "quasidefinite", a symmetric one close to it."""

    iterations, patience, exhausted = 0, REFINEMENTS, False

    def __init__(self, matrix: NewtonMatrix, kind: Kind, context: Context) -> None:
        symmetric = kind == "quasidefinite"
        self._assemble = SymmetricAssembly(matrix) if symmetric else FullAssembly(matrix)
        self._factorization = Factorization(kind, context)
        self._aggregates = np.zeros(matrix.shape[2])

    @property
    def name(self) -> str:
        return f"direct, augmented, {self._factorization.name}"

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        self._factorization.factor(self._assemble(matrix))

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._factorization.solve(np.concatenate([rhs, self._aggregates]))[: len(rhs)]
