"""The form that factors the whole system.

    [ S + diag(barrier)   E              U  ] [ dx ]
    [ G                   -diag(slack)   Gy ] [ dv ]
    [ B                   0              -I ] [ dy ]

What costs nothing to eliminate goes first: trivial aggregates, trivial or repeated inequalities,
and leaves.
"""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.kkt.condensation import Condensation, find_leaves
from sparsegnep.kkt.folding import Folding, Substitution, reach_of_aggregates, reach_of_rows
from sparsegnep.kkt.form import Form, Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.parallel_rows import ParallelRows
from sparsegnep.linalg.factorization import SMALL_MATRIX, Context, Factorization, Kind

KINDS: dict[Method, Kind] = {
    Method.LDL: "quasidefinite",
    Method.LU: "general",
    Method.PIVOTED: "pivoted",
}


def _without_trivial_aggregates(matrix: NewtonMatrix) -> Substitution:
    """Such as a total that only a linear row reads, or a single variable under another name."""
    is_worthwhile = sum(matrix.shape) > SMALL_MATRIX
    return Substitution(matrix, reach_of_aggregates(matrix).is_trivial & is_worthwhile)


def is_symmetric(matrix: NewtonMatrix, skew: float) -> bool:
    """Whether LDLᵀ would solve with the matrix, up to this share of its diagonal."""
    return matrix.is_symmetric(skew) or (
        matrix.G is matrix.Et and _without_trivial_aggregates(matrix)(matrix).is_symmetric(skew)
    )


class Augmented(Form):
    """By LDLᵀ it solves with the nearest symmetric matrix. Only `inequalities` may be folded."""

    def __init__(
        self, matrix: NewtonMatrix, inequalities: Vector, context: Context, method: Method
    ) -> None:
        self._inequalities, self._context, self._method = inequalities, context, method
        self._analyse(matrix)

    def _analyse(self, matrix: NewtonMatrix) -> None:
        # No elimination may come before pivoting, which is there to choose a safer order.
        # With less than a chunk of entries, Python's overhead outweighs a smaller factor.
        entries = sum(matrix.shape) + matrix.S.nnz + matrix.G.nnz + matrix.B.nnz
        is_condensed = entries > CHUNK and self._method is not Method.PIVOTED
        self._substitute = _without_trivial_aggregates(matrix)
        matrix = self._substitute(matrix)
        removable = self._inequalities & is_condensed
        is_folded = removable & reach_of_rows(matrix).is_trivial
        self._fold = Folding(matrix, is_folded)
        matrix = self._fold(matrix)
        self._merge = ParallelRows(matrix, removable[~is_folded])
        matrix = self._merge(matrix)
        leaves = find_leaves(matrix) if is_condensed else None
        self._condense = Condensation(matrix, self._method is Method.LDL, leaves)
        self._factorization = Factorization(KINDS[self._method], self._context)

    @property
    def name(self) -> str:
        return f"direct, augmented, {self._factorization.name}"

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        return self._factorization.step_work(self._condense.pattern, budget)

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        folded = self._fold(self._substitute(matrix))
        if not self._merge.holds(folded):
            self._analyse(matrix)
            folded = self._fold(self._substitute(matrix))
        self._factorization.factor(self._condense(self._merge(folded)))

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        folded = self._fold.reduced(rhs)
        merged = self._merge.reduced(folded)
        solved = self._factorization.solve(self._condense.reduced(merged))
        step = self._merge.expanded(self._condense.expanded(solved, merged), folded)
        return np.asarray(self._fold.expanded(step, rhs))
