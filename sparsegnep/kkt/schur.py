"""The form that factors the whole system on several ranks.

    [ K₁          C₁ ] [ own₁      ]
    [      K₂     C₂ ] [ own₂      ]        (R₁ K₁⁻¹ C₁ + R₂ K₂⁻¹ C₂ + D) interface = ...
    [ R₁   R₂    -D  ] [ interface ]

Each K is the augmented system of one rank's variables, and of the rows and aggregates that it alone
holds. So this is (M Λ + W) of (6), with a rank in the place of each player.
"""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import TINY, Vector
from sparsegnep.kkt.augmented import KINDS, Augmented
from sparsegnep.kkt.folding import reach_of_aggregates
from sparsegnep.kkt.form import Form, Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.factorization import Context
from sparsegnep.linalg.interface import Interface
from sparsegnep.problem.patterns import scaled
from sparsegnep.ranks.across import Apart


class Schur(Form):
    """By LDLᵀ it solves with the nearest symmetric matrix. Only `inequalities` may be folded."""

    def __init__(
        self, matrix: NewtonMatrix, inequalities: Vector, context: Context, method: Method
    ) -> None:
        self._across, self._is_symmetric = matrix.across_unknowns, method is Method.LDL
        # An aggregate that nobody reads needs no other rank's terms.
        common = matrix.across_aggregates.common
        readers = matrix.across_aggregates.completed(reach_of_aggregates(matrix).acts_on)
        self._aggregates = common[readers[common] > 0]
        self._interface = Interface(KINDS[method], context, matrix.across)
        self._own = Augmented(self._terms(matrix), inequalities, context, method, self._interface)
        self._step_work: float | None = None

    def _terms(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """This rank's terms of the matrix."""
        rows, Gy = matrix.across, matrix.Gy
        if Gy.nnz and rows.rank:
            Gy = scaled(Gy, rows.once(np.ones(Gy.shape[0])))
        of_aggregates = Apart(self._aggregates)
        return replace(matrix, Gy=Gy, across=Apart(rows.common), across_aggregates=of_aggregates)

    @property
    def name(self) -> str:
        return f"{self._own.name}, interface by {self._interface.name or 'nothing'}"

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        """Of all ranks, which wait for the slowest. Each counts its own part of the interface."""
        if self._step_work is None or not self._interface.name:  # it may have been an estimate
            ranks = self._across.ranks
            with self._across.together():
                own = self._own.step_work(matrix, budget / ranks)
            self._step_work = ranks * self._across.max(np.array(own))
        return self._step_work

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        slack, count = matrix.slack[matrix.across.common], len(self._aggregates)
        self._interface.diagonal = lambda: -np.append(slack, np.ones(count))
        if self._is_symmetric and count:  # with U ≈ Bᵀκ, the unknown is κ dy
            roots = matrix.aggregate_roots_later(np.ones(matrix.shape[0]))
            self._interface.diagonal = lambda: (
                -np.append(slack, 1 / np.maximum(roots()[self._aggregates] ** 2, TINY))
            )
        self._own.factor(self._terms(matrix), weights)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        return self._own.solve(self._across.once(rhs), tolerance)
