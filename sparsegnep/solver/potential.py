"""‖H‖, μ and the potential ψ, in the user's units or in scaled ones."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.equilibration import Equilibration
from sparsegnep.solver.point import Blocks, Point
from sparsegnep.solver.worth import Worth


class Metric:
    """Weighs the rows of H.

    Without `worth` it is the paper's: user's units, and a shared row counted once per
    holder, which gives the iterates of one copy per player (Corollary 4.3).
    """

    def __init__(self, problem: Problem, worth: Worth | None = None) -> None:
        self.problem, self._worth, self._across = problem, worth, problem.across
        self._units = problem.find(Equilibration) if worth is None else None
        self._holders = problem.holders if worth is None else np.ones(problem.n_rows)
        self._of_g = self._holders[: problem.rows.n_inequalities]
        self.m = problem.counted_inequalities if worth is None else problem.m

    def weights(self) -> Vector:
        """The weights of the rows F, g + w and h in the norm."""
        ones = self._scaled(
            Blocks(np.ones(self.problem.n), None, np.sqrt(self._holders), np.ones(1))
        )
        return np.concatenate([ones.stationarity, ones.rows])

    def _scaled(self, H: Blocks) -> Blocks:
        if worth := self._worth:
            return Blocks(H.stationarity / worth.variable, H.bounds, H.rows, H.pairs / worth.pair)
        if units := self._units:
            return Blocks(H.stationarity / units.x_unit, H.bounds, H.rows * units.row_unit, H.pairs)
        return H

    def inner(self, first: Blocks, second: Blocks) -> float:
        """The scalar product."""
        a = self._scaled(first)
        b = a if second is first else self._scaled(second)
        dot, g = self._across.dot, slice(self.problem.bounds.count, None)
        total = dot(a.stationarity, b.stationarity) + dot(a.pairs, b.pairs)
        if a.bounds is not None and b.bounds is not None:
            total += dot(a.bounds, b.bounds)
        if self._worth is not None:
            return total + dot(a.rows, b.rows)
        repeated = dot(a.pairs[g], (self._of_g - 1) * b.pairs[g])
        return total + dot(a.rows, self._holders * b.rows) + repeated

    def norm(self, H: Blocks) -> float:
        """‖H‖."""
        return float(np.sqrt(self.inner(H, H)))

    def positive_rows(self, H: Blocks) -> Vector:
        """The rows H_{n+j} that are positive in Z_I. Strict bounds have no row g + w."""
        H, bounds = self._scaled(H), self.problem.bounds.count
        if H.bounds is None and not len(self._of_g):
            return H.pairs
        gaps = [] if H.bounds is None else [H.bounds]
        return np.concatenate(
            [H.rows[: len(self._of_g)], H.pairs[bounds:], H.pairs[:bounds], *gaps]
        )

    def total(self, values: Vector) -> float:
        """The sum of a value per positive row, each counted by its multiplicity."""
        shared = 2 * len(self._of_g)
        counts = np.concatenate([self._of_g, self._of_g])
        return self._across.dot(values[:shared], counts) + self._across.sum(values[shared:])

    def count(self, H: Blocks) -> int:
        """‖a‖², the number of logarithms in ψ."""
        return 2 * self.m - (self.problem.bounds.count if H.bounds is None else 0)

    def mu(self, H: Blocks) -> float:
        """μ = aᵀH / ‖a‖²."""
        return self.total(self.positive_rows(H)) / max(self.count(H), 1)

    def newton_target(self, H: Blocks, centre: float) -> Blocks:
        """-H + σμa, the right-hand side of (2), where `centre` is σμ."""
        rows = -H.rows
        rows[: len(self._of_g)] += centre
        pairs = centre * (1.0 if self._worth is None else self._worth.pair) - H.pairs
        return Blocks(-H.stationarity, None if H.bounds is None else centre - H.bounds, rows, pairs)

    def potential(self, point: Point, zeta: float) -> float:
        """ψ; NaN outside Z_I."""
        positive = self.positive_rows(point.H)
        if not (self._across.min(positive) > 0 and self._across.min(point.slack) > 0):
            return np.nan
        with np.errstate(divide="ignore"):
            return float(zeta * np.log(self.inner(point.H, point.H)) - self.total(np.log(positive)))

    def slope(self, H: Blocks, change: Blocks, zeta: float) -> float:
        """∇ψᵀd, where `change` is JH d."""
        barrier = self.total(self.positive_rows(change) / self.positive_rows(H))
        return 2 * zeta * self.inner(H, change) / self.inner(H, H) - barrier
