"""JH after the bounds' multipliers and all slacks have been eliminated."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import product
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.patterns import GrowingPattern, entry_rows, scaled, squares, transposed
from sparsegnep.problem.states import States
from sparsegnep.ranks.across import ALONE, Across

ASSEMBLY_BYTES = 36  # per entry of a sparse product, with its copies
REDUNDANT_PIVOT = 2e-15  # of a diagonal: a redundant row leaves a pivot of pure rounding error


@fused(EACH)
def _of_variables(by_x: Vector, barrier: Vector, dx: Vector, by_v: Vector, by_y: Vector) -> Any:
    return by_x + barrier * dx + by_v + by_y


@fused(EACH)
def _of_rows(by_x: Vector, slack: Vector, dv: Vector, by_y: Vector) -> Any:
    return by_x - slack * dv + by_y


@dataclass(frozen=True)
class NewtonMatrix:
    """The matrix of the unknowns (dx, dv, dy), where v are the rows' multipliers:

        [ S + diag(barrier)   E              U  ]
        [ G                   -diag(slack)   Gy ]
        [ B                   0              -I ]

    All blocks are CSR. `barrier` is λ/w of the bounds, `slack` is w/λ of g and 0 for h.
    """

    S: Sparse
    U: Sparse
    B: Sparse
    G: Sparse
    Gy: Sparse
    Et: Sparse  # the same object as G where the rows are symmetric
    barrier: Vector
    slack: Vector
    x_unit: Vector | None = None  # in the user's units, where x is equilibrated
    states: States | None = None
    across: Across = ALONE  # for vectors over the rows

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of variables, rows and aggregates."""
        return len(self.barrier), len(self.slack), self.B.shape[0]

    @cached_property
    def E(self) -> Sparse:
        """The rows' forces on the variables."""
        return transposed(self.Et)

    @property
    def across_unknowns(self) -> Across:
        """For vectors over (dx, dv)."""
        return self.across.sharing(len(self.barrier) + self.across.common)

    def apply(self, step: Vector) -> Vector:
        """The first two block rows times (dx, dv), with dy = B dx."""
        n, image = len(self.barrier), np.empty(len(step))
        dx, dv = step[:n], step[n:]
        dy = self.across.total(product(self.B, dx))
        by_x, by_v, by_y = times(self.S, dx), times(self.E, dv), times(self.U, dy)
        _of_variables(by_x, self.barrier, dx, by_v, by_y, out=(image[:n],))
        of_rows: Any = times(self.G, dx)
        if self.across.common.size:
            of_rows = self.across.completed(product(self.G, dx))
        _of_rows(of_rows, self.slack, dv, times(self.Gy, dy), out=(image[n:],))
        return image

    def aggregate_roots(self, weight: Vector) -> Vector:
        """√κ of the best weighted fit U[:, a] ≈ κ B[a], which makes U B nearly symmetric."""
        overlap = self.across.total(self.B.multiply(transposed(self.U)) @ weight)
        lengths = self.across.total(squares(self.B) @ weight)
        return np.asarray(np.sqrt(np.maximum(overlap, 0) / np.maximum(lengths, TINY)))


class MatrixPatterns:
    """Puts each block of a NewtonMatrix on the union of its patterns so far."""

    def __init__(self) -> None:
        self._patterns = {name: GrowingPattern() for name in ("S", "U", "B", "G", "Gy", "Et")}
        self.version: tuple[int, ...] = ()  # changes when the matrix needs a new plan

    def fit(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """The same matrix on those patterns."""
        blocks = {name: known.fit(getattr(matrix, name)) for name, known in self._patterns.items()}
        symmetric = matrix.Et is matrix.G and blocks["Et"].nnz == blocks["G"].nnz
        if symmetric:
            blocks["Et"] = blocks["G"]
        self.version = (symmetric, *(pattern.version for pattern in self._patterns.values()))
        return replace(matrix, **blocks)


class FullAssembly:
    """Assembles a NewtonMatrix as it is."""

    def __init__(self, matrix: NewtonMatrix) -> None:
        n, rows, k = matrix.shape
        y, diagonal = n + rows, np.arange(n + rows + k)
        placed = [
            (matrix.S, 0, 0),
            (matrix.U, 0, y),
            (matrix.G, n, 0),
            (matrix.Gy, n, y),
            (matrix.B, y, 0),
        ]
        self._assembly = Assembly(
            [entry_rows(block) + top for block, top, _ in placed] + [matrix.Et.indices, diagonal],
            [block.indices + left for block, _, left in placed]
            + [entry_rows(matrix.Et) + n, diagonal],
            (n + rows + k,) * 2,
        )
        self.pattern = self._assembly.pattern

    def __call__(self, matrix: NewtonMatrix) -> Sparse:
        blocks = (matrix.S, matrix.U, matrix.G, matrix.Gy, matrix.B, matrix.Et)
        diagonal = [matrix.barrier, -matrix.slack, np.full(matrix.shape[2], -1.0)]
        return self._assembly([block.data for block in blocks] + diagonal)


class SymmetricAssembly:
    """Assembles the upper triangle of a quasi-definite matrix close to a NewtonMatrix."""

    def __init__(self, matrix: NewtonMatrix) -> None:
        n, rows, k = matrix.shape
        i, j, diagonal = entry_rows(matrix.S), matrix.S.indices, np.arange(n + rows + k)
        self._share = np.where(i == j, 1.0, 0.5)
        self._assembly = Assembly(
            [np.minimum(i, j), matrix.Et.indices, matrix.B.indices, diagonal],
            [
                np.maximum(i, j),
                entry_rows(matrix.Et) + n,
                entry_rows(matrix.B) + n + rows,
                diagonal,
            ],
            (n + rows + k,) * 2,
        )
        self._fitted: tuple[Vector, Vector, Vector] | None = None

    def __call__(self, matrix: NewtonMatrix) -> Sparse:
        U, B = matrix.U.data, matrix.B.data
        if not len(B):
            self._fitted = U, B, B
        elif self._fitted is None or self._fitted[0] is not U or self._fitted[1] is not B:
            self._fitted = (
                U,
                B,
                scaled(matrix.B, matrix.aggregate_roots(np.ones(matrix.shape[0]))).data,
            )
        diagonal = [matrix.barrier, -matrix.slack, np.full(matrix.shape[2], -1.0)]
        return self._assembly(
            [matrix.S.data * self._share, matrix.Et.data, self._fitted[2], *diagonal]
        )
