"""The game of a working set: all other variables are held where they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.flows.graph import incidence
from sparsegnep.flows.pricing import UNUSED
from sparsegnep.flows.recognition import Flows
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.game import Game


@dataclass(frozen=True)
class WorkingSet:
    """The variables that may move, and the conservation rows that are left among them."""

    kept: Vector  # indices into x, player by player
    held: Vector  # the whole x, with 0 in their places
    tail_row: Vector  # per kept variable; -1 where the row follows from the others
    head_row: Vector
    demand: Vector  # per row


class Restriction(Game):
    """Its players are those with a kept variable. Rosen's weights are part of its gradient."""

    def __init__(self, flows: Flows, working_set: WorkingSet) -> None:
        self.flows, self.working_set = flows, working_set
        form, kept, held = flows.form, working_set.kept, working_set.held
        _, player, sizes = np.unique(form.player[kept], return_inverse=True, return_counts=True)
        self._held_totals = form.game._aggregates(held)
        super().__init__(
            sizes,
            lb=0.0,
            constraints=self._conservation(player),
            aggregate=form.derivatives(held, self._held_totals).aggregate[:, kept],
            convex=True,  # the verdict is on the whole game
        )
        self._affine = form.game._affine
        self._own_terms = None if form.weights is not None else form.game._terms_of(kept)
        self._affine_terms: tuple[Vector, Sparse, Sparse] | None = None
        if self._affine and self._own_terms is None:
            zero, totals = np.zeros(len(kept)), self._held_totals
            self._affine_terms = self.gradient(zero, totals), *self.jacobian(zero, totals)

    def _conservation(self, player: Vector) -> LinearConstraint:
        working_set = self.working_set
        A = incidence(working_set.tail_row, working_set.head_row, len(working_set.demand))
        if A.indices.max(initial=0) >= A.shape[0]:  # SciPy would convert it unchecked
            raise ValueError("an arc of the working set ends in no row")
        A = A.tocsr()
        owner = player[A.indices[A.indptr[:-1]]]
        return LinearConstraint(A, working_set.demand, working_set.demand, owner=owner)

    def whole(self, x: Vector) -> Vector:
        """The whole game's x."""
        whole = self.working_set.held.copy()
        whole[self.working_set.kept] = np.maximum(x, UNUSED)
        whole.flags.writeable = False
        return whole

    def _aggregates(self, x: Vector) -> Vector:
        return np.asarray(self._aggregate @ x + self._held_totals)

    def gradient(self, x: Vector, y: Vector) -> Any:
        if self._own_terms:
            return self._own_terms.gradient(x, y)
        if self._affine_terms:
            at_zero, by_x, by_y = self._affine_terms
            return at_zero + by_x @ x + by_y @ (y - self._held_totals)
        return self.flows.form.gradient(self.whole(x), y).take(self.working_set.kept)

    def jacobian(self, x: Vector, y: Vector) -> Any:
        if self._own_terms:
            return self._own_terms.jacobian(x, y)
        if self._affine_terms:
            return self._affine_terms[1:]
        by_x, by_y = self.flows.form.curvature(self.whole(x), y, np.empty(0))
        kept = self.working_set.kept
        return by_x[kept][:, kept], by_y[kept]
