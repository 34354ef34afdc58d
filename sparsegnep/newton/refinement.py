"""Factoring a regularised matrix, and refining against the true one."""

from dataclasses import dataclass, replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.newton.eliminations.augmented import Elimination
from sparsegnep.newton.krylov.iterations import HEADROOM, Gmres, norm
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.resources import Resources


@dataclass(frozen=True)
class Regularization:
    """Diagonals for the variables and the rows, as levels times units."""

    primal_unit: Vector
    dual_unit: Vector
    primal: float
    dual: float
    proximal: bool = False  # whether the regularised step is acceptable in its own right

    def added_to(self, matrix: NewtonMatrix, least: float, boost: float) -> NewtonMatrix:
        """The matrix with each level raised to `least`, then multiplied by `boost`."""
        return replace(
            matrix,
            barrier=matrix.barrier + boost * max(self.primal, least) * self.primal_unit,
            slack=matrix.slack + boost * max(self.dual, least) * self.dual_unit,
        )


class Refinement:
    """GMRES on the true matrix, preconditioned by an elimination."""

    def __init__(
        self, matrix: NewtonMatrix, elimination: Elimination, weights: Vector, resources: Resources
    ) -> None:
        self._matrix, self._elimination, self._weights = matrix, elimination, weights
        self._gmres = Gmres(matrix.apply, weights, resources)
        self.was_needed = False

    @property
    def iterations(self) -> int:
        """Krylov products, here and inside the elimination."""
        return self._gmres.iterations + self._elimination.iterations

    def solve(self, rhs: Vector, target: float, first: Vector | None) -> tuple[Vector, float]:
        """A step, improved from `first` if that is given, and its true weighted residual."""
        elimination = self._elimination
        step = elimination.solve(rhs, target) if first is None else first
        residual = self._matrix.apply(step)
        np.subtract(rhs, residual, out=residual)
        size = norm(residual * self._weights)
        self.was_needed = not size <= target
        if not np.isfinite(size):
            return step, np.inf
        if size <= target or elimination.exhausted:
            return step, size
        refined = (
            step
            + self._gmres.solve(
                residual, HEADROOM * target, elimination.patience, elimination.solve
            )[0]
        )
        refined_size = norm((rhs - self._matrix.apply(refined)) * self._weights)
        # On a singular system GMRES buys the last few per cent with a huge step.
        return (refined, refined_size) if refined_size < max(0.5 * size, target) else (step, size)
