"""How far a point and its multipliers are from the KKT conditions of every player."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import LAST_DIGIT, LEAST, MANY_ROUNDINGS, ROUNDING, TINY, Vector
from sparsegnep.certify.probes import beside_bounds, pull_on_bounds
from sparsegnep.certify.scales import FLOOR, ORIGIN, Scales, beyond_rounding
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.products import product
from sparsegnep.problem.patterns import column_maxima
from sparsegnep.problem.problem import Iterate, Problem

EMPTY_ROW = MANY_ROUNDINGS  # of the data beside it: what arithmetic may leave of a limit of 0
TIED = 1e-3  # of its terms: the least with which a binding row resists a variable's move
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
    """With all that led to them. Errors are relative, and money is in each player's unit."""

    x: Vector  # within the bounds
    v: Vector  # the multipliers of the rows, with their signs enforced
    violations: Vector  # per row, beyond rounding
    row_scales: Vector  # and what they count against
    row_errors: Vector  # and their ratio
    bound_errors: Vector  # per variable: by how much the given x is outside
    force_errors: Vector  # and what is left of its forces, unless a bound holds it
    bound_pairs: Vector  # and the smaller of its amount and that force
    unsettled: Vector  # and the share of its length that the force may still move it by
    row_pairs: Vector  # per inequality: the smaller of its slack and its multiplier's force
    gains: Vector  # per player: what the errors are worth to it
    overdrafts: Vector  # of that, violations times their multipliers
    gaps: Vector  # and its own complementarity residual
    cost_scales: Vector  # what the gains count against
    gradient: Vector  # per variable, without the traces of what is 0
    force: Vector  # and with the rows' multipliers
    force_scales: Vector  # and what that counts against
    length: Vector  # and how far it is worth moving in a search
    on_bound: Vector  # marks the variables that a force holds on a bound
    binding: Vector  # and the rows that hold one

    @property
    def doubt(self) -> float:
        """The largest share by which a variable or a slack may still be off."""
        return max(map(self.problem.across.max, (self.unsettled, self.row_pairs)))

    def vouched_for(self, iterate: Iterate, tol: float) -> Iterate:
        """With the slacks and bounds' multipliers that x and v imply, where its own are others."""
        problem, bounds, (x, dual, slack) = self.problem, self.problem.bounds, iterate
        dual, slack, g = dual.copy(), slack.copy(), slice(problem.rows.n_inequalities)
        for variables, side, sign in bounds.each_side():
            implied = np.maximum(sign * self.force[variables], LEAST)
            is_off = np.abs(dual[side] - implied) > tol * self.force_scales[variables]
            dual[side] = np.where(is_off, implied, dual[side])
        implied, given = np.maximum(-problem.row_values(x)[g], LEAST), slack[bounds.count :]
        given[:] = np.where(np.abs(given - implied) > tol * self.row_scales[g], implied, given)
        return Iterate(x, dual, slack)


def assess(problem: Problem, x: Vector, row_multipliers: Vector) -> Assessment:
    """Judge x with any multipliers for g and h. Those of the bounds follow from them."""
    v, g = row_multipliers.copy(), slice(problem.rows.n_inequalities)
    v[g] = np.maximum(v[g], 0)
    if states := problem.states:  # parts that have run off would drown their sum in rounding
        x = states.scattered(states.gathered(x))
    with np.errstate(all="ignore"):
        return _assessed(Scales(problem, problem.bounds.keep_inside(np.array(x)), v), x)


@entrywise
def _less_rounding(values: Vector, rounding: Vector) -> Vector:
    """Each moved towards 0 by its rounding."""
    return np.asarray(np.sign(values) * np.maximum(np.abs(values) - rounding, 0))


@entrywise
def _forces_left(
    force: Vector, rounding: Vector, sizes: Vector, prices: Vector, is_pressed: Vector
) -> tuple[Vector, Vector, Vector]:
    """The size of each force beyond rounding, its share of its terms, and its error."""
    left = np.maximum(np.abs(force) - np.minimum(rounding, HIDDEN * sizes), 0)
    # Multipliers so large that they drown a force leave it unknown, bound or no bound.
    drowned = np.maximum(ROUNDING * prices - HIDDEN * sizes, 0)
    return left, left / sizes, np.maximum(left * ~is_pressed, drowned) / sizes


