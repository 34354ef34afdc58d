"""Typical magnitudes of a game's variables, gradients and rows.

Newton's direction does not depend on units, so no matrix is rescaled. The magnitudes
weigh what does depend on them: the start, the central path, regularisation and norms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.refinement import Regularization
from sparsegnep.problem.patterns import magnitudes, row_reduce, with_values
from sparsegnep.solver.point import Point, newton_matrix


@dataclass(frozen=True)
class Scaling:
    """Magnitudes, all positive."""

    x: Vector
    gradient: Vector  # of the rows of F
    row: Vector  # of the rows of g and h
    multiplier: Vector  # of those rows' multipliers
    pair: Vector  # of λ ∘ w, which also shapes the central path

    @cached_property
    def weights(self) -> Vector:
        """The weights of the rows F, g + w and h."""
        return np.asarray(1 / np.concatenate([self.gradient, self.row]))

    def regularization(
        self, primal: float, dual: float, *, proximal: bool = False
    ) -> Regularization:
        """Diagonals of these sizes in scaled units."""
        return Regularization(
            self.gradient, self.x, self.row / self.multiplier, primal, dual, proximal
        )

    def scaled_pairs(self, point: Point) -> tuple[Vector, Vector]:
        """Each w and its λ, in units that let them be compared."""
        unit = self.slack(point.form)
        return point.slack / unit, point.dual[: point.form.m] * unit / self.pair

    def slack(self, form: StandardForm) -> Vector:
        """The magnitude of each w."""
        return np.concatenate([form.at_bounds(self.x), self.row[: form.n_inequalities]])


def group_mean(group: Vector, values: Vector) -> Vector:
    """For each entry, the mean over its group."""
    return np.asarray((np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group])


def fill_gaps(values: Vector, group: Vector | None = None) -> Vector:
    """Replace what is not a positive number by its group's mean, or else by the median."""
    known = (values > 0) & np.isfinite(values)
    if known.all():
        return values
    if group is not None:
        guess = group_mean(group, np.where(known, values, 0.0))
        return fill_gaps(np.where(known, values, guess))
    return np.where(known, values, np.median(values[known]) if known.any() else 1.0)


def estimate_scaling(
    point: Point, matrix: NewtonMatrix, size: Vector, group: Vector, weight: Vector | float = 1.0
) -> Scaling:
    """The other magnitudes, from those of x and from the costs at the starting point."""
    form, G = point.form, magnitudes(matrix.G)
    cost = size * (np.abs(point.gradient) + magnitudes(matrix.S) @ size)
    cost = group_mean(group, cost)
    # Blocks that meet in a row pay each other's prices, so none may count as much cheaper.
    spanning = row_reduce(np.minimum, matrix.G, group[matrix.G.indices], 0) != row_reduce(
        np.maximum, matrix.G, group[matrix.G.indices], 0
    )
    if spanning.any():
        tied = np.isin(group, group[matrix.G[spanning].indices])
        priced = cost[tied & (cost > 0)]
        cost[tied] = np.maximum(cost[tied], priced.mean() if priced.size else 0.0)
    cost = fill_gaps(cost, form.player) * weight
    row = G @ size + magnitudes(matrix.Gy) @ (magnitudes(matrix.B) @ size)
    holders = with_values(matrix.Et, np.ones(matrix.Et.nnz))
    entries = np.maximum(np.diff(holders.indptr), 1)
    row_cost = fill_gaps(holders @ cost / entries) if form.n_rows else row
    # A multiplier has to balance the gradient of each variable in its row.
    row = np.where(row > 0, row / np.maximum(np.diff(G.indptr), 1), np.abs(point.rows))
    row = np.where(row > 0, row, 1.0)
    multiplier = row_cost / row
    inequalities = slice(form.n_inequalities)
    row[inequalities] = np.maximum(row[inequalities], np.abs(point.rows[inequalities]))
    pair = np.concatenate([form.at_bounds(cost), row_cost[inequalities]])
    return Scaling(size, cost / size, row, multiplier, pair)


def local_scaling(point: Point) -> Scaling:
    """Magnitudes read off a point, for runs that had no scaling of their own."""
    form = point.form
    size = fill_gaps(group_mean(form.player, np.abs(point.x)))
    size = np.maximum(size, 1e-2)
    return estimate_scaling(point, newton_matrix(point, np.ones(form.m)), size, form.player)
