"""Markets with a planted equilibrium, written in any units and from any origin.

A family of firms sells in a few periods, and a town abates what they emit. By chance there are
prices, a stock that all steer, a shared cap with Rosen's weights, and nonlinear formulas.
"""

from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

import sparsegnep as sg

from .cases import Case

DECAY = 0.6  # of the stock, per period
# Convex production costs, each of a firm's output; the first is quadratic.
PRODUCTION = (
    lambda q: q**2 / 2,
    lambda q: ca.exp(q / 2),
    lambda q: (q + 0.5) ** 1.7,
    lambda q: -3 * ca.log(1 + q),
)
# Demand as a share of that at the planted price, by the price over that one; the first is linear.
DEMAND = (
    lambda p: 2 - p,
    lambda p: 2 / (1 + p),
    lambda p: ca.exp(1 - p),
    lambda p: p**-0.7,
)


@dataclass(frozen=True)
class Written:
    """A market as a Model. `output` is the firms' total, in plain units, and `shift` its lever."""

    model: sg.Model
    weights: np.ndarray | None
    unit: np.ndarray
    origin: np.ndarray
    output: object
    shift: object

    def x(self, plain):
        return self.origin + self.unit * plain

    def plain(self, x):
        return (x - self.origin) / self.unit


class Market:
    """In plain units all amounts are about 1. `x` is the only equilibrium for its weights."""

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.firms, self.periods = firms, periods = rng.integers(2, 6), rng.integers(1, 4)
        self.has_prices, self.has_stock, self.has_cap, is_curved = rng.random(4) < 0.6
        self.production = PRODUCTION[rng.integers(len(PRODUCTION)) * is_curved]
        self.demand = DEMAND[rng.integers(len(DEMAND)) * is_curved]
        self.capacity_power = 2 if is_curved and rng.random() < 0.4 else 1
        self.weights = rng.uniform(0.7, 1.4, firms + 1) if self.has_cap else np.ones(firms + 1)
        is_idle = rng.random((firms, periods)) < 0.25
        is_idle[0] = is_idle[:, 0] = False
        self.q = rng.uniform(0.5, 3, (firms, periods)) * ~is_idle
        self.ub = np.where(rng.random(self.q.shape) < 0.3, self.q + rng.uniform(0.5, 3), np.inf)
        self.abated, self.price = rng.uniform(-1, 2, periods), rng.uniform(2, 6, periods)
        is_full = (rng.random(firms) < 0.4) & (np.arange(firms) > 0)
        spare = ~is_full * rng.uniform(0.5, 3, firms)
        self.capacity = (self.q**self.capacity_power).sum(axis=1) + spare
        fee = self.has_cap * (rng.random() < 0.7) * rng.uniform(0.5, 2)
        self.cap = self.q.sum() - self.abated.sum() + (fee == 0) * rng.uniform(1, 3)
        self._plant(is_idle * rng.uniform(0.5, 2), is_full * rng.uniform(0.3, 1, firms), fee)

    def _firm_cost(self, q, total, price, stock):
        return ca.sum1(self.production(q) + 0.3 * q * total - price * q) + 0.02 * ca.sumsqr(stock)

    def _town_cost(self, abated, stock):
        return ca.sumsqr(abated) + 0.05 * ca.sumsqr(stock)

    def _plant(self, bound_prices, rents, fee):
        """Choose the linear costs that make the point stationary, with the stock written out."""
        outputs = [ca.SX.sym("q", self.periods) for _ in self.q]
        abated, ages = ca.SX.sym("abated", self.periods), np.arange(self.periods)
        memory = np.tril(DECAY ** (ages[:, None] - ages))
        stock = self.has_stock * ca.DM(memory) @ (sum(outputs) - abated)
        price = ca.DM(self.has_prices * self.price)
        slopes = []
        for q, rent, weight in zip(outputs, rents, self.weights, strict=False):
            paid = ca.sum1(rent * q**self.capacity_power + fee / weight * q)
            slopes.append(ca.gradient(self._firm_cost(q, sum(outputs), price, stock) + paid, q))
        paid = -fee / self.weights[-1] * ca.sum1(abated)
        slopes.append(ca.gradient(self._town_cost(abated, stock) + paid, abated))
        at_plant = ca.Function("slopes", [*outputs, abated], [ca.horzcat(*slopes).T])
        slopes = np.array(at_plant(*self.q, self.abated))
        self.linear_costs, self.town_costs = bound_prices - slopes[:-1], -slopes[-1]
        stock = memory @ (self.q.sum(axis=0) - self.abated)
        parts = [self.q.ravel(), self.abated] + [stock] * self.has_stock.item()
        self.x = np.concatenate(parts + [self.price] * self.has_prices.item())

    def start(self):
        """A plain guess, off by up to a factor of three."""
        factors = 3 ** np.random.default_rng(self.seed).uniform(-1, 1, len(self.x))
        guess = np.where(self.x == 0, 0.3, self.x) * factors
        guess[: self.q.size] = np.minimum(guess[: self.q.size], 0.9 * self.ub.ravel())
        return guess

    def written(self, decades=0, origin_decades=None):
        """Each variable, price, row and cost gets a unit within so many decades of 1."""
        rng, model = np.random.default_rng([self.seed, 1]), sg.Model()

        def units(*shape):
            return 10 ** (decades * rng.uniform(-1, 1, shape))

        unit, origin, periods = units(len(self.x)), np.zeros(len(self.x)), self.periods
        if origin_decades:
            origin = unit * rng.choice([-1, 1]) * 10 ** rng.uniform(0, origin_decades, len(unit))
        q_unit, *other_units = np.split(unit, range(self.q.size, len(unit), periods))
        q_origin, *other_origins = np.split(origin, range(self.q.size, len(unit), periods))
        q_unit, q_origin = q_unit.reshape(self.q.shape), q_origin.reshape(self.q.shape)

        def plain(create, lb=-np.inf):
            unit, origin = other_units.pop(0), other_origins.pop(0)
            symbol = create(periods, lb=origin + unit * lb)
            return symbol, (symbol - origin) / unit

        firms, town, shift = model.players(self.firms), model.player(), model.parameter(0.0)
        written_q = firms.variable(periods, lb=q_origin, ub=q_origin + q_unit * self.ub)
        q = (written_q - firms.data(q_origin)) / firms.data(q_unit)
        total, (_, abated), stock, price = firms.sum(q), plain(town.variable), 0, 0
        if self.has_stock:
            state, stock = plain(model.state)
            before = DECAY * ca.vertcat(0, stock)[:periods]
            model.define(state, units(periods) * (stock - before - total + abated) == 0)
        if self.has_prices:
            written_price, price = plain(model.price, lb=0)
            demand = self.q.sum(axis=0) * self.demand(price / self.price)
            model.clear(written_price, units(periods) * (total - demand))
        money = units(self.firms + 1)
        cost = self._firm_cost(q, total, price, stock)
        cost += ca.dot(firms.data(self.linear_costs) + shift, q)
        firms.minimize(firms.data(money[:-1]) * cost)
        cost = self._town_cost(abated, stock) + ca.dot(self.town_costs + 2 * shift, abated)
        town.minimize(money[-1] * cost)
        excess = ca.sum1(q**self.capacity_power) - firms.data(self.capacity)
        firms.subject_to(firms.data(units(self.firms)) * excess <= 0)
        if self.has_cap:
            model.subject_to(units() * (ca.sum1(total - abated) - self.cap) <= 0)
        weights = units() * self.weights / money if self.has_cap else None
        return Written(model, weights, unit, origin, ca.sum1(total), shift)

    def is_answer(self, written, x, accuracy=1e-6):
        """Whether x has so many right digits, as far as its origin leaves any."""
        rounding = 1e-12 * np.abs(written.origin / written.unit).max()
        return np.abs(written.plain(x) - self.x).max() <= (accuracy + rounding) * self.x.max()


def _case(seed, has_start=False, origin_decades=None, start_decades=None):
    market = Market(seed)
    written = market.written(12, origin_decades)
    start = market.start()
    if start_decades:
        start *= 10 ** np.random.default_rng(seed).uniform(0, start_decades)
    x0 = written.x(start) if has_start else None
    return Case(written.model, partial(market.is_answer, written), x0, weights=written.weights)


def markets(count, **hardships):
    return {f"seed {seed}": partial(_case, seed, **hardships) for seed in range(count)}
