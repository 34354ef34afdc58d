"""Factoring a regularised matrix, and refining against the true one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.arithmetic import moved
from sparsegnep.kernels.fusion import EACH, SUM, fused
from sparsegnep.kkt.form import PRODUCTS, Form
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.krylov import HEADROOM, Gmres
from sparsegnep.linalg.resources import Resources
from sparsegnep.ranks.across import NONE

FEW_PRODUCTS = 2  # remove most of a regularisation; each further one finds one flat direction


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
    """GMRES on the true matrix, preconditioned by a form's solves."""

    def __init__(
        self, matrix: NewtonMatrix, form: Form, weights: Vector, resources: Resources
    ) -> None:
        self._matrix, self._form, self._across = matrix, form, matrix.across_unknowns
        self._weights = self._across.once(weights)
        self._gmres = Gmres(matrix.apply, weights, resources, self._across)
        self.was_needed = self._is_unfinished = False

    @property
    def iterations(self) -> int:
        """Krylov products, here and inside the form."""
        return self._gmres.iterations + self._form.iterations

    @property
    def exhausted(self) -> bool:
        """Whether the last solve ran out of Krylov products, rather than of digits."""
        return self._form.exhausted or self._is_unfinished

    def _residual(self, rhs: Vector, step: Vector) -> tuple[Vector, float]:
        image = self._matrix.apply(step)
        squares = _difference(rhs, image, self._weights, out=(image,))[1]
        return image, float(np.sqrt(self._across.sharing(NONE).sum(squares)))

    def continued(self, rhs: Vector, target: float, step: Vector) -> Vector:
        """The step after a further solve of the form's, for what it has left."""
        return step + self._form.solve(self._residual(rhs, step)[0], target)

    def solve(
        self, rhs: Vector, target: float, first: Vector | None, enough: float = 0.0
    ) -> tuple[Vector, float]:
        """A step, improved from `first` if that is given, and its true weighted residual.

        Beyond a few products, a residual of `enough` will do instead of the target.
        """
        form = self._form
        # Beginning from GMRES's kept subspace instead takes several times the products.
        step = form.solve(rhs, target) if first is None else first
        residual, size = self._residual(rhs, step)
        self.was_needed, self._is_unfinished = not size <= target, False
        if not np.isfinite(size):
            return step, np.inf
        if size <= target or form.exhausted:
            return step, size
        if enough > target:  # the second call goes on in the subspace of this one
            self._gmres.solve(residual, HEADROOM * target, FEW_PRODUCTS, form.solve)
        goal = max(target, enough)
        correction, left = self._gmres.solve(residual, HEADROOM * goal, form.patience, form.solve)
        self._is_unfinished = left > goal and form.patience == PRODUCTS
        refined = step + correction
        refined_size = self._residual(rhs, refined)[1]
        # On a singular system GMRES buys the last few per cent with a huge step.
        return (refined, refined_size) if refined_size < max(0.5 * size, target) else (step, size)
