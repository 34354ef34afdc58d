"""Finding the order of magnitude of a nonlinear game's variables, where no start gives it.

Derivatives that are read one unit inside a bound say little if the answer is millions of units
away. So the amounts are first moved, in their logarithms, until each equation's terms are as large
as its constant.
"""

import numpy as np

from sparsegnep.annotations import LEAST, MANY_ROUNDINGS, Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.problem.patterns import (
    column_maxima,
    entry_rows,
    keep_entries,
    transposed,
    with_values,
)
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.point import Point, functions_at

ROUNDS = 12  # each halves the error's logarithm
GAIN = 0.9  # of that logarithm: the most that a round may leave, if it is to count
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
    of_F = np.abs(point.gradient - S @ offset - U @ (B @ offset))
    of_F *= (of_F > MANY_ROUNDINGS * product(S, np.abs(point.x), absolute=True)) / _lengths(S, U)
    # Variables with linear costs follow the others.
    constants = point.rows - problem.row_changes(rows, offset)
    follows = (constants == 0) | (problem.row_terms(rows, 1.0 * is_linear) > 0)
    of_rows = np.abs(constants) + follows * problem.row_terms(rows, np.abs(offset) * ~is_linear)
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


def _distance(problem: Problem, ratios: Vector, among: Vector) -> float:
    """Their typical factor from 1. Prices are few, but have units of their own."""
    is_owned = problem.players.owner < problem.players.real.stop
    factors, across = np.abs(np.log(ratios)), problem.across
    kinds = among & is_owned, among & ~is_owned
    return float(np.exp(max(across.sum(factors[k]) / max(across.count(k), 1) for k in kinds)))


class _Balancing:
    """The `amounts` are distances from `base`, of the variables that it leaves on a bound."""

    def __init__(self, problem: Problem, base: Vector, is_open: Vector) -> None:
        self._problem, self._base, bounds = problem, base, problem.bounds
        self._inwards = np.where(base == bounds.lb, 1.0, -1.0) * is_open
        self._most = WIDEST * (bounds.ub - bounds.lb)

    def at(self, amounts: Vector) -> Point:
        """The game's functions there."""
        return functions_at(self._problem, self._base + self._inwards * amounts)

    def wanted(self, point: Point, otherwise: Vector) -> Vector:
        """The amounts that the equations at this point ask for."""
        wanted, room = _wanted_amounts(point, self._base)
        is_unasked = (self._inwards != 0) & np.isnan(wanted) & (room < self._most)
        if self._problem.across.any(is_unasked):
            way = np.where(is_unasked, self._inwards * room, 0.0)
            wanted = np.where(_still_gains(point, self._base, way), room, wanted)
        wanted = np.minimum(wanted, self._most)
        return np.where((wanted > LEAST) & (wanted < 1 / LEAST), wanted, otherwise)

    def settled(self, point: Point, amounts: Vector, moving: Vector, enough: float) -> Vector:
        """The amounts after rounds of halfway moves, unless they are near `enough` at once.

        A flat tail or a weak coupling asks for as much again in each round, so the rounds end
        once the amounts do not ask for clearly less.
        """
        best, least = amounts, np.inf
        for _ in range(ROUNDS):
            wanted = np.where(moving, self.wanted(point, amounts), amounts)
            if (distance := _distance(self._problem, wanted / amounts, moving)) > least**GAIN:
                break
            best, least, amounts = amounts, distance, np.sqrt(amounts * wanted)
            if distance < enough or not (point := self.at(amounts)).is_finite:
                break
            enough = SETTLED
        return best


def balanced(problem: Problem, base: Vector, usual: Vector) -> Point | None:
    """A point of the right magnitudes; None if the `usual` one, just inside `base`, has them.

    Only the variables that `base` leaves on a bound are moved.
    """
    bounds, across = problem.bounds, problem.across
    is_open = ((base == bounds.lb) | (base == bounds.ub)) & (bounds.lb < bounds.ub)
    if problem.affine or across.is_split or not across.any(is_open):
        return None
    equalities = slice(problem.rows.n_inequalities, problem.n_rows - len(bounds.fixed))
    if problem.rows.linear and across.any(problem.row_values(base)[equalities] != 0):
        return None  # the projection onto such demands shows the magnitudes exactly
    balancing, first = _Balancing(problem, base, is_open), np.abs(usual - base)
    # The bounds themselves are free of any unit. Variables with a pole there go first.
    point, amounts = balancing.at(0 * first), first
    has_pole = is_open & ~np.isfinite(point.H.stationarity)
    if across.any(has_pole) and (point := balancing.at(first * has_pole)).is_finite:
        of_poles = balancing.settled(point, first * has_pole, has_pole, FAR_OFF)
        point, amounts = balancing.at(of_poles), np.where(has_pole, of_poles, first)
    if point.is_finite and across.any(is_open & ~has_pole):
        amounts = np.where(has_pole, amounts, balancing.wanted(point, first))
    is_far = _distance(problem, amounts / first, is_open) > FAR_OFF
    amounts = amounts if is_far else first
    if not (point := balancing.at(amounts)).is_finite:
        return None
    amounts = balancing.settled(point, amounts, is_open, SETTLED if is_far else FAR_OFF)
    return balancing.at(amounts) if _distance(problem, amounts / first, is_open) > FAR_OFF else None
