"""Krylov iterations that measure the true, weighted residual.

SciPy's GMRES can neither keep its subspace from predictor to corrector, nor take a varying
preconditioner.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sparsegnep.annotations import FEW_ROUNDINGS, Vector
from sparsegnep.kernels.arithmetic import divided, moved, multiplied
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.products import dense_product
from sparsegnep.kernels.workers import over_chunks
from sparsegnep.linalg.resources import Resources
from sparsegnep.ranks.across import ALONE, Across

Operator = Callable[[Vector], Vector]
HEADROOM = 0.9  # of a tolerance: an inner solve leaves room for the rounding of the outer one
BASIS_FLOATS = 2e7  # per basis; a longer one is restarted
BASIS_VECTORS = 8, 400  # fewer stagnate; more spend the time on orthogonalisation
PROGRESS = 0.9  # a step that leaves more of the residual has stagnated
CANCELLED = 0.01  # if less of a vector is left, one pass of Gram-Schmidt loses orthogonality


@fused(EACH)
def _unweighted(vector: Vector, length: float, weights: Vector) -> Any:
    return vector / (length * weights)


def _subtract(vector: Vector, multiples: Vector, basis: Vector) -> None:
    """Take these multiples of the basis's rows from the vector."""

    def of_chunk(part: slice) -> None:
        vector[part] -= multiples @ basis[:, part]

    over_chunks(of_chunk, len(vector), len(basis))


class Gmres:
    """Flexible GMRES that keeps its subspace from one right-hand side to the next.

    The predictor and its correctors share a matrix, so later solves start nearly done.
    SciPy's gmres allows neither that nor a varying preconditioner. The basis is kept
    orthonormal in the range (the "adaptive simpler GMRES" of Jiránek and Rozložník).
    """

    def __init__(
        self, operator: Operator, weights: Vector, resources: Resources, across: Across = ALONE
    ) -> None:
        self._operator, self._weights, self._resources = operator, weights, resources
        self._across, self._longest = across, across.max_later(np.array(len(weights)), 1)
        self._directions = self._images = np.empty((0, len(weights)))
        self._mixtures = np.empty((0, 0))  # of the directions, which give each of the images
        self._used = 0
        self.iterations = 0

    @cached_property
    def _capacity(self) -> int:
        return int(np.clip(BASIS_FLOATS / self._longest(), *BASIS_VECTORS))

    def solve(
        self,
        rhs: Vector,
        tolerance: float,
        limit: int,
        precondition: Callable[[Vector, float], Vector],
    ) -> tuple[Vector, float]:
        """Return a solution and its weighted residual after at most `limit` products.

        `precondition` also gets the weighted residual that it should aim at.
        """
        residual, norm = multiplied(rhs, self._weights), self._across.norm
        before_restarts: list[Vector] = []
        lengths = np.zeros(self._capacity)  # along each image
        if self._used:
            lengths[: self._used] = self._overlaps(self._images[: self._used], residual)
            _subtract(residual, lengths[: self._used], self._images[: self._used])
        size, progressing = norm(residual), True
        for _ in range(limit):
            if not size > tolerance:
                break
            self._resources.check_time()
            # After a stagnating step the residual adds nothing new to the subspace.
            seed, length = (residual, size) if progressing else (self._images[self._used - 1], 1.0)
            direction = precondition(_unweighted(seed, length, self._weights), tolerance / size)
            if self._used == self._capacity:
                before_restarts = [sum(before_restarts, self._step(lengths))]
                self._used, lengths[:] = 0, 0.0
            if not self._extend(direction):
                break
            image = self._images[self._used - 1]
            lengths[self._used - 1] = length = self._across.dot(image, residual)
            previous, size = size, norm(moved(residual, -length, image, out=(residual,)))
            progressing = size < PROGRESS * previous
        return sum(before_restarts, self._step(lengths)), size

    def _overlaps(self, images: Vector, vector: Vector) -> Vector:
        return self._across.total(dense_product(images, self._across.once(vector)))

    def _step(self, lengths: Vector) -> Vector:
        used = self._used
        step = np.zeros(self._directions.shape[1])
        _subtract(step, -lengths[:used] @ self._mixtures[:used, :used], self._directions[:used])
        return step

    def _extend(self, direction: Vector) -> bool:
        self.iterations += 1
        used, capacity, norm = self._used, self._capacity, self._across.norm
        if not len(self._images):
            self._directions, self._images = np.empty((2, capacity, len(direction)))
            self._mixtures = np.zeros((capacity, capacity))
        images, image = self._images[:used], self._images[used]
        multiplied(self._operator(direction), self._weights, out=(image,))
        share, length = np.zeros(used), (original := norm(image))
        for _ in range(2 if used else 0):
            overlap = self._overlaps(images, image)
            _subtract(image, overlap, images)
            share += overlap
            before, length = length, norm(image)
            if length > CANCELLED * before:
                break
        if not length > FEW_ROUNDINGS * original:
            return False
        divided(image, length, out=(image,))
        multiplied(direction, 1.0, out=(self._directions[used],))
        self._mixtures[used, :used] = -(share @ self._mixtures[:used, :used]) / length
        self._mixtures[used, used] = 1 / length
        self._used += 1
        return True


def conjugate_gradients(
    operator: Operator,
    precondition: Operator,
    rhs: Vector,
    weights: Vector,
    tolerance: float,
    limit: int,
    resources: Resources,
) -> tuple[Vector, int, bool]:
    """Solve a positive definite system; also return the products used, and success."""
    products = 0

    def weighted(vector: Vector) -> Vector:
        nonlocal products
        products += 1
        resources.check_time()
        return np.asarray(weights * operator(weights * vector))

    shape = (len(rhs), len(rhs))
    inverse = LinearOperator(shape, lambda v: precondition(v / weights) / weights, dtype=float)
    matrix = LinearOperator(shape, weighted, dtype=float)
    solution, info = cg(matrix, weights * rhs, rtol=0, atol=tolerance, maxiter=limit, M=inverse)
    return weights * solution, products, info == 0