@entrywise
def _row_pairs(values: Vector, scales: Vector, influence: Vector) -> tuple[Vector, Vector]:
    """For inequalities: the smaller of slack and multiplier's force, and whether they bind."""
    influence = np.minimum(influence, 1)
    pairs = np.minimum(np.maximum(-values, 0) / scales, influence)
    return pairs, influence > np.abs(values) / scales


@entrywise
def _row_products(values: Vector, v: Vector, violations: Vector) -> tuple[Vector, Vector]:
    """Each multiplier times its row's violation, and times its slack."""
    products = np.abs(v * values)
    return products * (violations > 0), products * (violations == 0)


def _assessed(scales: Scales, given: Vector) -> Assessment:
    problem, across, x = scales.problem, scales.across, scales.x
    players, g = problem.players, slice(problem.rows.n_inequalities)
    length, row_scales = np.maximum(scales.length, TINY), np.maximum(scales.of_rows, TINY)
    values = _less_rounding(scales.values, _row_rounding(scales))
    violations = problem.rows.violations(values)
    row_errors = violations / row_scales
    bound_errors = beyond_rounding(given - x, x)
    in_use = np.clip(scales.typical, TINY, length)
    bound_errors /= in_use + np.abs(x) * (problem.bounds.lb == problem.bounds.ub)

    sizes, is_pressed = np.maximum(scales.of_forces, TINY), scales.pressure > 0
    prices = scales.prices.copy()
    prices[problem.bounds.fixed] = 0.0
    force, relative_force, force_errors = _forces_left(
        scales.force, scales.force_rounding, sizes, prices, is_pressed
    )

    off_bound = np.where(is_pressed, scales.amount / length, np.inf)
    if not problem.affine:
        pull = pull_on_bounds(scales, off_bound < relative_force)
        is_negligible, is_on_pole = beside_bounds(scales)
        off_bound = np.maximum(off_bound, pull / sizes)
        off_bound[is_negligible], force_errors[is_negligible], force_errors[is_on_pole] = 0, 0, 1
    bound_pairs = np.minimum(relative_force, off_bound)
    per_force = problem.across_rows.completed(product(scales.own_sizes, 1 / sizes))
    influence, binding = np.abs(scales.v) * per_force, np.ones(problem.n_rows, dtype=bool)
    row_pairs, binding[g] = _row_pairs(values[g], row_scales[g], influence[g])
    of_rows = np.pad(row_pairs, (0, problem.n_rows - len(row_pairs)))
    pairs = np.maximum(bound_pairs, column_maxima(scales.rows.own, of_rows, 0))
    pairs = players.each(np.maximum, pairs)

    of_violations, of_slacks = _row_products(values, scales.v, violations)
    overdrafts = _by_holder(scales, of_violations)
    gains = players.each(np.add, force * _free_way(scales, force, is_pressed))
    gains += _by_holder(scales, of_slacks)
    cost_scales = np.maximum(scales.of_costs, TINY)
    # Sharp pairs need no money to vouch for them, and no money excuses a blunt one.
    gaps = np.minimum(np.maximum(gains / cost_scales, pairs**2), pairs)
    gaps = np.maximum(gaps, overdrafts / cost_scales)

    primal = max(across.max(row_errors), across.max(bound_errors))
    worst = primal, across.max(force_errors), across.max(gaps)
    residuals = Residuals(*np.minimum(worst, 1 / ROUNDING).tolist())
    if not np.isfinite(across.sum(scales.force) + across.sum(scales.values)):
        residuals = Residuals(np.nan, np.nan, np.nan)
    return Assessment(
        problem,
        residuals,
        x=x,
        v=scales.v,
        violations=violations,
        row_scales=row_scales,
        row_errors=row_errors,
        bound_errors=bound_errors,
        force_errors=force_errors,
        bound_pairs=bound_pairs,
        unsettled=np.minimum(_yielding(scales, binding, relative_force), off_bound),
        row_pairs=row_pairs,
        gains=gains + overdrafts,
        overdrafts=overdrafts,
        gaps=gaps,
        cost_scales=cost_scales,
        gradient=scales.gradient,
        force=scales.force,
        force_scales=sizes,
        length=_searched_length(x, scales.length, scales.typical, scales.distance, scales.reach),
        on_bound=off_bound < relative_force,
        binding=binding,
    )


