"""Guessing how far each variable will move: what the constraints need, and the costs want."""

import numpy as np

from sparsegnep.annotations import LEAST, ROUNDING, TINY, Sparse, Vector
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.own_hessian import own_curvature
from sparsegnep.problem.patterns import (
    column_maxima,
    magnitudes,
    transposed,
)
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.point import Point
from sparsegnep.solver.start.scaling import fill_gaps
from sparsegnep.solver.start.ties import Groups
from sparsegnep.solver.start.units import Units

HUGE = 1e30  # what modelling systems write for infinity
STAND_IN = 1e12  # and people, where no curvature shows a size
RATIO = 1e3  # beyond it, two guesses of one size are not both believed
FREE_REACH = 1e4  # in the user's units: a limit that is believed however little is needed
NOISE = 1e-8  # of the sizes beside it: what the projection leaves of a 0
SHARE = 0.3  # of a distance that a variable may have to go: the start is best nearer than half
ANSWER = 1e-2  # of what the others do to a state: the least that a player may do in return
MANY_BOXES = 300  # fewer cross their boxes in a few steps from any start
SOFT = 100  # times less resistance to a common move than to single ones; steps make up for less
HEAVIEST = 30  # the weight depends on units, so it must stay small


def _column_limits(G: Sparse, per_row: Vector) -> Vector:
    """The least per_row[j] / |G[j, i]| in each column i; infinite without entries."""
    return np.asarray(1 / column_maxima(G, 1 / np.maximum(per_row, TINY), 1))


def _inequalities_at(point: Point, base: Vector) -> Vector:
    """Their values; those of nonlinear ones at the point instead."""
    problem, g = point.problem, slice(point.problem.rows.n_inequalities)
    if problem.rows.linear and problem.whole_m > problem.whole_bounds:
        return problem.row_values(base)[g]
    return point.rows[g]


def _room_and_need(
    point: Point, matrix: NewtonMatrix, base: Vector, values: Vector, move: Vector, units: Units
) -> tuple[Vector | float, Vector]:
    """How far the inequalities let each variable go, and how far all rows make it go."""
    problem, g = point.problem, slice(point.problem.rows.n_inequalities)
    move = np.abs(move)
    move[move < ROUNDING * units.largest(move)] = 0.0  # the solve's own error
    needed = move + np.abs(base - np.clip(0.0, problem.bounds.lb, problem.bounds.ub))
    needed[needed < LEAST] = 0.0  # a guess on a bound, moved inside by its last digit
    needed[problem.bounds.fixed] = 0.0  # all that a fixed variable moves is the solve's own error
    if problem.whole_m == problem.whole_bounds:
        return np.inf, needed
    G = matrix.Et[g]
    room = _column_limits(G, np.where(values < 0, -values, np.inf))
    terms = matrix.across.completed(magnitudes(G) @ units.values)
    share = np.maximum(values, 0) / np.maximum(terms, TINY)
    return room, np.maximum(needed, units.values * column_maxima(G, share, 0))


def _has_room_in_all_rows(G: Sparse, values: Vector) -> Vector:
    """Marks the variables in no equality, and in no inequality whose `values` are 0 or more."""
    is_tight = np.append(values >= 0, np.ones(G.shape[0] - len(values)))
    return np.asarray(column_maxima(G, is_tight, 0) == 0)


def _block_size(reach: Vector, need: Vector, linear: Vector, groups: Groups) -> Vector:
    """Each block's mean need plus its typical reach."""
    need = groups.means(need)
    # A limit far beyond everything else is a stand-in for infinity, not a magnitude.
    reach[~(reach < np.where(linear, STAND_IN, HUGE)) | (reach < LEAST)] = 0.0
    reach = np.where(linear & (need > 0), np.minimum(reach, RATIO * need + FREE_REACH), reach)
    moving = groups.means((reach > 0).astype(float))
    typical = np.exp(groups.means(np.log(np.where(reach > 0, reach, 1.0))) / moving)
    return np.asarray(need + np.where(moving > 0, moving * typical, 0.0))


