"""The dual scaling: what a unit of each equilibrated variable and row is worth, in money."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.point import Point


@dataclass(frozen=True, eq=False)
class DualScaling:
    """The magnitudes of F and of the multipliers. They shape the central path and the norms."""

    problem: Problem
    variable: Vector
    row: Vector

    @cached_property
    def pair(self) -> Vector:
        """That of each λ, and so of λ ∘ w."""
        of_bounds = self.problem.bounds.spread(self.variable)
        g = slice(self.problem.rows.n_inequalities)
        return np.append(of_bounds, self.row[g]) if g.stop else of_bounds

    @cached_property
    def weights(self) -> Vector:
        """Those of the rows F, g + w and h in the norm."""
        return np.concatenate([1 / self.variable, np.ones(self.problem.n_rows)])

    @property
    def unscaled(self) -> Problem:
        """The problem before it was equilibrated."""
        assert self.problem.transform is not None
        return self.problem.transform.source

    def pressure(self, point: Point) -> Vector:
        """Each λ, in a unit that lets it be compared with its w."""
        return np.asarray(point.dual[: self.problem.m] / self.pair)
