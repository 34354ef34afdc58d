"""The bounds on x, as the first inequalities of g."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.operands import placed
from sparsegnep.problem.patterns import diagonal_matrix, stack_rows

GENERIC = 0.1, 0.9  # the part of a box from which generic points are drawn
FEW = 10_000  # random numbers take as long as seeding their generator


def _shares(seed: int, size: int) -> Vector:
    # RandomState's stream is frozen across NumPy versions, so stored fingerprints stay valid.
    return np.random.RandomState(seed).uniform(*GENERIC, size)


@cache
def _few_shares(seed: int) -> Vector:
    return _shares(seed, FEW)


def _per_variable(values: Vector, places: Vector | None) -> Any:
    if places is not None:
        return placed(values, places)
    return values if len(values) else 0.0


@entrywise
def _anchors(x: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Vector, Vector]:
    on_lower = x - lb <= ub - x
    nearest = np.where(on_lower, lb, ub)
    is_bound = np.abs(x - nearest) <= np.abs(x)
    return np.where(is_bound, nearest, 0.0), is_bound, on_lower


class Bounds:
    """Lower bounds, then upper bounds. A fixed variable has neither, but a row of h."""

    def __init__(
        self, lb: Vector, ub: Vector, variable_name: Callable[[int], str] = "x[{}]".format
    ) -> None:
        self.lb, self.ub, self.variable_name = lb, ub, variable_name
        free = lb != ub
        self.fixed = np.flatnonzero(~free)
        has_lower, has_upper = np.isfinite(lb) & free, np.isfinite(ub) & free
        # A slice makes the common case of a bound on everything a view, not a gather.
        self.lower = slice(None) if has_lower.all() else np.flatnonzero(has_lower)
        self.upper = slice(None) if has_upper.all() else np.flatnonzero(has_upper)
        self.n_lower = int(has_lower.sum())
        self.count = self.n_lower + int(has_upper.sum())

    def values(self, x: Vector) -> Vector:
        """The bounds as rows of g."""
        lb, ub = self.lb[self.lower], self.ub[self.upper]
        return np.concatenate([lb - x[self.lower], x[self.upper] - ub])

    def jacobian(self) -> Sparse:
        """The derivative of `values`."""
        identity = diagonal_matrix(np.ones(len(self.lb)))
        return stack_rows([-identity[self.lower], identity[self.upper]], len(self.lb))

    def spread(self, per_variable: Vector) -> Vector:
        """A value per bound."""
        if self.count == self.n_lower:
            return per_variable[self.lower]
        return np.concatenate([per_variable[self.lower], per_variable[self.upper]])

    def each_side(self) -> Iterator[tuple[Vector | slice, slice, float]]:
        """The variables with such a bound, where those bounds are, and how w changes with x."""
        if self.n_lower:
            yield self.lower, slice(self.n_lower), 1.0
        if self.count > self.n_lower:
            yield self.upper, slice(self.n_lower, self.count), -1.0

    def sides(self, per_bound: Vector) -> tuple[Any, Any]:
        """For a fused formula: each variable's values at its lower and upper bound, or 0."""
        lower, upper = self._places
        return (
            _per_variable(per_bound[: self.n_lower], lower),
            _per_variable(per_bound[self.n_lower : self.count], upper),
        )

    @cached_property
    def _places(self) -> list[Vector | None]:
        """For each side, where each variable comes among its bounds; None if all or none do."""
        places: list[Vector | None] = []
        for side in (self.lower, self.upper):
            place = None
            if not isinstance(side, slice) and side.size:
                place = np.full(len(self.lb), -1, dtype=np.int32)
                place[side] = np.arange(len(side))
            places.append(place)
        return places

    def add_terms(self, total: Vector, per_bound: Vector) -> None:
        """Add each bound's term to its variable, with the sign of its gradient."""
        total[self.lower] -= per_bound[: self.n_lower]
        total[self.upper] += per_bound[self.n_lower : self.count]

    def anchors(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """Each variable's nearest bound, or 0 if that is nearer.

        Also marks those that are bounds, and the variables whose nearest bound is the lower.
        """
        return _anchors(x, self.lb, self.ub)

    def keep_inside(self, x: Vector) -> Vector:
        """Move x, in place, to the nearest numbers strictly between its bounds."""
        outside = np.flatnonzero((x <= self.lb) | (x >= self.ub))
        if outside.size:
            lb, ub = self.lb[outside], self.ub[outside]
            x[outside] = np.clip(x[outside], np.nextafter(lb, ub), np.nextafter(ub, lb))
        return x

    def generic_point(self, seed: int) -> tuple[Vector, Vector]:
        """A point where nothing vanishes or agrees by accident, and its shares of a unit box."""
        n = len(self.lb)
        share = _few_shares(seed)[:n].copy() if n <= FEW else _shares(seed, n)
        width = np.minimum(self.ub - self.lb, 1.0)
        return np.clip(0.0, self.lb, self.ub - width) + share * width, share

    def name(self, bound: int) -> str:
        """The user's name for a bound."""
        variable = int(self.spread(np.arange(len(self.lb)))[bound])
        side = "lower" if bound < self.n_lower else "upper"
        return f"the {side} bound of {self.variable_name(variable)}"