def _without_noise(point: Point, base: Vector, size: Vector, units: Units) -> Vector:
    """Rounding error in a residual or gradient that should be zero is no magnitude.

    The result is NaN in the parts of the game that show none.
    """
    problem, size = point.problem, np.where(size < HUGE, size, 0.0)
    typical = units.typical(size)
    known = np.nan_to_num(size / typical)
    beside = problem.players.spread(problem.players.each(np.maximum, known))
    beside = np.maximum(beside, problem.across.median(known) / RATIO)
    known[known < NOISE * np.maximum(np.abs(base) / typical, beside)] = 0.0
    return np.asarray(typical * fill_gaps(problem.across, known, problem.players.owner))


def _across_boxes(size: Vector, width: Vector, wanted: Vector, G: Sparse) -> Vector:
    """Between two bounds, a variable that its cost does not hold may cross the whole box."""
    # A box far wider than anything in the variable's rows is a stand-in for infinity.
    largest_terms = column_maxima(transposed(G), size, 1)
    balanced = _column_limits(G, largest_terms)
    real = width < RATIO * np.where(np.isfinite(balanced), balanced, size)
    return np.where(real, np.maximum(size, SHARE * np.minimum(width, wanted)), size)


def _with_prices_that_matter(point: Point, matrix: NewtonMatrix, size: Vector) -> Vector:
    """A price that is dwarfed by the marginal costs of those who read it is raised to them."""
    is_price = point.problem.players.spread(point.problem.is_price)

    def over_readers(terms: Vector) -> Vector:
        terms = terms * ~is_price
        of_totals = matrix.across_aggregates.completed(transposed(magnitudes(matrix.U)) @ terms)
        direct = transposed(magnitudes(matrix.S)) @ terms
        return np.asarray(direct + transposed(magnitudes(matrix.B)) @ of_totals)

    prices = size * is_price
    paid = magnitudes(matrix.S) @ prices + matrix.terms_through_aggregates(prices)
    costs = np.abs(point.gradient) + magnitudes(matrix.S) @ (size * ~is_price)
    factor = over_readers(costs) / over_readers(paid)
    return np.where(is_price & (factor > RATIO) & (factor * size < HUGE), factor * size, size)


def _dragged(problem: Problem, matrix: NewtonMatrix, size: Vector, units: Units) -> Vector:
    """Neighbours and prices move a variable whose own gradient is zero."""
    has_prices = problem.across.any(problem.is_price)
    if not (has_prices or problem.across.added(matrix.S.nnz) > problem.whole_n):
        return size
    force, diagonal = magnitudes(matrix.S) @ size, np.abs(matrix.S.diagonal())
    if has_prices:  # on ranks they are read through aggregates
        force += matrix.terms_through_aggregates(size * problem.players.spread(problem.is_price))
    dragged = force / np.where(diagonal > 0, diagonal, np.inf)
    return np.clip(SHARE * dragged, size, np.maximum(RATIO * size, units.largest(size)))


def moves_together(point: Point, matrix: NewtonMatrix, units: Vector) -> bool:
    """Whether neighbours pull at each other so much that single variables say little of the way."""
    problem, across = point.problem, point.problem.across
    has_equalities = problem.n_rows > problem.rows.n_inequalities
    if across.everywhere(matrix.S.nnz <= problem.n) or across.anywhere(has_equalities):
        return False
    together = across.dot(units, matrix.times_curvature(units))
    return 0 < SOFT * together < across.dot(units**2, matrix.S.diagonal())


