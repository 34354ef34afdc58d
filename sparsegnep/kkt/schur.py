"""The form that factors the whole system on several ranks.

    [ K₁          C₁ ] [ own₁      ]
    [      K₂     C₂ ] [ own₂      ]        (R₁ K₁⁻¹ C₁ + R₂ K₂⁻¹ C₂ + D) interface = ...
    [ R₁   R₂    -D  ] [ interface ]

Each K is the augmented system of one rank's variables, and of the rows and aggregates that it alone
holds. So this is (M Λ + W) of (6), with a rank in the place of each player. Common rows that
repeat each other, like the two sides of a range, are merged first.
"""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import TINY, Vector
from sparsegnep.kkt.augmented import KINDS, Augmented
from sparsegnep.kkt.folding import reach_of_aggregates
from sparsegnep.kkt.form import Form, Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.parallel_rows import ParallelRows
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.interface import Interface
from sparsegnep.problem.patterns import scaled
from sparsegnep.ranks.across import Apart


class Schur(Form):
    """By LDLᵀ it solves with the nearest symmetric matrix. Only `inequalities` may be folded."""

    def __init__(
        self, matrix: NewtonMatrix, inequalities: Vector, context: Context, method: Method
    ) -> None:
        self._inequalities, self._context, self._method = inequalities, context, method
        self._analyse(matrix)

    def _analyse(self, matrix: NewtonMatrix) -> None:
        is_common = matrix.across.is_common(matrix.shape[1])
        may_merge = self._inequalities & is_common & (self._method is not Method.PIVOTED)
        self._merge = ParallelRows(matrix, may_merge)
        self._merge.holds(matrix)
        matrix = self._merge(matrix)
        self._across = matrix.across_unknowns
        inequalities = ~matrix.across.is_common(matrix.shape[1])
        inequalities[inequalities] = self._inequalities[~is_common]
        # An aggregate that nobody reads needs no other rank's terms.
        common = matrix.across_aggregates.common
        readers = matrix.across_aggregates.completed(reach_of_aggregates(matrix).acts_on)
        self._aggregates = common[readers[common] > 0]
        self._interface = Interface(KINDS[self._method], self._context, matrix.across)
        self._own = Augmented(
            self._terms(matrix), inequalities, self._context, self._method, self._interface
        )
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
        interface = self._interface.name
        return f"{self._own.name}, interface by {interface}" if interface else self._own.name

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        """Of all ranks, which wait for the slowest. Each counts its own part of the interface."""
        if self._step_work is None or not self._interface.name:  # it may have been an estimate
            ranks = self._across.ranks
            with self._across.together():
                own = self._own.step_work(matrix, budget / ranks)
            self._step_work = ranks * self._across.max(np.array(own))
        return self._step_work

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        if not self._merge.holds(matrix):
            self._analyse(matrix)
        matrix = self._merge(matrix)
        slack, count = matrix.slack[matrix.across.common], len(self._aggregates)
        self._interface.diagonal = lambda: -np.append(slack, np.ones(count))
        if self._method is Method.LDL and count:  # with U ≈ Bᵀκ, the unknown is κ dy
            roots = matrix.aggregate_roots_later(np.ones(matrix.shape[0]))
            self._interface.diagonal = lambda: (
                -np.append(slack, 1 / np.maximum(roots()[self._aggregates] ** 2, TINY))
            )
        self._own.factor(self._terms(matrix), weights)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        step = self._own.solve(self._across.once(self._merge.reduced(rhs)), tolerance)
        return self._merge.expanded(step, rhs)
