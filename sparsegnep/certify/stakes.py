"""What errors count against: the sizes and sums of money that a point itself shows.

Amounts are measured from each variable's *anchor*: its nearest bound, or 0 if that is nearer.
An unused option is at its anchor, so it adds nothing, however dear it is. A loose bound is no
anchor, and a shifted origin takes the bounds along.
"""

from functools import cached_property

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, LEAST, ROUNDING, TINY, Vector
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import magnitudes, read_only, transposed
from sparsegnep.problem.problem import Problem

FLOOR = 1e-2  # the share of what could be used or paid that counts where nothing is
ORIGIN = 1e-5  # the share of an amount from 0 that counts as real, since 0 may be arbitrary
FAR = 1e-3  # and the share that could be, once that is more than the user's unit
NEAR = 1e-8  # the share of the amounts at which the functions are read "at the anchors"
DWARFED = 1e5  # times its limit: the most that the terms of a linear row count for
VANISHING = 100 * NEAR  # of its terms: what is left there of a function that is 0 at the anchors


def _finite(sizes: Vector) -> Vector:
    """A magnitude that is not finite says nothing."""
    sizes[~np.isfinite(sizes)] = 0.0
    return sizes


class Stakes:
    """The magnitudes at x, which is within its bounds, with multipliers v for the rows."""

    def __init__(self, problem: Problem, x: Vector, v: Vector) -> None:
        self.problem, self.x, self.across = problem, read_only(x), problem.across
        self.y = problem.aggregates.values(self.x)
        self.gradient = problem.costs.gradient(self.x, self.y)
        self.values = problem.rows.values(self.x, self.y)
        self.rows = problem.rows.derivatives(self.x, self.y)
        self.gradient[problem.bounds.fixed] = 0.0
        # Where nothing has a slope, every feasible point is stationary without multipliers.
        self.v = v if self.across.any(self.gradient != 0) else np.zeros(len(v))
        self.S, self.U = problem.curvature(self.x, self.y, self.v)
        self.own_sizes = magnitudes(self.rows.own)
        self.force = self.gradient + self.rows.forces @ self.v
        self.force[problem.bounds.fixed] = 0.0
        self.slope = np.abs(self.gradient)
        self._measure_amounts()
        self._read_anchors()

    def _measure_amounts(self) -> None:
        x, bounds = self.x, self.problem.bounds
        self.on_lower = x - bounds.lb <= bounds.ub - x
        offset = x - np.where(self.on_lower, bounds.lb, bounds.ub)
        self.from_bound = np.abs(offset) <= np.abs(x)
        self.offset = np.where(self.from_bound, offset, x)
        self.amount = np.maximum(np.abs(self.offset) - ROUNDING * np.abs(x), 0)
        self.row_terms = self._row_terms(self.amount)
        self.gradient_terms = self._terms(self.amount)
        rounded = self.row_terms, self.gradient_terms
        if not self.across.all(self.offset == x):
            rounded = self._row_terms(np.abs(x)), self._terms(np.abs(x))
        self.row_rounding = ROUNDING * (rounded[0] + np.abs(self.values))
        self._gradient_rounding = ROUNDING * rounded[1]

    def _read_anchors(self) -> None:
        """Find the rows and gradients that have no magnitude of their own."""
        problem = self.problem
        x = read_only(problem.bounds.keep_inside(self.x - (1 - NEAR) * self.offset))
        y = problem.aggregates.values(x)
        gradient, values = problem.costs.gradient(x, y), problem.rows.values(x, y)
        self.vanishes = np.abs(gradient) <= VANISHING * self.net_force + self._terms(
            ROUNDING * np.abs(x) + TINY
        )
        slack = VANISHING * self.row_terms + self.row_rounding
        self.extent = self.across.max(self.amount)
        # Where the anchors themselves are the answer, only the user's unit gives a length.
        if self.extent < 1 and self.across.all(problem.rows.violations(values) <= slack):
            force = gradient + self.force - self.gradient
            balanced = np.abs(force) <= np.sqrt(VANISHING) * np.abs(gradient)
            if self.across.all(self.vanishes | balanced | self.presses(force)):
                self.extent = 1.0
        self.extent = max(self.extent, ROUNDING * self.across.magnitude(self.x), LEAST)
        self._widest_rows = self.extent * self._row_terms(np.ones(problem.n))
        self._limits = np.abs(values - NEAR * self.values)  # of linear rows
        self.homogeneous = np.abs(values) <= slack + ROUNDING * self._widest_rows

    def _row_terms(self, sizes: Vector) -> Vector:
        return self.problem.row_terms(self.rows, sizes)

    def _terms(self, sizes: Vector) -> Vector:
        """The magnitude of what variables of these sizes add to each entry of F."""
        terms = magnitudes(self.S) @ sizes
        if self.y.size:
            terms += magnitudes(self.U) @ self.across.total(magnitudes(self.rows.aggregate) @ sizes)
        return _finite(terms)

    def presses(self, force: Vector) -> Vector:
        """Marks the variables that `force` drives onto the bound that is their anchor."""
        return np.asarray(self.from_bound & ((force > 0) == self.on_lower))

    @cached_property
    def prices(self) -> Vector:
        """The magnitude of the multipliers' terms in F."""
        return np.asarray(transposed(self.own_sizes) @ np.abs(self.v))

    @cached_property
    def net_force(self) -> Vector:
        """The gradient, and its change since the anchors. Terms that cancel do not count."""
        change = self.S @ self.offset
        if self.y.size:
            change += self.U @ self.across.total(self.rows.aggregate @ self.offset)
        return np.asarray(self.slope + _finite(np.abs(change)))

    @cached_property
    def force_rounding(self) -> Vector:
        """The rounding error of F."""
        return np.asarray(ROUNDING * (self.slope + self.prices) + self._gradient_rounding)

    @cached_property
    def stiffness(self) -> Vector:
        """How fast each entry of F changes with its own variable."""
        diagonal = self.S.diagonal()
        if self.U.nnz:
            diagonal = diagonal + self.U.multiply(transposed(self.rows.aggregate)) @ np.ones(
                len(self.y)
            )
        return _finite(np.abs(diagonal))

    @cached_property
    def reach(self) -> Vector:
        """How far each variable can go before it outweighs one of its rows or leaves its box."""
        room = np.maximum(self.row_terms + np.abs(self.values), TINY)
        room += FLOOR * self._widest_rows * self.homogeneous
        bounds = self.problem.bounds
        inverse = transposed(self.own_sizes) @ (1 / room) + 1 / (bounds.ub - bounds.lb)
        return np.asarray(np.maximum(1 / inverse, self.amount))

    @cached_property
    def length(self) -> Vector:
        """The same, but no farther than any variable of the game goes."""
        return np.asarray(np.clip(self.reach, TINY, self.extent))

    @cached_property
    def _latent_force(self) -> Vector | float:
        """For a gradient that vanishes at the anchors: its size a length away from them."""
        if not self.across.any(self.vanishes):
            return 0.0
        # A stiff variable may be small by its unit. Its player's large ones show how far it goes.
        players, large = self.problem.players, self.amount >= FLOOR * self.extent
        energy = players.spread(players.each(np.maximum, large * self.stiffness * self.amount**2))
        length = np.where(energy > 0, FLOOR * np.sqrt(energy / self.stiffness), np.inf)
        way = np.maximum(np.fmin(length, self.length) - self.amount, FLOOR**2 * self.amount)
        return np.asarray(self.vanishes * self._terms(way))

    @cached_property
    def turnover(self) -> float:
        """What all players pay. It caps what may grow without bound, like multipliers."""
        return self.across.dot(self.amount, self.net_force)

    def capped(self, force: Vector) -> Vector:
        """No more than would cost the whole turnover, or else running off would pass."""
        return np.asarray(np.minimum(force, self.turnover / np.maximum(self.amount, TINY)))

    @cached_property
    def own(self) -> Vector:
        """Per player: what it pays, or a share of what its cheapest variable could cost it."""
        players, amount, stiffness = self.problem.players, self.amount, self.stiffness
        force = self.slope + self.capped(stiffness * amount)
        paid, terms = amount * force, self.gradient_terms
        if not self.across.all(self.from_bound):
            real = np.where(self.from_bound, amount, ORIGIN * amount)
            pushed = np.where(stiffness > 0, np.minimum(self.slope / stiffness, amount), 0.0)
            paid = np.where(self.from_bound, paid, self.slope * np.maximum(real, pushed))
            near = np.where(self.from_bound, amount, np.clip(1.0, FAR * amount, amount))
            force, terms = self.slope + self.capped(stiffness * near), self._terms(near)
        force += self.capped(terms) + self._latent_force
        could_cost = force * np.minimum(self.length, force / stiffness)
        could_cost[~(could_cost > 0)] = could_cost[self.problem.bounds.fixed] = np.inf
        cheapest = _finite(players.each(np.minimum, could_cost))
        # Lengths can deceive, so money caps them: what all pay, or the typical player could.
        most = max(self.across.sum(paid), self.across.median(cheapest[cheapest > 0], 0.0))
        own = players.each(np.add, paid) + np.minimum(FLOOR * cheapest, most)
        if states := self.problem.states:  # their remainder has curvature, but no cost
            own[players.owner[states.remainder]] = 0.0
        return np.asarray(own)

    @cached_property
    def total(self) -> float:
        """All players' own stakes."""
        return max(self.across.sum(self.own), TINY)

    @cached_property
    def of_players(self) -> Vector:
        """With what each pays for shared rows. One without any cost gets the mean stake."""
        players, shared = self.problem.players, self.problem.rows.owner == SHARED
        stakes = np.where(self.own > 0, self.own, self.total / self.across.size(len(players)))
        if not self.across.any(shared):
            return stakes
        prices = transposed(self.own_sizes) @ (np.abs(self.v) * shared)
        fees = players.each(np.add, prices * self.amount * np.where(self.from_bound, 1, ORIGIN))
        return np.asarray(stakes + np.minimum(fees, self.total))

    def of_rows(self) -> Vector:
        """The size of each row: its terms or, if those may all vanish, what is negligible."""
        affordable = self.problem.players.spread(self.of_players) / np.abs(self.force)
        negligible = FLOOR * np.fmin(affordable, self.extent)
        floor = self._row_terms(negligible)
        # Large numbers elsewhere should not hide what the user would call a violation.
        floor = self.homogeneous * np.clip(1.0, FLOOR**2 * floor, floor)
        # Nor should running off, until the terms dwarf the limit that the row misses.
        terms, has_limit = self.row_terms, self._limits > FEW_ROUNDINGS * self.row_terms
        capped = np.clip(DWARFED * self._limits, terms / DWARFED, terms)
        return np.asarray(np.where(has_limit & self.problem.rows.linear, capped, terms) + floor)

    def of_forces(self) -> Vector:
        """The size of each entry of F. A variable without a cost is measured by its player's."""
        players = self.problem.players
        gross = self.gradient_terms + self.prices
        sizes = np.minimum(gross, max(self.turnover, self.total) / self.length)
        sizes += self.net_force + self._latent_force
        costless = players.spread(self.of_players / players.sizes)
        costless /= np.maximum(self.reach, self.extent)
        return np.asarray(sizes + self.vanishes * costless)
