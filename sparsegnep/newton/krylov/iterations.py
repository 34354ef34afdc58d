"""Krylov iterations that measure the true, weighted residual."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sparsegnep.annotations import FEW_ROUNDINGS, Vector
from sparsegnep.newton.resources import Resources

Operator = Callable[[Vector], Vector]
HEADROOM = 0.9  # of a tolerance: an inner solve leaves room for the rounding of the outer one
BASIS_FLOATS = 2e7  # per basis; a longer one is restarted
BASIS_VECTORS = 8, 400  # fewer stagnate; more spend the time on orthogonalisation
PROGRESS = 0.9  # a step that leaves more of the residual has stagnated
CANCELLED = 0.01  # if less of a vector is left, one pass of Gram-Schmidt loses orthogonality


def norm(vector: Vector) -> float:
    """The Euclidean norm, without the overhead of numpy.linalg.norm."""
    return float(np.sqrt(vector @ vector))


class Gmres:
    """Flexible GMRES that keeps its subspace from one right-hand side to the next.

    The predictor and its correctors share a matrix, so later solves start nearly done.
    SciPy's gmres allows neither that nor a varying preconditioner. The basis is kept
    orthonormal in the range (the "adaptive simpler GMRES" of Jiránek and Rozložník).
    """

    def __init__(self, operator: Operator, weights: Vector, resources: Resources) -> None:
        self._operator, self._weights, self._resources = operator, weights, resources
        self._capacity = int(np.clip(BASIS_FLOATS / max(len(weights), 1), *BASIS_VECTORS))
        self._directions = self._images = np.empty((0, len(weights)))
        self._used = 0
        self.iterations = 0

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
        residual = rhs * self._weights
        share = self._images[: self._used] @ residual
        solution = share @ self._directions[: self._used]
        residual -= share @ self._images[: self._used]
        size, progressing = norm(residual), True
        for _ in range(limit):
            if not size > tolerance:
                break
            self._resources.check_time()
            # After a stagnating step the residual adds nothing new to the subspace.
            seed = residual / size if progressing else self._images[self._used - 1]
            if not self._extend(precondition(seed / self._weights, tolerance / size)):
                break
            image = self._images[self._used - 1]
            length = image @ residual
            solution += length * self._directions[self._used - 1]
            residual -= length * image
            previous, size = size, norm(residual)
            progressing = size < PROGRESS * previous
        return solution, size

    def _extend(self, direction: Vector) -> bool:
        self.iterations += 1
        image = self._operator(direction) * self._weights
        if self._used == self._capacity:
            self._used = 0
        if not len(self._images):
            self._directions, self._images = np.empty((2, self._capacity, len(image)))
        images, original = self._images[: self._used], norm(image)
        share, length = np.zeros(self._used), original
        for _ in range(2):
            overlap = images @ image
            image -= overlap @ images
            share += overlap
            before, length = length, norm(image)
            if length > CANCELLED * before:
                break
        if not length > FEW_ROUNDINGS * original:
            return False
        self._images[self._used] = image / length
        self._directions[self._used] = (direction - share @ self._directions[: self._used]) / length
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
