"""Algebraic multigrid as an approximate inverse of a Laplacian-like matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.backends.libraries import SuperLU
from sparsegnep.problem.patterns import compact, entry_rows, magnitudes, scaled

COARSEST = 300  # rows up to which a factorisation is cheaper than another level
STALLED_COARSENING = 0.8  # a level that keeps more of the rows does not pay
LAPLACIAN_SLACK = 0.1  # how far the signs and sums of a row may be from a Laplacian's
LEAST_SMOOTH = 1e-8  # keeps each aggregate's basis vector from vanishing
DAMPING = 1.5  # of the Jacobi step that smooths the prolongation


def is_laplacian_like(S: Sparse) -> bool:
    """Whether neighbours pull together, and so strongly that a diagonal is a poor inverse."""
    rows, diagonal = entry_rows(S), S.diagonal()
    off = np.where(rows != S.indices, S.data, 0.0)
    if (diagonal <= 0).any() or off.clip(min=0).sum() > -LAPLACIAN_SLACK * off.clip(max=0).sum():
        return False
    pull = np.bincount(rows, -off, len(diagonal)) / diagonal
    return bool(abs(np.median(pull) - 1) < LAPLACIAN_SLACK)


@dataclass(frozen=True)
class _Level:
    matrix: Sparse
    prolong: Sparse
    restrict: Sparse


class Multigrid:
    """One V-cycle of smoothed aggregation, from pyamg's aggregation and smoothers.

    pyamg's own set-up keeps coarse levels in 1 x 1 blocks, which took five times as long,
    and estimates spectral radii with NumPy's global generator.
    """

    name = "pyamg"
    x_unit: Vector  # the smooth vectors are those that are constant in the user's units

    def __init__(self) -> None:
        # Slow to import, and most games never need it.
        from pyamg.aggregation.aggregate import standard_aggregation
        from pyamg.relaxation.relaxation import gauss_seidel

        self._aggregate, self._smooth = standard_aggregation, gauss_seidel

    def factor(self, matrix: Sparse) -> None:
        self._levels: list[_Level] = []
        A = scaled(compact(matrix.tocsr()), 1 / self.x_unit, 1 / self.x_unit)
        smooth = np.ones(A.shape[0])
        while A.shape[0] > COARSEST:
            members = sparse.csr_array(self._aggregate(sparse.csr_matrix(A))[0], dtype=float)
            if not members.nnz or members.shape[1] > STALLED_COARSENING * A.shape[0]:
                break
            # Relaxing a constant makes it vanish at the variables that sit on a bound.
            self._smooth(sparse.csr_matrix(A), smooth, np.zeros(len(smooth)), sweep="symmetric")
            smooth = np.abs(smooth) + LEAST_SMOOTH * np.abs(smooth).max()
            lengths = np.sqrt(members.T @ smooth**2)
            tentative = scaled(members, smooth, 1 / lengths)
            damping = DAMPING / (magnitudes(A) @ np.ones(len(smooth)))
            prolong = compact(tentative - scaled(A @ tentative, damping))
            self._levels.append(_Level(sparse.csr_matrix(A), prolong, prolong.T.tocsr()))
            A, smooth = compact(self._levels[-1].restrict @ (A @ prolong)), lengths
        self._coarsest = SuperLU(pivot=True)
        self._coarsest.factor(A.tocsc())

    def solve(self, rhs: Vector) -> Vector:
        return self._cycle(rhs / self.x_unit, 0) / self.x_unit

    def _cycle(self, rhs: Vector, depth: int) -> Vector:
        if depth == len(self._levels):
            return self._coarsest.solve(rhs)
        level, solution = self._levels[depth], np.zeros(len(rhs))
        self._smooth(level.matrix, solution, rhs, sweep="forward")
        solution += level.prolong @ self._cycle(
            level.restrict @ (rhs - level.matrix @ solution), depth + 1
        )
        self._smooth(level.matrix, solution, rhs, sweep="backward")
        return solution