def near_guess(size: Vector, guess: Point, units: Units) -> Vector:
    """A nonlinear game's derivatives say little about far away, so the user's guess counts more."""
    amount, bounds = np.abs(guess.x), guess.problem.bounds
    amount[amount < LEAST] = 0.0
    typical = units.typical(amount)
    typical = np.where(np.isnan(typical), size, typical)
    amount = np.where(amount > 0, amount, typical)
    width = np.where(bounds.ub > bounds.lb, bounds.ub - bounds.lb, np.inf)
    least = np.minimum(np.minimum(amount, typical) / 3, width)
    return np.asarray(np.clip(size, least, 3 * np.maximum(amount, typical)))


def variable_magnitudes(
    point: Point, matrix: NewtonMatrix, base: Vector, move: Vector, units: Units, groups: Groups
) -> tuple[Vector, Vector | float]:
    """The size of each variable's way from `base`, where `move` meets the equalities.

    Also the weight of its bounds on the central path.
    """
    lb, ub = point.problem.bounds.lb, point.problem.bounds.ub
    stiffness = own_curvature(matrix.S, matrix.U, matrix.B)
    wanted = np.where(stiffness > 0, np.abs(point.gradient) / stiffness, np.inf)  # to its minimum
    # No force grows a thousand e-folds between the bound and the point, so there terms cancel.
    inside = np.abs(point.x - base)
    wanted = np.where(RATIO * wanted < inside, inside, wanted)
    values = _inequalities_at(point, base)
    room, needed = _room_and_need(point, matrix, base, values, move, units)
    # A variable without cost does not leave its only bound, however much room rows give it.
    falls = (point.gradient > 0) | ((point.gradient == 0) & np.isinf(ub))
    downhill = np.where(falls, base - lb, ub - base)
    held, room = (wanted > 0) & (wanted < downhill), np.minimum(wanted, room)
    reach = np.minimum(room, downhill) / units.values
    # A box that is all but shut says nothing of its block, in which others surely go far.
    width = ub - lb
    is_sure = (wanted < RATIO * width) & (width < RATIO * wanted)  # cost and box agree
    is_sure |= _has_room_in_all_rows(matrix.Et, values)
    surely = groups.means(np.where(is_sure & (reach < STAND_IN), reach, 0.0))
    reach[RATIO * width < surely * units.values] = 0.0
    size = units.values * _block_size(reach, needed / units.values, np.isinf(wanted), groups)
    # A stiff variable that its own cost holds inside the bounds stays smaller than its block.
    size[held] = np.clip(3 * wanted[held], size[held] / RATIO, size[held])
    # Slopes that were read inside a bound, and point back to it, speak only for that stretch.
    stretch = np.where(inside > 0, inside, width)
    size = _without_noise(point, base, np.where(size > 0, size, np.minimum(room, stretch)), units)
    if point.problem.across.any(np.isnan(size)):  # they may follow the others' totals
        force = matrix.terms_through_aggregates(np.nan_to_num(size))
        followed = units.typical(np.nan_to_num(force / stiffness, posinf=0))
        size = np.where(np.isnan(size), np.where(followed > 0, followed, units.values), size)
    if point.problem.across.any(point.problem.is_price):
        size = _with_prices_that_matter(point, matrix, size)
    size = _dragged(point.problem, matrix, size, units)
    if states := point.problem.states:  # and so do those who steer the same state
        felt = np.zeros(len(size))
        felt[states.parts] = (
            Groups(states.entry).means(size[states.parts]) / units.values[states.parts]
        )
        size = np.maximum(size, ANSWER * units.values * groups.means(felt))
    size = np.where(ub > lb, np.minimum(size, width), size)
    if point.problem.across.count(np.isfinite(width)) < MANY_BOXES:
        return size, 1.0
    size = _across_boxes(size, width, wanted, matrix.G)
    # A wide box with a nearly linear cost weighs more, or its bounds would block the steps.
    weight = np.clip(size / np.exp(groups.means(np.log(size))), 1, HEAVIEST)
    return size, np.where(width < wanted / 3, weight, 1.0)
