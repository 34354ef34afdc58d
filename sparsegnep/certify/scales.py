"""What errors count against: the magnitudes that a point itself shows, each in its own unit.

Nothing here is compared with 1, or with a quantity of another unit. Amounts are measured from each
variable's *anchor*: its nearest bound, or 0 if that is nearer. An unused option is at its anchor,
so it adds nothing, however dear it is. A loose bound is no anchor.

With amounts a, a row counts against Σ |∂g/∂x| a, and a force against its gradient, its multipliers'
terms and Σ |∂f/∂x| a. A player's cost scale is Σ a |F|, with its fees for shared rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, LEAST, MANY_ROUNDINGS, ROUNDING, TINY, Vector
from sparsegnep.kernels.caching import cached_without_lock
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.products import product
from sparsegnep.problem.own_hessian import own_curvature
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import column_maxima, magnitudes, read_only, transposed
from sparsegnep.problem.problem import Problem

FLOOR = 1e-2  # the share of what could be used or paid that counts where nothing is
ORIGIN = 1e-5  # the share of a distance from 0 that counts as real, since 0 may be arbitrary
NEAR = 1e-8  # the share of the amounts at which the functions are read "at the anchors"
VANISHING = 100 * NEAR  # of its terms: what is left there of a function that is 0 at the anchors
DWARFED = 1e5  # times its limit: the most that the terms of a linear row count for
HOPS = 5  # the rows through which a variable may borrow a scale
BALANCED = 1e-3  # of its terms: a smaller force holds no variable on its bound


def _finite(sizes: Vector) -> Vector:
    """A magnitude that is not finite says nothing."""
    is_finite = np.isfinite(sizes)
    return sizes if is_finite.all() else np.where(is_finite, sizes, 0.0)


@entrywise
def _cleared(values: Vector, noise: Vector | float) -> Vector:
    """Interior points keep a trace where they mean 0."""
    return np.where(np.abs(values) <= noise, 0.0, values)


@entrywise
def _inverse(sizes: Vector) -> Vector:
    """0 where there is none."""
    return _finite(1 / sizes)


@entrywise
def beyond_rounding(way: Vector, x: Vector) -> Vector:
    """The length of a way to or from x, less what rounding x may add."""
    return np.asarray(np.maximum(np.abs(way) - ROUNDING * np.abs(x) - LEAST, 0))


@entrywise
def _blurred(x: Vector) -> Vector:
    """The size in proportion to which x is rounded."""
    return np.asarray(np.abs(x) + LEAST)


@entrywise
def _unless_vanishing(values: Vector, net: Vector, rounding: Vector) -> Vector:
    """The sizes of values near the anchors; 0 for those that their `net` terms only leave there."""
    return np.where(np.abs(values) <= VANISHING * net + rounding, 0.0, np.abs(values))


@entrywise
def _way_for(money: Vector, slope: Vector, prices: Vector | float, stiffness: Vector) -> Vector:
    """How far a variable goes for this money, by its marginal cost or by its curvature."""
    return np.asarray(np.minimum(money / (slope + prices), np.sqrt(money / stiffness)))


@entrywise
def _cost_of_way(
    way: Vector, terms: Vector, reach: Vector, amount: Vector, is_held: Vector
) -> Vector:
    """Infinite for a variable that costs nothing, or is still on its way to a bound."""
    cost = terms * np.minimum(way, reach)
    return np.where(~(cost > 0) | (is_held & (amount > FLOOR**2 * way)), np.inf, cost)


@entrywise
def _amount_and_use(amount: Vector, typical: Vector) -> tuple[Vector, Vector]:
    """An amount that is not 0, and the same times the share that it is of the typical one."""
    amount = np.maximum(amount, ROUNDING**2 * typical)
    return amount, amount * _finite(amount / typical)


@entrywise
def _with_floor(terms: Vector, terms_by_use: Vector) -> Vector:
    """The terms, and a share of what they would be if their variables were in full use."""
    return np.asarray(terms + FLOOR * _finite(terms * (terms / terms_by_use)))


@entrywise
def _row_scale(
    terms: Vector, in_use: Vector, typical: Vector, limit: Vector, is_linear: bool
) -> Vector:
    if is_linear:
        terms = np.clip(DWARFED * limit, terms / DWARFED, terms)
    # Arithmetic leaves traces in limits that are meant to be 0.
    return np.where(limit <= FEW_ROUNDINGS * typical, in_use, terms)


@entrywise
def _force_terms(
    terms: Vector, prices: Vector, constant: Vector, paid: Vector, payable: Vector
) -> tuple[Vector, Vector]:
    """What counts of the terms of a force with a constant, and the most that may."""
    strict = np.fmin(terms + prices, constant / FLOOR + paid)
    lenient = np.fmin(terms + prices, constant / FLOOR + payable)
    is_trace = constant <= MANY_ROUNDINGS * terms  # of a constant that is meant to be 0
    return np.where(is_trace, lenient, strict), lenient


@entrywise
def _homogeneous_terms(
    in_use: Vector, prices: Vector, payable: Vector, mean_cost: Vector, typical: Vector
) -> Vector:
    """What counts of the terms of a force without a constant."""
    return np.asarray(in_use + np.fmin(prices, payable) + FLOOR * _finite(mean_cost / typical))


@entrywise
def _length(amount: Vector, typical: Vector, largest_share: Vector) -> Vector:
    """A variable outweighs an equation at the inverse of its `largest_share` in any."""
    length = np.where(typical > amount, typical, np.inf)
    return np.asarray(np.maximum(_finite(np.minimum(length, 1 / largest_share)), amount))


class Scales:
    """The magnitudes at x, which is within its bounds, with multipliers v for the rows.

    An equation is *homogeneous* if it is 0 at the anchors. Its terms may then all vanish, and it
    borrows a scale from the lengths of its variables.
    """

    def __init__(self, problem: Problem, x: Vector, v: Vector) -> None:
        self.problem, self.x, self.across = problem, read_only(x), problem.across
        self._completed = problem.across_aggregates.completed
        self.y = problem.aggregates.values(self.x)
        self.rows = problem.rows.derivatives(self.x, self.y)
        self.own_sizes, least = magnitudes(self.rows.own), np.full(problem.n, LEAST)
        self._blurred_x = _blurred(x)
        gradient = problem.costs.gradient(self.x, self.y)
        fixed = problem.bounds.fixed
        of_fixed, gradient[fixed] = np.abs(gradient[fixed]), 0.0
        # Where nothing has a slope, every feasible point is stationary without multipliers.
        self.v = _cleared(v, LEAST) * self.across.any(gradient != 0)
        self.S, self.U = problem.curvature(self.x, self.y, self.v)
        self.gradient = _cleared(gradient, self._terms(least))
        values = problem.rows.values(self.x, self.y)
        self.values = _cleared(values, problem.row_terms(self.rows, least))
        self.force = self.gradient + product(self.rows.forces, self.v)
        self.force[fixed] = 0.0
        self._gradient_rounding = ROUNDING * self._terms(self._blurred_x)
        self.slope = _cleared(np.abs(self.gradient), self._gradient_rounding)
        self.prices = self.on_holders(np.abs(self.v))
        # Whatever v says, a fixed variable's own row takes up its gradient.
        self.prices[fixed] = np.fmax(self.prices[fixed], _finite(of_fixed))
        self._find_anchors()
        self._read_constants()

    def on_holders(self, per_row: Vector) -> Vector:
        """For each variable, the sum over the rows it holds of these values times |slope|."""
        return product(transposed(self.own_sizes), per_row)

    def _find_anchors(self) -> None:
        x = self.x
        self.anchor, self.from_bound, on_lower = self.problem.bounds.anchors(x)
        self._offset = x - self.anchor
        self.distance = beyond_rounding(self._offset, x)
        # The force that drives each variable onto its anchor, if that is a bound.
        self.inwards = np.where(on_lower, 1.0, -1.0) * self.from_bound
        self.pressure = self.force * self.inwards
        self._row_terms = self.problem.row_terms(self.rows, self._blurred_x)
        terms = self.slope + self.prices + self.stiffness * self.distance
        self._is_held = self.pressure > BALANCED * terms
        self.row_rounding = ROUNDING * (self._row_terms + np.abs(self.values))
        self.force_rounding = ROUNDING * (self.slope + self.prices) + self._gradient_rounding

    def _read_constants(self) -> None:
        """Each equation's value at the anchors, or 0 if that is only what its terms leave there."""
        problem, offset = self.problem, self._offset
        x = read_only(problem.bounds.keep_inside(self.anchor + NEAR * offset))
        self._near_anchors = x
        y = problem.aggregates.values(x)
        of_rows, of_F = problem.rows.values(x, y), problem.costs.gradient(x, y)
        net = np.abs(self.values) + np.abs(problem.row_changes(self.rows, offset))
        self._limits = _unless_vanishing(of_rows, net, self.row_rounding)
        rounding = ROUNDING * self._terms(_blurred(x))
        self._constants = _unless_vanishing(of_F, self._net_slope(offset), rounding)

    def _net_slope(self, way: Vector) -> Vector:
        """The gradient, and its change over this way. Terms that cancel do not count."""
        totals = self._completed(product(self.rows.aggregate, way))
        change = product(self.S, way) + product(self.U, totals)
        return np.asarray(self.slope + _finite(np.abs(change)))

    def _terms(self, sizes: Vector) -> Vector:
        """The magnitude of what variables of these sizes add to each entry of F."""
        terms = product(self.S, sizes, absolute=True)
        if self.y.size:
            terms += product(self.U, self._totals(sizes), absolute=True)
        return _finite(terms)

    def _totals(self, sizes: Vector) -> Vector:
        """The magnitude of what variables of these sizes add to each aggregate."""
        return self._completed(product(self.rows.aggregate, sizes, absolute=True))

    def _largest(self, power: int, of_rows: Vector, of_F: Vector, of_y: Vector | float) -> Vector:
        """For each variable, the largest of the equations' values times its slope to a `power`."""
        largest = partial(column_maxima, power=power)
        direct = np.maximum(largest(self.rows.by_x, of_rows), largest(self.S, of_F))
        if not self.y.size:
            return np.asarray(direct)
        through_y = np.maximum(largest(self.rows.by_y, of_rows), largest(self.U, of_F))
        through_y = np.maximum(self._completed(through_y), of_y)
        return np.asarray(np.maximum(direct, largest(self.rows.aggregate, through_y)))

    @cached_without_lock
    def stiffness(self) -> Vector:
        """How fast each entry of F changes with its own variable."""
        return _finite(own_curvature(self.S, self.U, self.rows.aggregate))

    @cached_without_lock
    def _sure_amount(self) -> Vector:
        """Without a bound to measure from: as far as its forces push it, or its rows show."""
        if self.across.all(self.from_bound):
            return self.distance
        pushed = np.where(self.stiffness > 0, (self.slope + self.prices) / self.stiffness, 0.0)
        slack = np.maximum(-self.values, 0)
        slack[self.problem.rows.n_inequalities :] = 0.0
        shown = self.problem.row_terms(self.rows, self.distance * self.from_bound)
        shown += np.where(slack < self._row_terms, slack, 0.0)  # a loose limit shows nothing
        real = np.maximum(pushed, column_maxima(self.rows.own, shown, -1))
        return np.where(self.from_bound, self.distance, np.minimum(real, self.distance))

    @cached_without_lock
    def _sure_terms(self) -> Vector:
        """The magnitude of each entry of F, from those amounts alone."""
        return np.asarray(self.slope + self._terms(self._sure_amount))

    @cached_without_lock
    def reach(self) -> Vector:
        """How far each variable can go before it leaves its box or outweighs a marginal cost.

        A fixed one counts as free, so that it passes scales on between its rows.
        """
        bounds, terms = self.problem.bounds, self._sure_terms + self.prices
        inverse = _finite((self._constants != 0) / terms)
        outweighs = 1 / self._largest(1, np.zeros(len(self.v)), inverse, 0.0)
        width = np.where(bounds.lb < bounds.ub, bounds.ub - bounds.lb, np.inf)
        return np.asarray(np.minimum(outweighs, width))

    @cached_without_lock
    def _paid(self) -> Vector:
        """Per player: its marginal costs, and their change, times its amounts."""
        amount = self._sure_amount
        # A linear cost that leaves its player indifferent pushes nothing, yet things are traded.
        traded = np.maximum(amount, np.where(self.stiffness > 0, 0.0, ORIGIN * self.distance))
        at_prices = self._terms(traded - amount)
        paid = traded * (self._net_slope(amount * np.sign(self._offset)) + at_prices)
        return self.problem.players.each(np.add, paid)

    @cached_without_lock
    def _could_pay(self) -> Vector:
        """Per player: a share of what its cheapest variable could cost it."""
        amount = self._sure_amount
        # Variables that are on their way to a bound show the others no way.
        lasting = amount * ~self._is_held
        of_rows = self.problem.row_terms(self.rows, lasting)
        of_F = self._terms(lasting)
        width = self.problem.bounds.ub - self.problem.bounds.lb
        crossed = np.where(width <= 2 * np.abs(self.x), width, 0.0)
        way = np.maximum(self._largest(-1, of_rows, of_F, self._totals(lasting)), crossed)
        could_cost = _cost_of_way(way, self._sure_terms, self.reach, amount, self._is_held)
        could_cost[self.problem.bounds.fixed] = np.inf
        return FLOOR * _finite(self.problem.players.each(np.minimum, could_cost))

    @cached_without_lock
    def own_costs(self) -> Vector:
        """Per player: what it pays, and a share of what it could."""
        players, own = self.problem.players, self._paid + self._could_pay
        if states := self.problem.states:  # their remainder has curvature, but no cost
            own[players.owner[states.remainder]] = 0.0
        return np.asarray(own)

    @cached_without_lock
    def total_cost(self) -> float:
        """That of all players. A price times its excess need not be money, and is left out."""
        return self.across.sum(self.own_costs[self.problem.players.real])

    @cached_without_lock
    def of_costs(self) -> Vector:
        """Per player, with what it pays for shared rows. Without any cost, the mean of all."""
        players, shared = self.problem.players, self.problem.rows.owner == SHARED
        if not self.across.any(shared):
            return self.own_costs
        holds = players.each(np.maximum, self.on_holders(1.0 * shared)) > 0
        mean = self.total_cost / self.across.size(len(players))
        prices = self.on_holders(np.abs(self.v) * shared)
        fees = players.each(np.add, prices * np.maximum(self._sure_amount, ORIGIN * self.distance))
        own = np.where(holds & (self.own_costs == 0), mean, self.own_costs)
        return np.asarray(own + np.minimum(fees, self.total_cost))

    def _affordable(self, money: Vector, prices: Vector | float) -> Vector:
        """How far each variable goes for this money of its player's; NaN without any."""
        money = self.problem.players.spread(np.where(money > 0, money, np.nan))
        return _way_for(money, self.slope, prices, self.stiffness)

    @cached_without_lock
    def amount(self) -> Vector:
        """What counts of the distance from the anchor. Of that from 0, what forces bear out."""
        if self.across.all(self.from_bound):
            return self.distance
        real = np.fmax(self._sure_amount, self._affordable(self.of_costs, self.prices))
        return np.asarray(np.clip(real, ORIGIN * self.distance, self.distance))

    @cached_without_lock
    def _mean_cost(self) -> Vector:
        return np.asarray(self.of_costs / self.problem.players.sizes)

    @cached_without_lock
    def typical(self) -> Vector:
        """The amount that a variable would have, were it in use like its player's others.

        Multipliers may vanish or run off, so it also takes that of the largest terms in its rows.
        """
        own, is_costless = self.own_sizes, (self._constants == 0) & (self.stiffness == 0)
        paid_for = np.minimum(self.reach, self._affordable(self._mean_cost, self.prices))
        typical = np.maximum(_finite(paid_for) * ~is_costless, self.amount)
        most = np.fmin(self.reach, self._affordable(self._mean_cost, 0.0))
        for _ in range(HOPS):
            largest = column_maxima(transposed(own), typical, 1)
            largest = self.problem.across_rows.completed(largest)
            # Of the rows that dwarf a variable, the most modest counts.
            beside = _inverse(column_maxima(own, 1 / largest, 1, below=VANISHING / typical))
            beside = np.minimum(beside, most)
            if not self.across.any(FLOOR * beside > typical):
                break
            typical = np.maximum(beside, typical)
        return np.asarray(typical)

    def _in_use(self, terms_of: Callable[[Vector], Vector]) -> tuple[Vector, Vector]:
        """Some equations' terms, and the same with a floor for variables that are hardly used."""
        amount, by_use = _amount_and_use(self.amount, self.typical)
        terms = terms_of(amount)
        return terms, _with_floor(terms, terms_of(by_use))

    @cached_without_lock
    def of_rows(self) -> Vector:
        """Each row's terms, but not those that only grow as x runs off."""
        terms, in_use = self._in_use(partial(self.problem.row_terms, self.rows))
        typical = self.problem.row_terms(self.rows, self.typical)
        return _row_scale(terms, in_use, typical, self._limits, self.problem.rows.linear)

    def _lasting_terms(self) -> Vector:
        """The terms of F near the anchors. Those that read only ratios of prices are whole."""
        problem, x = self.problem, self._near_anchors
        y, sizes = problem.aggregates.values(x), np.abs(x - self.anchor)
        S, U = problem.costs.jacobian(x, y)
        totals = self._completed(product(problem.aggregates.jacobian(x), sizes, absolute=True))
        return _finite(product(S, sizes, absolute=True) + product(U, totals, absolute=True))

    def _payable(self, own: Vector, of_all: float) -> Vector:
        """Per unit of each variable: its player's money, or that of all real players together."""
        players, money = self.problem.players, own.copy()
        money[players.real] = np.maximum(money[players.real], of_all)
        return np.asarray(players.spread(money) / np.maximum(self.amount, TINY))

    @cached_without_lock
    def of_forces(self) -> Vector:
        """The same for each entry of F, whose terms may also grow with the multipliers."""
        players, (terms, in_use) = self.problem.players, self._in_use(self._terms)
        payable = self._payable(self.of_costs, self.total_cost)
        mean_cost = players.spread(self._mean_cost)
        homogeneous = _homogeneous_terms(in_use, self.prices, payable, mean_cost, self.typical)
        # What a player could pay grows with terms that cancel, and so would reward running off.
        all_paid = self.across.sum(self._paid[players.real])
        paid = self._payable(np.maximum(self.of_costs - self._could_pay, self._paid), all_paid)
        others, lenient = _force_terms(terms, self.prices, self._constants, paid, payable)
        is_cut = others < FLOOR * lenient
        if not self.problem.affine and self.across.any(is_cut):
            others = np.where(is_cut, np.fmin(lenient, others + self._lasting_terms()), others)
        return np.asarray(self.slope + np.where(self._constants == 0, homogeneous, others))

    @cached_without_lock
    def length(self) -> Vector:
        """The amount from which a variable matters; 0 where nothing tells."""
        of_rows, of_F = _inverse(self.of_rows + np.abs(self.values)), _inverse(self.of_forces)
        return _length(self.amount, self.typical, self._largest(1, of_rows, of_F, 0.0))
