"""Finding the order of magnitude of a nonlinear game's variables, where no start gives it.

Derivatives that are read one unit inside a bound say little if the answer is millions of units
away. So the amounts are first moved, in their logarithms, until each equation's terms are as large
as its constant.
"""

import numpy as np

from sparsegnep.annotations import LEAST, Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.problem.patterns import (
    column_maxima,
    entry_rows,
    keep_entries,
    transposed,
    with_values,
)
from sparsegnep.solver.point import Point, functions_at

ROUNDS = 12  # each halves the error's logarithm
FAR_OFF = 30  # a typical factor that the steps would be slow to make up for
SETTLED = 1.5  # and one that they will not notice
WIDEST = 0.5  # of its box: the most that a variable is moved in


class _GeometricMeans:
    """For each column of some matrices, that of the sizes which their rows ask of it."""

    def __init__(self, size: int) -> None:
        self._logs, self._counts = np.zeros(size), np.zeros(size)

    def add(self, slopes: Sparse, wanted: Vector) -> "_GeometricMeans":
        """Row j asks that each of its terms be `wanted[j]`."""
        logs = np.log(wanted)
        asks = np.isfinite(logs)
        if slopes.nnz:
            of_slopes = np.log(np.abs(slopes.data))
            counts = np.isfinite(of_slopes)
            of_slopes[~counts] = 0.0
            pattern = transposed(with_values(slopes, counts.astype(float)))
            self._logs += product(pattern, np.where(asks, logs, 0.0))
            self._logs -= product(transposed(with_values(slopes, of_slopes)), asks.astype(float))
            self._counts += product(pattern, asks.astype(float))
        return self

    def values(self) -> Vector:
        """NaN where no row asks anything."""
        return np.asarray(np.exp(self._logs / self._counts))


def _lengths(*matrices: Sparse) -> Vector:
    return np.asarray(np.maximum(sum(np.diff(matrix.indptr) for matrix in matrices), 1))


def _wanted_amounts(point: Point, base: Vector) -> tuple[Vector, Vector]:
    """What the linearised equations ask of each variable, or NaN, and the room under limits."""
    problem, rows, offset = point.problem, point.derivatives, point.x - base
    S, U = problem.curvature(point.x, point.y, point.row_multipliers)
    B, stiffness, slope = rows.aggregate, np.abs(S.diagonal()), np.abs(point.gradient)
    is_linear = (np.diff(U.indptr) == 0) & (stiffness == 0)
    of_F = np.abs(point.gradient - S @ offset - U @ (B @ offset)) / _lengths(S, U)
    # Variables with linear costs follow the others.
    constants = point.rows - problem.row_changes(rows, offset)
    of_rows = np.abs(constants) + problem.row_terms(rows, np.abs(offset) * ~is_linear)
    # A limit that holds caps the amounts. One that is far away may never be reached.
    headroom = -constants / problem.row_terms(rows, np.abs(offset))
    headroom[problem.rows.n_inequalities :] = 0.0
    crowding = np.where(headroom > 0.5, 1 / np.abs(constants), 0.0)
    room = 1 / column_maxima(rows.own, crowding, 1)
    of_rows[headroom > FAR_OFF] = 0.0
    of_rows /= _lengths(rows.by_x, rows.by_y)
    totals = _GeometricMeans(B.shape[0]).add(U, of_F).add(rows.by_y, of_rows).values()
    # A power's own curvature agrees with any amount, and so counts only on the bound.
    crossing = keep_entries(S, (entry_rows(S) != S.indices) | (offset[S.indices] == 0))
    means = _GeometricMeans(problem.n).add(crossing, of_F).add(rows.by_x, of_rows)
    wanted = means.add(B, totals / _lengths(B)).values()
    if not problem.across.any(is_linear):
        return np.minimum(wanted, room), room

    # Linear costs also set the rows' prices, at which a power's amount follows from its elasticity.
    columns = rows.forces
    prices = _GeometricMeans(problem.n_rows).add(columns, slope * is_linear).values()
    price = product(columns, np.nan_to_num(prices), absolute=True)
    elasticity = -np.abs(offset) * stiffness / (point.gradient * np.sign(offset))
    demanded = np.abs(offset) * (slope / price) ** (1 / elasticity)
    wanted = np.where((price > 0) & (elasticity > 0) & np.isfinite(demanded), demanded, wanted)
    return np.minimum(wanted, room), room


def _still_gains(point: Point, base: Vector, way: Vector) -> Vector:
    """Marks the variables whose costs still fall at the end of their way from `base`."""
    has_end = np.isfinite(way) & (way != 0)
    x = point.problem.bounds.keep_inside(np.where(has_end, base + way, point.x))
    return np.asarray(has_end & (functions_at(point.problem, x).gradient * way < 0))


def balanced(reference: Point, base: Vector) -> Point | None:
    """A point of the right magnitudes; None if the `reference`, just inside `base`, has them.

    Only the variables that `base` leaves on a bound are moved.
    """
    problem, bounds, across = reference.problem, reference.problem.bounds, reference.problem.across
    is_open = ((base == bounds.lb) | (base == bounds.ub)) & (bounds.lb < bounds.ub)
    if problem.affine or across.is_split or not across.any(is_open):
        return None
    equalities = slice(problem.rows.n_inequalities, problem.n_rows - len(bounds.fixed))
    if problem.rows.linear and across.any(problem.row_values(base)[equalities] != 0):
        return None  # the projection onto such demands shows the magnitudes exactly
    inwards, most = np.where(base == bounds.lb, 1.0, -1.0), WIDEST * (bounds.ub - bounds.lb)
    first = amount = np.abs(reference.x - base)
    # The bounds themselves are free of any unit, if the game is defined there.
    on_bounds = functions_at(problem, np.where(is_open, base, reference.x))
    point = on_bounds if on_bounds.is_finite else reference
    for done in range(ROUNDS):
        wanted, room = _wanted_amounts(point, base)
        is_unasked = is_open & np.isnan(wanted) & (room < most)
        if across.any(is_unasked):
            fills_room = _still_gains(point, base, np.where(is_unasked, inwards * room, 0.0))
            wanted[fills_room] = room[fills_room]
        wanted = np.minimum(wanted, most)
        wanted = np.where(is_open & (wanted > LEAST) & (wanted < 1 / LEAST), wanted, amount)
        change = across.sum(np.abs(np.log(wanted / amount))[is_open]) / across.count(is_open)
        if point is reference and change < np.log(FAR_OFF):
            return None
        if done and point is not reference and change < np.log(SETTLED):
            break
        if point is on_bounds and change < np.log(FAR_OFF):
            point = reference
            continue
        amount = wanted if point is on_bounds else np.sqrt(amount * wanted)
        trial = functions_at(problem, np.where(is_open, base + inwards * amount, reference.x))
        if not trial.is_finite:
            break
        point = trial
    moved = np.abs(np.log(np.abs(point.x - base) / first))[is_open]
    is_worthwhile = across.sum(moved) > len(moved) * np.log(FAR_OFF) and point is not on_bounds
    return point if is_worthwhile else None
