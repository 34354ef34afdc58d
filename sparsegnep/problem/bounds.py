"""The bounds on x, as the first inequalities of g."""

from collections.abc import Callable

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import diagonal_matrix, stack_rows

GENERIC = 0.1, 0.9  # the part of a box from which generic points are drawn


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

    def add_terms(self, total: Vector, per_bound: Vector, lower: int, upper: int = 1) -> None:
        """Add each bound's term to its variable, with the sign of its side."""
        for side, sign, terms in (
            (self.lower, lower, per_bound[: self.n_lower]),
            (self.upper, upper, per_bound[self.n_lower : self.count]),
        ):
            if sign > 0:
                total[side] += terms
            else:
                total[side] -= terms

    def keep_inside(self, x: Vector) -> Vector:
        """Move x, in place, to the nearest numbers strictly between its bounds."""
        outside = np.flatnonzero((x <= self.lb) | (x >= self.ub))
        if outside.size:
            lb, ub = self.lb[outside], self.ub[outside]
            x[outside] = np.clip(x[outside], np.nextafter(lb, ub), np.nextafter(ub, lb))
        return x

    def generic_point(self, seed: int) -> tuple[Vector, Vector]:
        """A point where nothing vanishes or agrees by accident, and its shares of a unit box."""
        # RandomState's stream is frozen across NumPy versions, so stored fingerprints stay valid.
        share = np.random.RandomState(seed).uniform(*GENERIC, len(self.lb))
        width = np.minimum(self.ub - self.lb, 1.0)
        return np.clip(0.0, self.lb, self.ub - width) + share * width, share

    def name(self, bound: int) -> str:
        """The user's name for a bound."""
        variable = int(self.spread(np.arange(len(self.lb)))[bound])
        side = "lower" if bound < self.n_lower else "upper"
        return f"the {side} bound of {self.variable_name(variable)}"