def _yielding(scales: Scales, binding: Vector, relative_force: Vector) -> Vector:
    """The share of its length by which each variable would follow what is left of its force."""
    is_tied = scales.on_holders(1.0 * binding) > 0
    resistance = _resistance(scales.stiffness, scales.length, is_tied, scales.of_forces)
    return _share_moved(scales.force, scales.force_rounding, resistance, relative_force)


@entrywise
def _resistance(stiffness: Vector, length: Vector, is_tied: Vector, terms: Vector) -> Vector:
    return np.asarray(stiffness * length + TIED * is_tied * terms)


@entrywise
def _share_moved(force: Vector, rounding: Vector, resistance: Vector, unresisted: Vector) -> Vector:
    unknown = np.maximum(np.abs(force), LAST_DIGIT / ROUNDING * rounding)
    return np.where(resistance > 0, unknown / resistance, unresisted)


@entrywise
def _searched_length(
    x: Vector, length: Vector, typical: Vector, distance: Vector, reach: Vector
) -> Vector:
    """Where nothing tells a length, any will do: a search only proposes."""
    fallback = np.where(np.isfinite(reach) & (reach > 0), reach, 1.0)
    length = np.maximum(np.maximum(length, typical), distance)
    return np.asarray(np.maximum(np.where(length > 0, length, fallback), ORIGIN**2 * np.abs(x)))


def _row_rounding(scales: Scales) -> Vector:
    """A row in which nothing can move has no terms, so it goes by the limits beside it."""
    bounds, across = scales.problem.bounds, scales.across
    empty = scales.problem.row_terms(scales.rows, 1.0 * (bounds.lb < bounds.ub)) == 0
    empty[len(empty) - len(bounds.fixed) :] = False
    if not (scales.problem.rows.linear and across.any(empty)):
        return np.asarray(scales.row_rounding)
    limits = scales.problem.across_rows.once(scales.row_rounding)[~empty] / ROUNDING
    beside = max(across.magnitude(scales.x), across.median(limits[limits > 0], 0.0))
    beside = max(beside, across.max(scales.of_rows))
    return np.asarray(scales.row_rounding + empty * EMPTY_ROW * beside)


def _free_way(scales: Scales, force: Vector, is_pressed: Vector) -> Vector:
    """How far each variable would follow the force on it."""
    bounds = scales.problem.bounds
    way = _room(scales.x, bounds.lb, bounds.ub, scales.force > 0)
    way = _resisted_way(way, scales.length, force, scales.stiffness)
    return np.where(is_pressed, scales.amount, way)


@entrywise
def _room(x: Vector, lb: Vector, ub: Vector, is_downwards: Vector) -> Vector:
    return np.where(is_downwards, x - lb, ub - x)


@entrywise
def _resisted_way(room: Vector, length: Vector, force: Vector, stiffness: Vector) -> Vector:
    return np.asarray(np.fmin(np.minimum(room, length), 0.5 * force / stiffness))


def _by_holder(scales: Scales, products: Vector) -> Vector:
    """Multiplier times slack or violation, shared among each row's holders by their terms."""
    if not scales.across.any(products != 0):
        return np.zeros(len(scales.problem.players))
    own, sizes = scales.own_sizes, scales.amount + FLOOR * scales.length + LEAST
    terms = scales.problem.across_rows.completed(product(own, sizes))
    per_term = products / np.maximum(terms, TINY)
    return scales.problem.players.each(np.add, sizes * scales.on_holders(per_term))
