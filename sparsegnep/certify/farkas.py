"""Checking that a combination of constraints can hold nowhere within the bounds."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, ROUNDING, Vector
from sparsegnep.certify.optimality import EMPTY_ROW
from sparsegnep.problem.functions import RowDerivatives
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import magnitudes, read_only
from sparsegnep.problem.problem import Problem

CANCELLED = MANY_ROUNDINGS  # of its own terms: a slope that counts as zero
MARGIN = 1e-11  # of its terms: by how much the combination must fail, so that data errors cannot
CURVED = 1e-4  # the share of its curvature that a nonlinear row is trusted to keep farther out
DISTANCES = 10.0 ** np.arange(-3, 13, 0.25)  # in sizes of x: where rows must look convex
IN_THE_BOX = 64  # further points, drawn evenly between the bounds
LISTED, LISTED_BOUNDS = 1000, 12  # names in Result.conflict
MINOR = 1e-3  # of the heaviest: a constraint with less weight in the proof is not named
RANK_DIGITS = 4  # constraints whose weights agree so far are named in the order given


def conflict(problem: Problem, x: Vector, weights: Vector) -> tuple[str, ...]:
    """The constraints in conflict, if `weights` on the rows are a Farkas vector; else none.

    Nonlinear rows are linearised at x, which proves something only where they are convex.
    """
    bounds, across, g = problem.bounds, problem.across, slice(problem.rows.n_inequalities)
    if not across.all(weights[g] >= 0):
        return ()
    x = read_only(x)
    y = problem.aggregates.values(x)
    values, rows = problem.rows.values(x, y), problem.rows.derivatives(x, y)
    B, size = rows.aggregate, np.abs(weights)
    across_rows, row_terms = problem.across_rows, partial(problem.row_terms, rows)
    completed = problem.across_aggregates.completed
    slope = rows.by_x.T @ weights + B.T @ completed(rows.by_y.T @ across_rows.once(weights))
    by_y = completed(magnitudes(rows.by_y).T @ across_rows.once(size))
    terms = magnitudes(rows.by_x).T @ size + magnitudes(B).T @ by_y
    room = np.where(slope > 0, x - bounds.lb, bounds.ub - x)
    room[np.abs(slope) <= CANCELLED * terms] = 0.0
    if problem.rows.curvature is not None:
        bend = problem.rows.curvature(x, y, weights)[0].diagonal()
        room = np.where(bend > 0, np.minimum(room, np.abs(slope) / (CURVED * bend)), room)
    drops = np.abs(slope) * room
    shares = size * (np.abs(values) + row_terms(np.abs(x)))
    least = across_rows.dot(weights, values) - across.sum(drops)
    # Rows whose terms all vanish carry the rounding error of the game's other numbers.
    noise = ROUNDING * across_rows.dot(size, row_terms(np.full(len(x), across.magnitude(x))))
    if not (
        least > MARGIN * across_rows.sum(shares) + noise
        and _lies_above_tangents(problem, x, weights)
    ):
        return ()
    weight = size * row_terms(np.ones(len(x))) / np.maximum(problem.row_lengths(rows.by_x), 1)
    named = np.flatnonzero(weight >= MINOR * across.max(weight))
    rank = -np.round(np.log2(weight[named]), RANK_DIGITS)
    is_balance = named >= problem.rows.n_inequalities  # which only passes the trouble on
    named = named[np.lexsort((rank, problem.rows.owner[named] != SHARED, is_balance))][:LISTED]
    pressure = rows.by_x[named].T @ weights[named]
    pressure /= np.where(terms > 0, terms, 1)
    pressed = np.append(pressure[bounds.lower], -pressure[bounds.upper]) > MINOR
    # A bound of 0 under a flow says less than one that limits something.
    limiting = np.append(bounds.lb[bounds.lower], bounds.ub[bounds.upper]) != 0
    of_bounds = np.flatnonzero(pressed)[np.argsort(~limiting[pressed], kind="stable")]
    names = across.named(problem.rows.name(int(row)) for row in named)
    names += across.named(bounds.name(int(bound)) for bound in of_bounds[:LISTED_BOUNDS])[
        :LISTED_BOUNDS
    ]
    return names[:LISTED]


def _lies_above_tangents(problem: Problem, x: Vector, weights: Vector) -> bool:
    """Whether each weighted row does so at random points, near and far."""
    if problem.rows.curvature is None:
        return True
    y = problem.aggregates.values(x)
    values, rows = problem.rows.values(x, y), problem.rows.derivatives(x, y)
    level = weights * (
        problem.row_terms(rows, np.ones(len(x))) == 0
    )  # as where a row has underflowed
    bend = problem.rows.curvature(x, y, level)[0].diagonal()
    if problem.across.any(level * values > 0) and not problem.across.any(bend > 0):
        return False
    for other in _samples(problem, x, np.abs(weights), rows, values):
        step, reached = other - x, problem.row_values(other)
        tangent = values + problem.row_changes(rows, step)
        rounding = MARGIN * (np.abs(reached) + problem.row_terms(rows, np.abs(x) + np.abs(step)))
        if problem.across.any(np.sign(weights) * (reached - tangent) < -rounding):
            return False
    return True


def _samples(
    problem: Problem, x: Vector, weights: Vector, rows: RowDerivatives, values: Vector
) -> Iterator[Vector]:
    """Points that move along with the variables' units."""
    assert problem.rows.curvature is not None
    bounds, rng = problem.bounds, np.random.default_rng(0)
    missed = problem.across_rows.dot(weights, np.abs(values))
    bend = problem.rows.curvature(x, problem.aggregates.values(x), weights)[0].diagonal()
    # How far a variable must go to change the rows by what they miss, if anything shows that.
    way = np.fmin(missed / (magnitudes(rows.own).T @ weights), np.sqrt(missed / np.abs(bend)))
    width = bounds.ub - bounds.lb
    size = np.minimum(np.abs(x) + np.where(np.isfinite(way), way, 1.0), width)
    for distance in DISTANCES:
        move = distance * size * rng.uniform(-1, 1, len(x))
        yield from (read_only(bounds.keep_inside(x + sign * move)) for sign in (1, -1))
    for _ in range(IN_THE_BOX * problem.across.any(np.isfinite(width))):
        drawn = bounds.lb + width * rng.random(len(x))
        yield read_only(bounds.keep_inside(np.where(np.isfinite(width), drawn, x)))


def violated_empty_rows(problem: Problem, violations: Vector | None = None) -> tuple[str, ...]:
    """The linear rows without a variable that do not hold: each is a Farkas vector by itself.

    Without a solution's `violations`, those that no magnitude in the data could excuse.
    """
    bounds, across, (x, _) = problem.bounds, problem.across, problem.bounds.generic_point(0)
    y = problem.aggregates.values(x)
    if not (
        problem.rows.linear
        and across.any(empty := problem.empty_rows(problem.rows.derivatives(x, y)))
    ):
        return ()
    if violations is None:
        values = problem.rows.values(x, y)
        data = (bounds.lb, bounds.ub, values[~empty], problem.costs.gradient(read_only(x), y))
        largest = max(across.magnitude(part[np.isfinite(part)]) for part in data)
        violations = problem.rows.violations(values) - EMPTY_ROW * largest
    violated = np.flatnonzero(empty & (violations > 0))
    return across.named(problem.rows.name(int(row)) for row in violated[:LISTED])[:LISTED]
