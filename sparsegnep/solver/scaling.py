"""Typical magnitudes of a game's variables, gradients and rows.

Newton's direction does not depend on units, so no matrix is rescaled. The magnitudes
weigh what does depend on them: the start, the central path, regularisation and norms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import stack_rows
from sparsegnep.games.patterns import magnitudes, row_reduce, with_values
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.refinement import Regularization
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
            self.gradient / self.x, self.row / self.multiplier, primal, dual, proximal
        )

    def slack(self, form: StandardForm) -> Vector:
        """The magnitude of each w."""
        return np.concatenate([form.at_bounds(self.x), self.row[: form.n_inequalities]])


def column_units(matrix: NewtonMatrix) -> Vector:
    """Column factors that bring the entries of G and B towards 1, in the geometric mean."""
    n = matrix.shape[0]
    blocks = [block for block in (matrix.G, matrix.B) if block.nnz]
    if all(np.ptp(np.abs(block.data)) == 0 for block in blocks):
        return np.ones(n)
    rows = stack_rows(blocks, n)
    present = with_values(rows, (rows.data != 0).astype(float))
    logs = with_values(rows, np.log(np.where(rows.data != 0, np.abs(rows.data), 1.0)))
    ones = np.ones(rows.shape[0])
    in_row, in_column = np.maximum(present @ np.ones(n), 1), np.maximum(present.T @ ones, 1)
    row_sum, column_sum, columns = logs @ np.ones(n), logs.T @ ones, np.zeros(n)
    for _ in range(8):
        row_logs = -(row_sum + present @ columns) / in_row
        columns = -(column_sum + present.T @ row_logs) / in_column
    return np.exp(columns)


def group_mean(group: Vector, values: Vector) -> Vector:
    """For each entry, the mean over its group."""
    return np.asarray((np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group])


def _fill_gaps(values: Vector, group: Vector | None = None) -> Vector:
    """Replace what is not a positive number by its group's mean, or else by the median."""
    known = (values > 0) & np.isfinite(values)
    if known.all():
        return values
    if group is not None:
        guess = group_mean(group, np.where(known, values, 0.0))
        return _fill_gaps(np.where(known, values, guess))
    return np.where(known, values, np.median(values[known]) if known.any() else 1.0)


def _column_limits(G: Sparse, per_row: Vector, operation: np.ufunc, empty: float) -> Vector:
    """Reduce per_row[j] / |G[j, i]| over each column i."""
    columns = G.T.tocsr()
    ratios = per_row[columns.indices] / np.abs(columns.data)
    return row_reduce(operation, columns, np.where(columns.data != 0, ratios, empty), empty)


def variable_magnitudes(
    point: Point, matrix: NewtonMatrix, base: Vector, needed: Vector, units: Vector, group: Vector
) -> Vector:
    """How far x will move from `base`: what the equalities need, and what the costs want."""
    form, lb, ub = point.form, point.form.game.lb, point.form.game.ub
    curvature = np.abs(matrix.S.diagonal())
    if form.k:
        curvature += np.abs(matrix.U.multiply(matrix.B.T) @ np.ones(form.k))
    wanted = np.where(curvature > 0, np.abs(point.gradient) / curvature, np.inf)
    room, needed = np.full(form.n, np.inf), np.abs(needed) + np.abs(base - np.clip(0.0, lb, ub))
    needed[form.fixed] = 0.0  # all that a fixed variable moves is the solve's own error
    if form.n_inequalities:
        G, g = matrix.Et[: form.n_inequalities], point.rows[: form.n_inequalities]
        if form.linear:
            g = form.rows(base, form.game._aggregates(base))[: form.n_inequalities]
        room = _column_limits(G, np.where(g < 0, -g, np.inf), np.minimum, np.inf)
        share = np.maximum(g, 0) / np.maximum(magnitudes(G) @ units, 1e-300)
        touched = with_values(G, (G.data != 0).astype(float))
        needed = np.maximum(needed, units * _column_limits(touched, share, np.maximum, 0.0))
    downhill = np.where(point.gradient > 0, base - lb, ub - base)
    reach = np.minimum(np.minimum(wanted, room), downhill) / units
    # A limit far beyond everything else is a stand-in for infinity, not a magnitude.
    need = group_mean(group, needed / units)
    reach[~(reach < 1e12) & ~(np.isfinite(wanted) & (reach < 1e30))] = 0.0
    reach = np.where(np.isinf(wanted) & (need > 0), np.minimum(reach, 1e3 * need + 1e4), reach)
    moving = group_mean(group, (reach > 0).astype(float))
    typical = np.exp(group_mean(group, np.log(np.where(reach > 0, reach, 1.0))) / moving)
    size = units * (need + np.where(moving > 0, moving * typical, 0.0))
    # A stiff variable that its own cost holds inside the bounds stays smaller than its block.
    size = np.where(
        (wanted > 0) & (wanted < downhill), np.clip(3 * wanted, 1e-3 * size, size), size
    )
    size = np.where(size > 0, size, np.minimum(np.minimum(wanted, room), ub - lb))
    # Rounding error in a residual or gradient that should be zero is no magnitude either.
    beside = np.maximum.reduceat(np.where(size < 1e30, size / units, 0.0), form.player_starts)
    beside = np.maximum(beside[form.player], 1e-3 * np.median(size / units))
    noise = size < 1e-8 * np.maximum(np.abs(point.x), units * beside)
    size = units * _fill_gaps(np.where((size < 1e30) & ~noise, size / units, 0.0), form.player)
    if matrix.S.nnz > form.n:  # neighbours move a variable whose own gradient is zero
        diagonal = np.abs(matrix.S.diagonal())
        dragged = magnitudes(matrix.S) @ size / np.where(diagonal > 0, diagonal, np.inf)
        size = np.clip(0.3 * dragged, size, 1e3 * size)
    return np.asarray(np.where(ub > lb, np.minimum(size, ub - lb), size))


def estimate_scaling(point: Point, matrix: NewtonMatrix, size: Vector, group: Vector) -> Scaling:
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
    cost = _fill_gaps(cost, form.player)
    row = G @ size + magnitudes(matrix.Gy) @ (magnitudes(matrix.B) @ size)
    holders = with_values(matrix.Et, np.ones(matrix.Et.nnz))
    entries = np.maximum(np.diff(holders.indptr), 1)
    row_cost = _fill_gaps(holders @ cost / entries) if form.n_rows else row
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
    size = _fill_gaps(group_mean(form.player, np.abs(point.x)))
    size = np.maximum(size, 1e-2)
    return estimate_scaling(point, newton_matrix(point, np.ones(form.m)), size, form.player)
