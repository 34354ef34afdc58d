"""What a unit of each equilibrated variable and row is worth, in money."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.newton.refinement import Regularization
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

    def at(self, point: Point, S: Sparse) -> Vector:
        """That of the variables, capped by their own costs at a point with the curvature S.

        A start that overrated the money at stake, as an unused penalty makes it, must not
        leave the later steps damped. A variable without a cost follows the others.
        """
        share = np.abs(point.gradient)
        share += np.abs(S.diagonal())
        share *= OVERRATED / self.variable
        if self.problem.across.min(share) >= 1:
            return self.variable
        costless = share == 0
        if self.problem.across.any(costless):
            share[costless] = self.problem.across.median(share[~costless])
        return np.asarray(self.variable * np.minimum(share, 1))

    def regularization(
        self, point: Point, S: Sparse, primal: float, dual: float, *, proximal: bool = False
    ) -> Regularization:
        """Diagonals of these relative sizes."""
        variable, row = self.at(point, S), self.row
        if variable is not self.variable:  # or the multipliers of redundant rows would run off
            row = row * self.problem.across.median(variable / self.variable)
        return Regularization(variable, 1 / row, primal, dual, proximal)

    def pressure(self, point: Point) -> Vector:
        """Each λ, in a unit that lets it be compared with its w."""
        return np.asarray(point.dual[: self.problem.m] / self.pair)
