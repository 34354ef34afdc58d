"""How far a point and its multipliers are from the KKT conditions of every player."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, ROUNDING, TINY, Vector
from sparsegnep.certify.stakes import FLOOR, Stakes
from sparsegnep.problem.patterns import transposed
from sparsegnep.problem.problem import Problem

EMPTY_ROW = MANY_ROUNDINGS  # of the data beside it: what arithmetic may leave of a limit of 0
HIDDEN = 1e-4  # rounding never excuses more than this share of a force that is really there


@dataclass(frozen=True)
class Residuals:
    """Relative residuals of the user's problem, each the worst over all players."""

    primal: float
    dual: float
    complementarity: float

    def within(self, tol: float) -> bool:
        """Whether all three are at most `tol`; False for NaN."""
        return self.primal <= tol and self.dual <= tol and self.complementarity <= tol


@dataclass(frozen=True, eq=False)
class Findings:
    """What the judge found at a point. For a convex problem, that decides."""

    problem: Problem
    residuals: Residuals


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment(Findings):
    """With all that led to them."""

    x: Vector  # within the bounds
    v: Vector  # the multipliers of the rows, with their signs enforced
    most_violated: int | None  # a row, or -1 - i for a bound of variable i; None on another rank
    violations: Vector  # per row, beyond rounding
    gains: Vector  # per player: what the errors are worth to it
    overdrafts: Vector  # of that, violations times their multipliers
    stakes: Vector  # and what that counts against
    own_stakes: Vector  # of which this is its own money
    imbalance: Vector  # and its own dual residual
    length: Vector  # per variable: how far it can be expected to move
    reach: Vector  # and how far its rows allow
    on_bound: Vector  # marks the variables that a force holds on a bound
    binding: Vector  # and the rows that hold one


def assess(problem: Problem, x: Vector, row_multipliers: Vector) -> Assessment:
    """Judge x with any multipliers for g and h. Those of the bounds follow from them."""
    bounds, across, g = problem.bounds, problem.across, slice(problem.rows.n_inequalities)
    inside, v = bounds.keep_inside(np.array(x)), row_multipliers.copy()
    v[g] = np.maximum(v[g], 0)
    with np.errstate(all="ignore"):
        stakes = Stakes(problem, inside, v)
        values = np.sign(stakes.values) * np.maximum(
            np.abs(stakes.values) - _row_rounding(stakes), 0
        )
        violations = problem.rows.violations(values)
        of_rows = violations / np.maximum(stakes.of_rows(), TINY)
        outside = np.maximum(np.maximum(bounds.lb - x, x - bounds.ub) - ROUNDING * np.abs(x), 0)
        outside /= np.where(bounds.lb == bounds.ub, np.abs(x) + stakes.extent, stakes.length)
        primal = max(across.max(of_rows), across.max(outside))
        presses = stakes.presses(stakes.force)
        sizes = np.maximum(stakes.of_forces(), TINY)
        # Multipliers so large that they drown a force leave it unknown, bound or no bound.
        drowned = np.maximum(ROUNDING * stakes.prices - HIDDEN * sizes, 0)
        drowned[bounds.fixed] = 0.0
        error = np.maximum(np.abs(stakes.force) - stakes.force_rounding, 0)
        gains = problem.players.each(np.add, error * _free_way(stakes, error, presses))
        products = np.abs(stakes.v * values)
        overdrafts, unearned = (
            _by_holder(stakes, products * part) for part in (violations > 0, violations == 0)
        )
        gains += overdrafts + unearned
        imbalance = np.abs(stakes.force) - np.minimum(stakes.force_rounding, HIDDEN * sizes)
        imbalance = np.maximum(np.where(presses, 0.0, imbalance), drowned) / sizes
        imbalance = problem.players.each(np.maximum, imbalance)
        gap = max(across.max(gains / stakes.of_players), across.sum(gains) / stakes.total)
        residuals = Residuals(primal, across.max(imbalance), gap)
        if not np.isfinite(across.sum(stakes.force) + across.sum(stakes.values)):
            residuals = Residuals(np.nan, np.nan, np.nan)
        worst = int(np.argmax(excess := np.append(of_rows, outside[::-1])))
        place = worst if worst < len(v) else worst - len(v) - len(x)
        return Assessment(
            problem,
            residuals,
            x=stakes.x,
            v=stakes.v,
            most_violated=None if excess[worst] < primal else place,
            violations=violations,
            gains=gains,
            overdrafts=overdrafts,
            stakes=stakes.of_players,
            own_stakes=stakes.own,
            imbalance=imbalance,
            length=stakes.length,
            reach=stakes.reach,
            on_bound=presses & (error / sizes > stakes.amount / stakes.length),
            binding=_binding(stakes, sizes),
        )


def _row_rounding(stakes: Stakes) -> Vector:
    """A row without variables has no terms, so it goes by the data beside it."""
    empty, across = stakes.problem.empty_rows(stakes.rows), stakes.across
    if not across.any(empty):
        return np.asarray(stakes.row_rounding)
    limits = np.abs(stakes.values[~empty]) + stakes.row_rounding[~empty] / ROUNDING
    beside = max(across.magnitude(stakes.x), across.median(limits[limits > 0], 0.0))
    beside = max(beside, across.max(stakes.row_terms))
    return np.where(empty, EMPTY_ROW * beside, stakes.row_rounding)


def _free_way(stakes: Stakes, error: Vector, presses: Vector) -> Vector:
    """How far each variable would follow the force on it."""
    bounds = stakes.problem.bounds
    way = np.where(stakes.force > 0, stakes.x - bounds.lb, bounds.ub - stakes.x)
    way = np.fmin(np.minimum(way, stakes.length), 0.5 * error / stakes.stiffness)
    return np.where(presses, stakes.amount, way)


def _by_holder(stakes: Stakes, products: Vector) -> Vector:
    """Multiplier times slack or violation, shared among each row's holders by their terms."""
    if not stakes.across.any(products != 0):
        return np.zeros(len(stakes.problem.players))
    own, sizes = stakes.own_sizes, stakes.amount + FLOOR * stakes.length
    per_term = products / np.maximum(stakes.problem.across_rows.completed(own @ sizes), TINY)
    return stakes.problem.players.each(np.add, sizes * (transposed(own) @ per_term))


def _binding(stakes: Stakes, force_sizes: Vector) -> Vector:
    own, g = stakes.own_sizes, slice(stakes.problem.rows.n_inequalities)
    binding = np.ones(len(stakes.v), dtype=bool)
    if stakes.across.anywhere(g.stop):
        completed = stakes.problem.across_rows.completed
        influence = np.minimum(stakes.v * completed(own @ (1 / force_sizes)), 1)
        binding[g] = (influence * completed(own @ stakes.length) > np.abs(stakes.values))[g]
    return binding
