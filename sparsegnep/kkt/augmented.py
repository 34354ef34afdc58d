"""The form that factors the whole system.

    [ S + diag(barrier)   E              U  ] [ dx ]
    [ G                   -diag(slack)   Gy ] [ dv ]
    [ B                   0              -I ] [ dy ]

Sums that are written out many times get unknowns of their own. Then what costs nothing to
eliminate goes first: trivial aggregates, trivial or repeated inequalities, and leaves.
"""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.kkt.condensation import Condensation, find_leaves
from sparsegnep.kkt.folding import Folding, Substitution, reach_of_aggregates, reach_of_rows
from sparsegnep.kkt.form import Form, Method, Rewriting
from sparsegnep.kkt.lifting import LiftedSquares, LiftedTotals
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.parallel_rows import ParallelRows
from sparsegnep.linalg.analysis import SMALL_MATRIX, Context, Kind
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.libraries import Backend, Outer

KINDS: dict[Method, Kind] = {
    Method.LDL: "quasidefinite",
    Method.LU: "general",
    Method.PIVOTED: "pivoted",
}


def _without_trivial_aggregates(matrix: NewtonMatrix) -> Substitution:
    """Such as a total that only a linear row reads, or a single variable under another name."""
    is_worthwhile = sum(matrix.shape) > SMALL_MATRIX
    is_own = ~matrix.across_aggregates.is_common(matrix.shape[2])
    return Substitution(matrix, reach_of_aggregates(matrix).is_trivial & is_own & is_worthwhile)


def is_symmetric(matrix: NewtonMatrix, skew: float) -> bool:
    """Whether LDLᵀ would solve with the matrix, up to this share of its diagonal."""
    if not matrix.across.everywhere(matrix.G is matrix.Et):
        return False
    return matrix.is_symmetric(skew) or _without_trivial_aggregates(matrix)(matrix).is_symmetric(
        skew
    )


class Augmented(Form):
    """By LDLᵀ it solves with the nearest symmetric matrix. Only `inequalities` may be folded.

    Of a rank's matrix, the common rows and aggregates are left to the `interface`. Those
    rows must not be among the `inequalities`.
    """

    def __init__(
        self,
        matrix: NewtonMatrix,
        inequalities: Vector,
        context: Context,
        method: Method,
        interface: Backend | None = None,
    ) -> None:
        self._inequalities = inequalities
        self._context, self._method, self._interface = context, method, interface
        self._analyse(matrix)

    def _analyse(self, matrix: NewtonMatrix, lifts_squares: bool = True) -> None:
        self._rewritings: list[Rewriting] = []

        def rewritten(rewriting: Rewriting) -> NewtonMatrix:
            self._rewritings.append(rewriting)
            rewriting.holds(matrix)
            return rewriting(matrix)

        # No elimination may come before pivoting, which is there to choose a safer order.
        # With less than a chunk of entries, Python's overhead outweighs a smaller factor.
        entries = sum(matrix.shape) + matrix.S.nnz + matrix.G.nnz + matrix.B.nnz
        is_condensed = entries > CHUNK and self._method is not Method.PIVOTED
        symmetric, leaves = self._method is Method.LDL, None
        if is_condensed:
            matrix = rewritten(LiftedTotals(matrix, symmetric))
        matrix = rewritten(_without_trivial_aggregates(matrix))
        if is_condensed:
            matrix = rewritten(LiftedSquares(matrix, lifts_squares))
            removable = np.pad(self._inequalities, (0, matrix.shape[1] - len(self._inequalities)))
            is_folded = removable & reach_of_rows(matrix).is_trivial
            matrix = rewritten(Folding(matrix, is_folded))
            matrix = rewritten(ParallelRows(matrix, removable[~is_folded]))
            leaves = find_leaves(matrix)
        self._condense = Condensation(matrix, symmetric, leaves)
        common, outer = self._condense.common, None
        if self._interface and common.size:
            outer = Outer(common, self._interface)
        self._factorization = Factorization(KINDS[self._method], self._context, outer=outer)

    @property
    def name(self) -> str:
        return f"direct, augmented, {self._factorization.name}"

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        return self._factorization.step_work(self._condense.pattern, budget)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        rewritten = matrix
        for rewriting in self._rewritings:
            if not rewriting.holds(rewritten):
                # Blocks that were squares only by chance would come and go in every step.
                self._analyse(matrix, lifts_squares=not isinstance(rewriting, LiftedSquares))
                return self.factor(matrix, weights)
            rewritten = rewriting(rewritten)
        return self._factorization.factor(self._condense(rewritten))

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        given = []
        for rewriting in self._rewritings:
            given.append(rhs)
            rhs = rewriting.reduced(rhs)
        step = self._condense.expanded(self._factorization.solve(self._condense.reduced(rhs)), rhs)
        for rewriting in reversed(self._rewritings):
            step = rewriting.expanded(step, given.pop())
        return step
