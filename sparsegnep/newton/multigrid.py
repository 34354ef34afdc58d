"""Algebraic multigrid as an approximate inverse of a Laplacian-like matrix."""

import warnings

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.patterns import entry_rows
from sparsegnep.newton.backends import Singular


def is_laplacian_like(S: Sparse) -> bool:
    """Whether neighbours pull together, and so strongly that a diagonal is a poor inverse."""
    rows, diagonal = entry_rows(S), S.diagonal()
    off = np.where(rows != S.indices, S.data, 0.0)
    if (diagonal <= 0).any() or off.clip(min=0).sum() > -0.1 * off.clip(max=0).sum():
        return False
    pull = np.bincount(rows, -off, len(diagonal)) / diagonal
    return bool(0.9 < np.median(pull) < 1.1)


class Multigrid:
    """One V-cycle of pyamg's smoothed aggregation."""

    name = "pyamg"

    def factor(self, matrix: Sparse) -> None:
        import pyamg  # slow to import, and most games never need it

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Local weighting needs no spectral radius, whose estimate would draw
                # from NumPy's global generator.
                self._hierarchy = pyamg.smoothed_aggregation_solver(
                    sparse.csr_matrix(matrix),
                    smooth=("jacobi", {"weighting": "local", "omega": 1.6}),
                    presmoother=("gauss_seidel", {"sweep": "forward"}),
                    postsmoother=("gauss_seidel", {"sweep": "backward"}),
                    improve_candidates=[("gauss_seidel", {"sweep": "symmetric"}), None],
                    max_coarse=300,
                    coarse_solver="splu",
                )
            # pyamg leaves coarse levels in 1 x 1 blocks, which are slower than CSR.
            for level in self._hierarchy.levels[:-1]:
                level.A, level.P, level.R = level.A.tocsr(), level.P.tocsr(), level.R.tocsr()
            self.solve(np.ones(matrix.shape[0]))  # factors the coarsest level
        except (ValueError, RuntimeError) as error:
            raise Singular(str(error)) from error

    def solve(self, rhs: Vector) -> Vector:
        return self._descend(0, rhs)

    def _descend(self, depth: int, rhs: Vector) -> Vector:
        # pyamg's own driver adds two residuals per cycle that a preconditioner never reads.
        level = self._hierarchy.levels[depth]
        if depth == len(self._hierarchy.levels) - 1:
            return np.asarray(self._hierarchy.coarse_solver(level.A, rhs))
        solution = np.zeros(len(rhs))
        level.presmoother(level.A, solution, rhs)
        solution += level.P @ self._descend(depth + 1, level.R @ (rhs - level.A @ solution))
        level.postsmoother(level.A, solution, rhs)
        return solution
