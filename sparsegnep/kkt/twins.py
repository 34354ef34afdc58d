"""Limits on totals that also enter the costs, as a link's capacity limits what its delay reads.

Such a row of G is a multiple α of a row of B. The two equations of these *twins* differ only by

    α dy - slack dv = rhs,

however large their common terms are. So dy is eliminated by that, and one equation is left:

    [ S + diag(barrier)   E + U slack / α ] [ dx ]   [ top - U rhs / α ]
    [ G                   -slack          ] [ dv ] = [ rhs             ]

Unlike the elimination of dv, this divides no error of a Krylov solve by a vanishing slack.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import side_by_side
from sparsegnep.kkt.form import Form
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.problem.assembly import Assembly, Selection
from sparsegnep.problem.patterns import (
    entry_rows,
    same_arrays,
    scaled,
    squares,
)


class WithoutTwins(Form):
    """Solves by an `inner` form, which gets the matrix without the aggregates that have twins."""

    def __init__(
        self,
        matrix: NewtonMatrix,
        structure: Structure,
        inner: Callable[[NewtonMatrix, Structure], Form],
    ) -> None:
        self._structure, self._new_form = structure, inner
        self._analyse(matrix, *structure.twins(matrix))

    def _analyse(self, matrix: NewtonMatrix, rows: Vector, aggregates: Vector) -> None:
        n, n_rows, k = matrix.shape
        self._rows, self._aggregates, self._read = rows, aggregates, tuple[Vector, ...]()
        is_kept = np.bincount(aggregates, minlength=k) == 0
        selections = (
            partial(Selection, matrix.U, columns=~is_kept, transpose=True),
            partial(Selection, matrix.Et, transpose=True),
            partial(Selection, matrix.U, columns=~is_kept),
            partial(Selection, matrix.U, columns=is_kept),
        )
        self._of_twins, self._of_Et, self._read_by_rows, self._of_U = side_by_side(*selections)
        self._of_B, self._of_Gy = (
            Selection(matrix.B, is_kept),
            Selection(matrix.Gy, columns=is_kept),
        )
        Ut, Et = self._of_twins(matrix.U), matrix.Et
        places = [entry_rows(Et), rows[entry_rows(Ut)]], [Et.indices, Ut.indices]
        self._assemble = Assembly(*places, (n_rows, n), by_rows=True)
        self._across = matrix.across.among(rows)
        self._across_kept = matrix.across_aggregates.among(np.flatnonzero(is_kept))
        structure = copy(self._structure)
        structure.couple(self._across_kept, k - len(rows))
        self._form = self._new_form(self._rewritten(matrix, self._assemble.pattern), structure)
        self.patience = self._form.patience

    def _rewritten(self, matrix: NewtonMatrix, Et: Sparse) -> NewtonMatrix:
        B, U, Gy = self._of_B(matrix.B), self._of_U(matrix.U), self._of_Gy(matrix.Gy)
        matrix = replace(matrix, rows_as_written=None, across_aggregates=self._across_kept)
        return replace(matrix, B=B, U=U, Gy=Gy, Et=Et)

    @property
    def name(self) -> str:
        return self._form.name

    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        n, rows, later = matrix.shape[0], self._rows, self._across.completed_later
        pivots = np.abs(matrix.barrier + matrix.S.diagonal())
        response = later(product(squares(matrix.G), 1 / pivots)[rows])
        U = self._of_twins(matrix.U)
        effect, weights = later(product(squares(U), weights[:n] ** 2)), weights.copy()
        if matrix.across.anywhere(not same_arrays(self._read, (matrix.G.data, matrix.B.data))):
            self._alpha = matrix.multiples(rows, self._aggregates)
            self._read, is_twin = (matrix.G.data, matrix.B.data), self._alpha != 0
            if not self._across.all(is_twin):  # curved ones may be multiples by chance
                self._analyse(matrix, rows[is_twin], self._aggregates[is_twin])
                return self.factor(matrix, weights)
        self._slack, self._response = matrix.slack[rows], response()
        self._E, self._U = self._of_Et(matrix.Et), self._read_by_rows(matrix.U)
        # An error in a row is now one in its aggregate too, and shows in all who read that.
        weights[n + rows] = np.sqrt(weights[n + rows] ** 2 + effect() / self._alpha**2)
        Et = self._assemble([matrix.Et.data, scaled(U, self._slack / self._alpha).data])
        self.iterations, self.exhausted = 0, False
        return self._form.factor(self._rewritten(matrix, Et), weights)

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        n, rows = self._E.shape[0], self._rows
        # A row with much room has a large rhs, which is dv's to meet. It would drown the top.
        first, rest = np.zeros(len(rhs) - n), rhs.copy()
        first[rows] = -rhs[n + rows] / (self._slack + self._response)
        rest[n + rows] = -self._response * first[rows]
        rest[:n] -= product(self._E, first) + product(self._U, rest[n + rows] / self._alpha)
        step = self._form.solve(rest, tolerance)
        step[n:] += first
        self.iterations, self.exhausted = self._form.iterations, self._form.exhausted
        return step
