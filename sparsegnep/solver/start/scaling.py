"""From the magnitudes of x to an equilibrated problem, and its dual scaling."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import magnitudes, with_values
from sparsegnep.problem.transforms.equilibration import equilibrated
from sparsegnep.ranks.across import Across
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Point, carried, newton_matrix
from sparsegnep.solver.start.ties import Groups, spans_groups

CROWD = 100  # holders of a shared row: its multiplier makes up for fewer in a step or two
LEAST_SIZE = 1e-2  # in the user's units, for a run that had none of its own


def fill_gaps(across: Across, values: Vector, group: Vector | None = None) -> Vector:
    """Replace what is not a positive number by its group's mean, or else by the median."""
    known = (values > 0) & np.isfinite(values)
    if across.all(known):
        return values
    if group is not None:
        guess = Groups(group).means(np.where(known, values, 0.0))
        return fill_gaps(across, np.where(known, values, guess))
    known_across = across.among(np.flatnonzero(known))
    return np.where(known, values, known_across.median(values[known]))


def row_scaling(across: Across, rows: Sparse, cost: Vector) -> tuple[Vector, Vector]:
    """Each row's dual scaling and length. Its multiplier has to balance its variables' costs."""
    lengths = across.completed(np.diff(rows.indptr))
    total = across.completed(with_values(rows, np.ones(rows.nnz)) @ cost)
    return total / np.maximum(lengths, 1), lengths


def estimate_scaling(
    point: Point, size: Vector, groups: Groups, weight: Vector | float = 1.0
) -> DualScaling:
    """Equilibrate the point's problem for variables of this size, and price its units there."""
    problem, matrix, across = point.problem, newton_matrix(point), point.problem.across
    force = np.abs(point.gradient) + magnitudes(matrix.S) @ size
    if across.any(problem.is_price):  # a guess may clear a market, whatever its volume
        force += matrix.terms_through_aggregates(size) * problem.players.spread(problem.is_price)
    cost = groups.means(size * force)
    # Blocks that hold one row pay the same price, so none may count as much cheaper. No other
    # costs are compared, since each player's may be in a unit of its own.
    E = matrix.Et
    spanning = spans_groups(E, groups, problem.across_rows)
    in_rows = groups.sums(groups.label[E.indices], np.repeat(spanning, np.diff(E.indptr))) > 0
    priced = in_rows & (cost > 0)
    mean = across.sum(cost[priced]) / max(across.count(priced), 1)
    cost[in_rows] = np.maximum(cost[in_rows], mean)
    cost = fill_gaps(across, cost, problem.players.owner) * weight
    row_cost = fill_gaps(problem.across_rows, row_scaling(problem.across_rows, matrix.Et, cost)[0])
    row = problem.row_terms(point.derivatives, size) / np.maximum(problem.row_lengths(matrix.G), 1)
    row = np.where(row > 0, row, np.abs(point.rows))
    row = np.where(row > 0, row, 1.0)
    g = slice(problem.rows.n_inequalities)
    # The paper counts a shared row once per holder. Counted once among a crowd's bounds, its
    # multiplier would start too small by their number, and its slack would block every step.
    weight_of_row = np.maximum(problem.holders[g] / CROWD, 1)
    row_cost[g] *= weight_of_row
    row[g] = np.maximum(row[g] * weight_of_row, np.abs(point.rows[g]))
    return DualScaling(equilibrated(problem, size, row), cost, row_cost)


def locally_equilibrated(point: Point) -> tuple[Point, DualScaling]:
    """A point in units that are read off it, for runs that had none of their own."""
    players = Groups(point.problem.players.owner)
    size = fill_gaps(point.problem.across, players.means(np.abs(point.x)))
    scaling = estimate_scaling(point, np.maximum(size, LEAST_SIZE), players)
    return carried(point, scaling.problem), scaling
