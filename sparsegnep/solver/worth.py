"""What a unit of each equilibrated variable and row is worth, in money."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.newton.refinement import Regularization
from sparsegnep.problem.patterns import magnitudes
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.point import Point

OVERRATED = 1e3  # times the forces at a point; within this, the start's estimate is steadier


@dataclass(frozen=True, eq=False)
class Worth:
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

    def at(self, point: Point) -> Vector:
        """That of the variables, capped by the forces at a point.

        A start that overrated the money at stake, as an unused penalty makes it, must not
        leave the later steps damped.
        """
        S, _ = self.problem.costs.jacobian(point.x, point.y)
        local = magnitudes(point.derivatives.own).T @ np.abs(point.row_multipliers)
        local += np.abs(point.gradient) + np.abs(S.diagonal())
        return np.where(local > 0, np.minimum(self.variable, OVERRATED * local), self.variable)

    def regularization(
        self, point: Point, primal: float, dual: float, *, proximal: bool = False
    ) -> Regularization:
        """Diagonals of these relative sizes."""
        return Regularization(self.at(point), 1 / self.row, primal, dual, proximal)

    def pressure(self, point: Point) -> Vector:
        """Each λ, in a unit that lets it be compared with its w."""
        return np.asarray(point.dual[: self.problem.m] / self.pair)
