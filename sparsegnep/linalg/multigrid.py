"""Algebraic multigrid as an approximate inverse of a Laplacian-like matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import ROUNDING, Sparse, Vector
from sparsegnep.kernels.arithmetic import added
from sparsegnep.kernels.compiler import uniform, unsigned
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.matrix_products import MatrixProduct
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import arrays_of, product
from sparsegnep.kernels.relaxation import sweep
from sparsegnep.kernels.workers import CHUNK, in_parallel, is_game_large
from sparsegnep.linalg.analysis import TINY_MATRIX
from sparsegnep.linalg.libraries import SuperLU
from sparsegnep.linalg.work import PASSES
from sparsegnep.problem.assembly import ChangingSelection
from sparsegnep.problem.patterns import (
    compact,
    entry_rows,
    same_pattern,
    scaled,
    transposed,
    with_values,
)

LAPLACIAN_SLACK = 0.1  # how far the signs and sums of a row may be from a Laplacian's
DAMPING = 1.5  # of the Jacobi step that smooths the prolongation, and so halves the products


def is_laplacian_like(S: Sparse) -> bool:
    """Whether neighbours pull together, and so strongly that a diagonal is a poor inverse."""
    rows, diagonal = entry_rows(S), S.diagonal()
    off = np.where(rows != S.indices, S.data, 0.0)
    if (diagonal <= 0).any() or off.clip(min=0).sum() > -LAPLACIAN_SLACK * off.clip(max=0).sum():
        return False
    pull = np.bincount(rows, -off, len(diagonal)) / diagonal
    return bool(abs(np.median(pull) - 1) < LAPLACIAN_SLACK)


class _Product:
    """left @ diag(middle) @ right, again and again on the same patterns."""

    def __init__(self) -> None:
        self._compiled: MatrixProduct | None = None

    def __call__(self, left: Sparse, middle: Vector, right: Sparse) -> Sparse:
        if not is_game_large():
            return compact((scaled(left, None, middle) @ right).sorted_indices())
        self._compiled = self._compiled or MatrixProduct(left, right)
        return with_values(self._compiled.pattern, self._compiled(left, middle, right))


@fused(EACH)
def _residual(rhs: Vector, image: Vector) -> Any:
    return rhs - image


class _Level:
    """A matrix with this pattern, and the way to its aggregates. `members` marks those."""

    def __init__(self, pattern: Sparse, members: Sparse) -> None:
        self.pattern, self._members = pattern, members
        self._diagonal = unsigned(np.flatnonzero(entry_rows(pattern) == pattern.indices))
        self._smoothed, self._applied, self._restricted = _Product(), _Product(), _Product()
        self._by_columns = ChangingSelection(transpose=True)

    def coarsened(self, matrix: Sparse, smooth: Vector, unit: Vector) -> tuple[Sparse, Vector]:
        """The next matrix and its smooth vector. Rows are summed with x in this `unit`."""
        self._matrix, zeros = matrix, np.zeros(len(smooth))
        # Relaxing a constant makes it vanish at the variables that sit on a bound.
        smooth = np.abs(self.relaxed(zeros, self.relaxed(zeros, smooth, False), True)) / unit
        smooth += np.sqrt(ROUNDING) * smooth.max()  # so that no aggregate's basis vector vanishes
        lengths = np.sqrt(product(transposed(self._members), smooth**2))
        smooth *= unit * product(self._members, 1 / lengths)
        damping = -DAMPING * unit / product(matrix, unit, absolute=True)
        jacobi = scaled(matrix, damping)
        jacobi.data[self._diagonal] += 1
        self.prolong = self._smoothed(jacobi, smooth, self._members)
        self.restrict, ones = self._by_columns(self.prolong), np.ones(len(smooth))
        applied = self._applied(matrix, ones, self.prolong)
        return self._restricted(self.restrict, ones, applied), lengths

    def relaxed(self, rhs: Vector, old: Vector | None, backward: bool) -> Vector:
        """After a Gauss-Seidel sweep from `old`, or else from 0."""
        if not is_game_large():
            from pyamg.relaxation.relaxation import gauss_seidel

            new = np.zeros(len(rhs)) if old is None else old.copy()
            direction = "backward" if backward else "forward"
            gauss_seidel(sparse.csr_matrix(self._matrix), new, rhs, sweep=direction)
            return new
        new, size = np.empty(len(rhs)), len(rhs)
        given = uniform(rhs), uniform(rhs[:0] if old is None else old)
        arguments = arrays_of(self._matrix), self._diagonal, *given, new, backward
        starts = range(0, size, CHUNK)
        in_parallel(lambda start: sweep(start, min(start + CHUNK, size), *arguments), starts)
        return new

    def cycle(self, rhs: Vector, solve_coarse: Callable[[Vector], Vector]) -> Vector:
        """Relax, correct on the next level, and relax back."""
        solution = self.relaxed(rhs, None, False)
        coarse = solve_coarse(product(self.restrict, _residual(rhs, times(self._matrix, solution))))
        added(solution, times(self.prolong, coarse), out=(solution,))
        return self.relaxed(rhs, solution, True)


class Multigrid:
    """One V-cycle of smoothed aggregation, on pyamg's aggregates, which need only the pattern.

    pyamg's own set-up keeps coarse levels in 1 x 1 blocks, which took five times as long,
    and estimates spectral radii with NumPy's global generator.
    """

    name = "pyamg"
    x_unit: Vector  # the smooth vectors are those that are constant in the user's units

    def __init__(self, work: list[int]) -> None:
        self._levels: list[_Level] = []
        self._work = work

    def factor(self, matrix: Sparse) -> None:
        """Prepare for a CSR array."""
        self._cycle_work = PASSES * matrix.nnz
        self._work.append(PASSES * self._cycle_work)
        smooth = unit = 1 / self.x_unit
        depth = 0
        while matrix.shape[0] > TINY_MATRIX:
            if depth == len(self._levels) or not same_pattern(matrix, self._levels[depth].pattern):
                del self._levels[depth:]
                if (members := _aggregates(matrix)) is None:
                    break
                self._levels.append(_Level(matrix, members))
            matrix, smooth = self._levels[depth].coarsened(matrix, smooth, unit)
            depth, unit = depth + 1, np.ones(len(smooth))
        del self._levels[depth:]
        self._coarsest = SuperLU(pivot=True)
        self._coarsest.factor(matrix.tocsc())

    def solve(self, rhs: Vector, depth: int = 0) -> Vector:
        self._work.append(0 if depth else self._cycle_work)
        if depth == len(self._levels):
            return self._coarsest.solve(rhs)
        return self._levels[depth].cycle(rhs, lambda coarse: self.solve(coarse, depth + 1))


def _aggregates(matrix: Sparse) -> Sparse | None:
    """Marks each row's aggregate; None if those do not pay, or a diagonal entry is missing."""
    # Slow to import, and most games never need it.
    from pyamg.aggregation.aggregate import standard_aggregation

    if np.count_nonzero(entry_rows(matrix) == matrix.indices) < matrix.shape[0]:
        return None
    members = sparse.csr_array(standard_aggregation(sparse.csr_matrix(matrix))[0], dtype=float)
    pays = members.nnz and 2 * members.shape[1] <= matrix.shape[0]
    return compact(members) if pays else None
