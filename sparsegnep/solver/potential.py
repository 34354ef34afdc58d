"""‖H‖, μ and the potential ψ, in the user's units or in scaled ones."""

from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.arithmetic import joined, multiplied
from sparsegnep.kernels.fusion import SUM, fused
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.equilibration import Equilibration
from sparsegnep.ranks.across import Later
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Blocks, Point


@fused(SUM)
def _products(first: Vector, second: Vector, unit: Vector) -> Any:
    return (first / unit) * (second / unit)


@fused(SUM)
def _counted_products(
    first: Vector, second: Vector, unit: Vector, holders: Vector, less: float
) -> Any:
    return (first * unit) * ((holders - less) * (second * unit))


class Metric:
    """Weighs the rows of H.

    Without a `scaling` it is the paper's: user's units, and a shared row counted once per
    holder, which gives the iterates of one copy per player (Corollary 4.3).
    """

    def __init__(self, problem: Problem, scaling: DualScaling | None = None) -> None:
        self.problem, self._scaling, self._across = problem, scaling, problem.across
        self._units = problem.find(Equilibration) if scaling is None else None
        self._holders = problem.holders if scaling is None else scaling.weights[problem.n :]
        self._of_g = self._holders[: problem.rows.n_inequalities]
        self.m = problem.counted_inequalities if scaling is None else problem.whole_m

    def weights(self) -> Vector:
        """The weights of the rows F, g + w and h in the norm."""
        if self._scaling is not None:
            return self._scaling.weights
        of_F, of_rows = np.ones(self.problem.n), np.sqrt(self._holders)
        if units := self._units:
            of_F, of_rows = 1 / units.x_unit, of_rows * units.row_unit
        return np.concatenate([of_F, of_rows])

    def inner(self, first: Blocks, second: Blocks) -> float:
        """The scalar product."""
        return self.inner_later(first, second)()

    def inner_later(self, first: Blocks, second: Blocks) -> Later[float]:
        """Like `inner`, but its terms travel with the next message."""
        problem, total = self.problem, self._across.sum_later
        once, g = problem.across_rows.once, slice(problem.bounds.count, None)
        of_F: Vector | float = 1.0
        of_pairs = of_rows = of_F
        if scaling := self._scaling:
            of_F, of_pairs = scaling.variable, scaling.pair
        elif units := self._units:
            of_F, of_rows = units.x_unit, units.row_unit
        pairs = problem.across_pairs.once(first.pairs)
        terms = [
            total(_products(first.stationarity, second.stationarity, of_F)),
            total(_products(pairs, second.pairs, of_pairs)),
        ]
        if first.bounds is not None and second.bounds is not None:
            terms.append(self._across.dot_later(first.bounds, second.bounds))
        if scaling:
            terms.append(total(_products(once(first.rows), second.rows, 1.0)))
        else:
            rows = once(first.rows), second.rows
            terms.append(total(_counted_products(*rows, of_rows, self._holders, 0.0)))
            terms.append(total(_counted_products(pairs[g], second.pairs[g], 1.0, self._of_g, 1.0)))
        return lambda: sum(term() for term in terms)

    def norm(self, H: Blocks) -> float:
        """‖H‖."""
        return float(np.sqrt(self.inner(H, H)))

    def positive_rows(self, H: Blocks) -> Vector:
        """The rows H_{n+j} that are positive in Z_I. Strict bounds have no row g + w."""
        g, bounds = slice(len(self._of_g)), self.problem.bounds.count
        pairs = H.pairs / self._scaling.pair if self._scaling else H.pairs
        rows = multiplied(H.rows[g], self._units.row_unit[g]) if self._units else H.rows[g]
        if H.bounds is None and not len(self._of_g):
            return pairs
        gaps = [] if H.bounds is None else [H.bounds]
        return joined([rows, pairs[bounds:], pairs[:bounds], *gaps])

    def total(self, values: Vector) -> float:
        """The sum of a value per positive row, each counted by its multiplicity."""
        return self.total_later(values)()

    def total_later(self, values: Vector) -> Later[float]:
        """Like `total`, but its terms travel with the next message."""
        counts, later = self.problem.across_rows.once(self._of_g), self._across.dot_later
        of_rows, of_pairs, of_bounds = np.split(values, [len(counts), 2 * len(counts)])
        terms = later(of_rows, counts), later(of_pairs, counts), self._across.sum_later(of_bounds)
        return lambda: sum(term() for term in terms)

    def count(self, H: Blocks) -> int:
        """‖a‖², the number of logarithms in ψ."""
        return 2 * self.m - (self.problem.whole_bounds if H.bounds is None else 0)

    def mu(self, H: Blocks) -> float:
        """μ = aᵀH / ‖a‖²."""
        return self.total(self.positive_rows(H)) / max(self.count(H), 1)

    def newton_target(self, H: Blocks, centre: float) -> Blocks:
        """-H + σμa, the right-hand side of (2), where `centre` is σμ."""
        rows = -H.rows
        rows[: len(self._of_g)] += centre
        pairs = centre * (1.0 if self._scaling is None else self._scaling.pair) - H.pairs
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
