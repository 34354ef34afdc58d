"""‖H‖, μ and the potential ψ, in the user's units or in scaled ones."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.solver.point import Blocks, Point
from sparsegnep.solver.scaling import Scaling


class Metric:
    """Weighs the rows of H.

    Without a scaling it is the paper's: user's units, and a shared row counted once per
    holder, which gives the iterates of one copy per player (Corollary 4.3).
    """

    def __init__(self, form: StandardForm, scaling: Scaling | None = None) -> None:
        self.form, self.scaling = form, scaling
        # The rows that count more than once, and how much more.
        self._shared = form.shared_rows if scaling is None else form.shared_rows[:0]
        self._extra = form.holders[self._shared] - 1
        self._shared_pairs = int(np.searchsorted(self._shared, form.n_inequalities))
        self._of_g = (
            form.holders[: form.n_inequalities] if scaling is None else np.ones(form.n_inequalities)
        )
        self.m = form.n_bounds + int(self._of_g.sum())

    def weights(self) -> Vector:
        """The weights of the rows F, g + w and h in the norm."""
        if self.scaling is None:
            return np.concatenate([np.ones(self.form.n), np.sqrt(self.form.holders)])
        return self.scaling.weights

    def _scaled(self, H: Blocks) -> Blocks:
        if self.scaling is None:
            return H
        n, weights = self.form.n, self.scaling.weights
        return Blocks(
            H.stationarity * weights[:n],
            H.bounds,
            H.rows * weights[n:],
            H.pairs / self.scaling.pair,
        )

    def inner(self, first: Blocks, second: Blocks) -> float:
        """The scalar product."""
        a = self._scaled(first)
        b = a if second is first else self._scaled(second)
        total = a.stationarity @ b.stationarity + a.rows @ b.rows + a.pairs @ b.pairs
        if a.bounds is not None and b.bounds is not None:
            total += a.bounds @ b.bounds
        shared, extra = self._shared, self._extra
        if shared.size:
            total += a.rows[shared] @ (extra * b.rows[shared])
            pairs = self.form.n_bounds + shared[: self._shared_pairs]
            total += a.pairs[pairs] @ (extra[: self._shared_pairs] * b.pairs[pairs])
        return float(total)

    def norm(self, H: Blocks) -> float:
        """‖H‖."""
        return float(np.sqrt(self.inner(H, H)))

    def positive_rows(self, H: Blocks) -> Vector:
        """The rows H_{n+j} that are positive in Z_I. Strict bounds have no row g + w."""
        H, bounds = self._scaled(H), self.form.n_bounds
        if H.bounds is None and not len(self._of_g):
            return H.pairs
        gaps = [] if H.bounds is None else [H.bounds]
        return np.concatenate(
            [H.rows[: len(self._of_g)], H.pairs[bounds:], H.pairs[:bounds], *gaps]
        )

    def total(self, values: Vector) -> float:
        """The sum of a value per positive row, each counted by its multiplicity."""
        shared = 2 * len(self._of_g)
        return float(
            values[:shared] @ np.concatenate([self._of_g, self._of_g]) + values[shared:].sum()
        )

    def count(self, H: Blocks) -> int:
        """‖a‖², the number of logarithms in ψ."""
        return 2 * self.m - (self.form.n_bounds if H.bounds is None else 0)

    def mu(self, H: Blocks) -> float:
        """μ = aᵀH / ‖a‖²."""
        return self.total(self.positive_rows(H)) / max(self.count(H), 1)

    def newton_target(self, H: Blocks, centre: float) -> Blocks:
        """-H + σμa, the right-hand side of (2), where `centre` is σμ."""
        inequalities, scaling = len(self._of_g), self.scaling
        rows = -H.rows
        rows[:inequalities] += centre * (1.0 if scaling is None else scaling.row[:inequalities])
        pairs = centre * (1.0 if scaling is None else scaling.pair) - H.pairs
        return Blocks(-H.stationarity, None if H.bounds is None else centre - H.bounds, rows, pairs)

    def potential(self, point: Point, zeta: float) -> float:
        """ψ; NaN outside Z_I."""
        positive = self.positive_rows(point.H)
        if not (positive.min(initial=1.0) > 0 and point.slack.min(initial=1.0) > 0):
            return np.nan
        with np.errstate(divide="ignore"):
            return float(zeta * np.log(self.inner(point.H, point.H)) - self.total(np.log(positive)))

    def slope(self, H: Blocks, change: Blocks, zeta: float) -> float:
        """∇ψᵀd, where `change` is JH d."""
        barrier = self.total(self.positive_rows(change) / self.positive_rows(H))
        return 2 * zeta * self.inner(H, change) / self.inner(H, H) - barrier
