"""JH after the bounds' multipliers and all slacks have been eliminated."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, TINY, Sparse, Vector
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import is_game_large, side_by_side, thread_count
from sparsegnep.problem.assembly import ChangingSelection
from sparsegnep.problem.patterns import (
    GrowingPattern,
    entry_rows,
    magnitudes,
    scaled,
    squares,
    times_mirrored,
    transposed,
)
from sparsegnep.problem.states import States
from sparsegnep.ranks.across import ALONE, NONE, Across, Later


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
    # Where G is a constant Gx + Gy B with the aggregates substituted: Gx and that Gy.
    rows_as_written: tuple[Sparse, Sparse] | None = None
    across_aggregates: Across = ALONE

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
        of_rows = self.across.completed_later(
            product(self.G, dx) if self.across.common.size else times(self.G, dx)
        )
        dy = self.across_aggregates.completed(product(self.B, dx))
        by_x, by_v, by_y = times(self.S, dx), times(self.E, dv), times(self.U, dy)
        _of_variables(by_x, self.barrier, dx, by_v, by_y, out=(image[:n],))
        _of_rows(of_rows(), self.slack, dv, times(self.Gy, dy), out=(image[n:],))
        return image

    def terms_through_aggregates(self, sizes: Vector) -> Vector:
        """The magnitude of the terms of U B dx, for a dx of these sizes."""
        totals = self.across_aggregates.completed(magnitudes(self.B) @ sizes)
        return np.asarray(magnitudes(self.U) @ totals)

    def times_curvature(self, dx: Vector) -> Vector:
        """(S + U B) dx."""
        dy = self.across_aggregates.completed(product(self.B, dx))
        return product(self.S, dx) + product(self.U, dy)

    def aggregate_roots(self, weight: Vector) -> Vector:
        """√κ of the best weighted fit U[:, a] ≈ κ B[a], which makes U B nearly symmetric."""
        return self.aggregate_roots_later(weight)()

    def aggregate_roots_later(self, weight: Vector) -> Later[Vector]:
        """Like `aggregate_roots`, but its terms travel with the next message."""
        later = self.across_aggregates.completed_later
        overlap = later(product(times_mirrored(self.B, self.U), weight))
        lengths = later(squares(self.B) @ weight)
        return lambda: np.sqrt(np.maximum(overlap(), 0) / np.maximum(lengths(), TINY))

    def multiples(self, rows: Vector, aggregates: Vector) -> Vector:
        """For pairs of a row of G and one of B: the first divided by the second, or else 0."""
        G, B = side_by_side(lambda: self.G[rows], lambda: self.B[aggregates])
        ones, across = np.ones(self.shape[0]), self.across.among(rows)
        terms = side_by_side(
            lambda: G.multiply(B) @ ones, lambda: squares(B) @ ones, lambda: squares(G) @ ones
        )
        overlap, of_B, of_G = map(across.completed_later, terms)
        factors = overlap() / np.maximum(of_B(), TINY)
        rest = across.completed(squares(G - scaled(B, factors)) @ ones)
        return np.where(rest <= MANY_ROUNDINGS**2 * of_G(), factors, 0.0)

    def is_symmetric(self, skew: float) -> bool:
        """Whether scaling the aggregates makes it so, up to this share of the diagonal."""
        ones, later = np.ones(self.shape[0]), self.across_aggregates.completed_later
        terms = side_by_side(
            lambda: times_mirrored(self.B, self.U) @ ones,
            lambda: squares(self.B) @ ones,
            lambda: transposed(squares(self.U)) @ ones,
        )
        overlap, of_B, of_U = map(later, terms)
        # The cosine between each column of U and its row of B.
        is_aligned = not (overlap() < (1 - 3 * skew) * np.sqrt(of_B() * of_U())).any()
        is_symmetric = self.G is self.Et and is_aligned and self.has_symmetric_curvature(skew)
        return self.across.everywhere(is_symmetric)

    def has_symmetric_curvature(self, skew: float) -> bool:
        """Whether the skew part of S is below this share of its diagonal."""
        S, ones = self.S, np.ones(self.shape[0])
        if np.array_equal(S.indices, entry_rows(S)):
            return True
        allowed = 2 * skew * np.abs(S.diagonal()) + MANY_ROUNDINGS * magnitudes(S) @ ones
        return bool((magnitudes(S - transposed(S)) @ ones <= allowed).all())

    def is_mostly_linear(self) -> bool:
        """Whether most variables have no curvature, so that no diagonal is near the matrix."""
        across = self.across.sharing(NONE)
        return 2 * across.count(self.S.diagonal() != 0) < across.size(self.shape[0])


class MatrixPatterns:
    """Puts each block of a NewtonMatrix on the union of its patterns so far."""

    def __init__(self) -> None:
        self._patterns = {name: GrowingPattern() for name in ("S", "U", "B", "G", "Gy", "Et")}
        self._transposed = ChangingSelection(transpose=True)
        self.version: tuple[int, ...] = ()  # changes when the matrix needs a new plan

    def fit(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """The same matrix on those patterns."""
        blocks = {name: known.fit(getattr(matrix, name)) for name, known in self._patterns.items()}
        symmetric = matrix.Et is matrix.G and blocks["Et"].nnz == blocks["G"].nnz
        if symmetric:
            blocks["Et"] = blocks["G"]
        self.version = (symmetric, *(pattern.version for pattern in self._patterns.values()))
        fitted = replace(matrix, **blocks)
        if is_game_large() and thread_count() > 1:  # threads can share a product only by rows
            vars(fitted)["E"] = self._transposed(fitted.Et)
        return fitted
