"""Factoring a regularised matrix, and refining against the true one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.arithmetic import moved
from sparsegnep.kernels.fusion import EACH, SUM, fused
from sparsegnep.newton.eliminations.augmented import Elimination
from sparsegnep.newton.krylov.iterations import HEADROOM, Gmres
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.resources import Resources
from sparsegnep.ranks.across import NONE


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
            barrier=moved(matrix.barrier, boost * max(self.primal, least), self.primal_unit),
            slack=moved(matrix.slack, boost * max(self.dual, least), self.dual_unit),
        )


@fused(EACH, SUM)
def _difference(rhs: Vector, image: Vector, weights: Vector) -> Any:
    residual = rhs - image
    return residual, (residual * weights) ** 2


class Refinement:
    """GMRES on the true matrix, preconditioned by an elimination."""

    def __init__(
        self, matrix: NewtonMatrix, elimination: Elimination, weights: Vector, resources: Resources
    ) -> None:
        self._matrix, self._elimination, self._across = matrix, elimination, matrix.across_unknowns
        self._weights = self._across.once(weights)
        self._gmres = Gmres(matrix.apply, weights, resources, self._across)
        self.was_needed = False

    @property
    def iterations(self) -> int:
        """Krylov products, here and inside the elimination."""
        return self._gmres.iterations + self._elimination.iterations

    def _residual(self, rhs: Vector, step: Vector) -> tuple[Vector, float]:
        image = self._matrix.apply(step)
        squares = _difference(rhs, image, self._weights, out=(image,))[1]
        return image, float(np.sqrt(self._across.sharing(NONE).sum(squares)))

    def solve(self, rhs: Vector, target: float, first: Vector | None) -> tuple[Vector, float]:
        """A step, improved from `first` if that is given, and its true weighted residual."""
        elimination = self._elimination
        step = elimination.solve(rhs, target) if first is None else first
        residual, size = self._residual(rhs, step)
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
        refined_size = self._residual(rhs, refined)[1]
        # On a singular system GMRES buys the last few per cent with a huge step.
        return (refined, refined_size) if refined_size < max(0.5 * size, target) else (step, size)
