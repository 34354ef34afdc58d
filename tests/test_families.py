"""A family is the same game as its members written one by one."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from benchmarks.formulas import FAMILIES
from sparsegnep.analysis import check_derivatives


def row_by_row(matrix):
    return ca.vec(ca.SX(matrix).T)


class OneByOne:
    """A family's calls, carried out on single players by substitution."""

    def __init__(self, model, count, price_taker, aggregate):
        self.players = [model.player(price_taker=price_taker) for _ in range(count)]
        self.aggregate, self.symbols, self.meanings = aggregate, [], []

    def __len__(self):
        return len(self.players)

    def _symbol(self, meanings):
        self.symbols.append(ca.SX.sym("member", *meanings[0].shape))
        self.meanings.append(meanings)
        return self.symbols[-1]

    def _each(self, expression):
        return [
            ca.substitute([ca.SX(expression)], self.symbols, list(own))[0]
            for own in zip(*self.meanings, strict=True)
        ]

    def variable(self, size=1, **limits):
        return self._symbol([player.variable(size, **limits) for player in self.players])

    def data(self, values):
        if isinstance(values, ca.SX):
            return self._symbol([values[member, :].T for member in range(len(self))])
        return self._symbol([ca.SX(own) for own in values])

    def take(self, source, where):
        entries = row_by_row(source)
        return self._symbol([entries[np.ravel(own).tolist()] for own in where])

    def sum(self, term, at=None, size=None):
        if at is None:
            return self.aggregate(sum(self._each(term)))
        rows, columns = size if isinstance(size, tuple) else (size, 1)
        total = ca.SX.zeros(rows * columns)
        for places, own in zip(at, self._each(term), strict=True):
            for place, entry in zip(np.ravel(places), row_by_row(own).elements(), strict=True):
                total[int(place)] += entry
        return ca.reshape(self.aggregate(total), columns, rows).T

    def minimize(self, cost):
        for player, own in zip(self.players, self._each(cost), strict=True):
            player.minimize(own)

    def subject_to(self, relation, **limits):
        pairs = zip(self.players, self._each(relation), strict=True)
        return [player.subject_to(own, **limits) for player, own in pairs]


def written(game, seed, price_taker, as_family):
    """The model and its constraints. Nash players one by one get no aggregates either."""
    model = sg.Model()
    aggregate = model.aggregate if as_family or price_taker else lambda total: total

    def family(count, takes=price_taker):
        if as_family:
            return model.players(count, price_taker=takes)
        return OneByOne(model, count, takes, aggregate)

    return model, game(model, family, aggregate, np.random.default_rng(seed))


def members(group, rng, size=2):
    """Their variables, and a strongly convex cost."""
    x = group.variable(size, lb=0, ub=2.5)
    wish = group.data(rng.uniform(-0.5, 3, (len(group), *np.atleast_1d(size))))
    return x, ca.sumsqr(x - wish)


def plain_sum(model, family, aggregate, rng):
    group = family(5)
    x, cost = members(group, rng)
    total = group.sum(x)
    group.minimize(cost + 0.3 * ca.dot(x, ca.sqrt(1 + total)))
    return [group.subject_to(ca.sum1(x), lb=1, ub=2), model.subject_to(total <= 3.5)]


def repeated_entries(model, family, aggregate, rng):
    group, at = family(6), rng.integers(0, 4, (6, 3))
    at[0], at[1, 0] = 2, at[1, 1]
    x, cost = members(group, rng, 3)
    load = group.sum(x + 0.1 * x**2, at=at, size=5)
    group.minimize(cost + 0.02 * ca.dot(x, group.take(load**2, at)))
    return [model.subject_to(load <= 3)]


def reading_elsewhere(model, family, aggregate, rng):
    group = family(6)
    x, cost = members(group, rng)
    load = group.sum(x, at=rng.integers(0, 4, (6, 2)), size=4)
    mixed = ca.log(1 + ca.DM(rng.uniform(0, 1, (3, 4))) @ load)
    group.minimize(cost + 0.4 * ca.dot(x, group.take(mixed, rng.integers(0, 3, (6, 2)))))
    return [model.subject_to(ca.sumsqr(load) <= 15)]


def takes_of_all_kinds(model, family, aggregate, rng):
    owner = model.player()
    toll, group = owner.variable(3, lb=0), family(5)
    x, cost = members(group, rng)
    where, table = rng.integers(0, 3, (5, 2)), rng.uniform(0, 1, 3)
    sources = (toll, model.parameter(table), table**2, ca.exp(0.1 * toll))
    group.minimize(cost + 0.2 * ca.dot(x, sum(group.take(source, where) for source in sources)))
    load = group.sum(x, at=where, size=3)
    owner.minimize(ca.sumsqr(toll) - 0.5 * ca.dot(toll, load))
    return [group.subject_to(x[0] + 0.1 * group.take(toll, where[:, 0]) <= 1)]


def data_of_expressions(model, family, aggregate, rng):
    planner = model.player()
    plan, group = planner.variable((4, 2)), family(4)
    x, cost = members(group, rng)
    total = group.sum(x)
    weight = group.data(model.parameter(rng.uniform(0, 0.2, 4)) * ca.sum1(total))
    group.minimize(cost + ca.sumsqr(x - group.data(plan)) + weight * x[0])
    planner.minimize(ca.sumsqr(plan - rng.uniform(0, 2, (4, 2))) + 0.1 * plan[1, 0] * total[1])
    return [model.subject_to(total[0] + plan[0, 1] <= 2)]


def matrices(model, family, aggregate, rng):
    group = family(4)
    x, cost = members(group, rng, (2, 3))
    total, at = group.sum(x), rng.integers(0, 6, (4, 2, 3))
    moved = group.sum(x, at=at, size=(3, 2))
    picked = group.take(total, rng.integers(0, 6, (4, 2)))
    group.minimize(cost + 0.1 * ca.dot(x, total + moved.T) + 0.1 * ca.dot(picked, x[:, 1]))
    return [
        group.subject_to(ca.sum2(x) <= 2.5),
        model.subject_to(total, ub=rng.uniform(2, 4, (2, 3))),
    ]


def two_families_among_singles(model, family, aggregate, rng):
    first, small, second, large = model.player(), family(3), model.player(), family(4, False)
    u, v = first.variable(lb=0), second.variable(2, lb=0)
    (x, x_cost), (y, y_cost) = members(small, rng), members(large, rng, 3)
    total = aggregate(small.sum(x) + large.sum(y[:2] + 0.2 * y[2]) + v + u)
    price = aggregate(0.1 * total + 0.01 * total**2)
    first.minimize((u - 2) ** 2 + u * price[0])
    second.minimize(ca.sumsqr(v - 2) + ca.dot(v, price))
    small.minimize(x_cost + ca.dot(x, price) + 0.1 * u * x[0])
    large.minimize(y_cost + ca.dot(y[1:], price))
    return [model.subject_to(price <= 0.9), large.subject_to(ca.sum1(y) == 2)]


def sums_that_read_aggregates(model, family, aggregate, rng):
    group, other, where = family(4), family(3, False), rng.integers(0, 2, (4, 2))
    (x, x_cost), (y, y_cost) = members(group, rng), members(other, rng)
    load = group.sum(x, at=where, size=2)
    delay = group.sum(x * group.take(ca.sqrt(1 + load), where), at=where[::-1], size=2)
    harm = other.sum(ca.dot(y, ca.log(1 + delay)) + 0.1 * y[0] * load[1])
    last = group.sum(x[0] * ca.sqrt(1 + harm))
    group.minimize(x_cost + 0.05 * ca.dot(x, delay) + 0.02 * x[1] * harm + 0.05 * last)
    other.minimize(y_cost + 0.02 * y[0] * last + 0.1 * harm)
    return [model.subject_to(harm <= 6)]


def sums_that_read_singles_and_prices(model, family, aggregate, rng):
    single = model.player()
    effort, group, price = single.variable(2, lb=0, ub=3), family(4), model.price(lb=0)
    x, cost = members(group, rng)
    own_effort = group.take(effort, rng.integers(0, 2, 4))
    smoke = group.sum(x[0] * ca.exp(-0.3 * own_effort) + x[1] / (1 + price + 0.1 * effort[0]))
    group.minimize(cost + price * x[0] + 0.1 * x[1] * smoke)
    single.minimize(ca.sumsqr(effort) + 0.1 * smoke**2)
    model.clear(price, 1 + price - smoke)
    return [model.subject_to(smoke + 0.1 * effort[1] <= 1.6)]


def curved_constraints(model, family, aggregate, rng):
    group, where = family(5), rng.integers(0, 2, (5, 2))
    x, cost = members(group, rng)
    total, squares = group.sum(x, at=where, size=2), group.sum(ca.sumsqr(x))
    group.minimize(cost + 0.05 * ca.dot(x, total))
    room = group.data(rng.uniform(1, 4, 5))
    return [
        group.subject_to(ca.sumsqr(x) + 0.02 * ca.sumsqr(group.take(total, where)) <= room),
        model.subject_to(squares + ca.exp(0.1 * total[0]) <= 7),
    ]


GAMES = [
    plain_sum,
    repeated_entries,
    reading_elsewhere,
    takes_of_all_kinds,
    data_of_expressions,
    matrices,
    two_families_among_singles,
    sums_that_read_aggregates,
    sums_that_read_singles_and_prices,
    curved_constraints,
]


def multipliers(model, result, constraints):
    found = [
        np.ravel([model.multiplier(result, own) for own in item])
        if isinstance(item, list)
        else np.ravel(model.multiplier(result, item))
        for item in constraints
    ]
    return np.concatenate(found)


def assert_same_as_one_by_one(game, seed, price_taker):
    model, constraints = written(game, seed, price_taker, as_family=True)
    twin, copies = written(game, seed, price_taker, as_family=False)
    result, expected = sg.solve(model, tol=1e-10), sg.solve(twin, tol=1e-10)
    assert (result.status, expected.status) == ("solved", "solved")
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.costs, expected.costs, atol=1e-6)
    assert_allclose(result.bound_multipliers, expected.bound_multipliers, atol=1e-6)
    assert_allclose(
        multipliers(model, result, constraints), multipliers(twin, expected, copies), atol=1e-6
    )
    assert sg.verify(model, expected.x)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("price_taker", [False, True], ids=["nash", "price takers"])
@pytest.mark.parametrize("game", GAMES)
def test_a_family_equals_its_members_one_by_one(game, price_taker, seed):
    assert_same_as_one_by_one(game, seed, price_taker)


@pytest.mark.parametrize("price_taker", [False, True], ids=["nash", "price takers"])
@pytest.mark.parametrize("game", GAMES)
def test_the_derivatives_agree_with_differences(game, price_taker):
    model, _ = written(game, 0, price_taker, as_family=True)
    assert check_derivatives(model) == []


@pytest.mark.parametrize("count", [1, 2, 300])
@pytest.mark.parametrize("price_taker", [False, True])
def test_cournot_in_closed_form(count, price_taker):
    model, unit_costs = sg.Model(), np.linspace(1, 2, count)
    firms = model.players(count, price_taker=price_taker)
    output = firms.variable()
    firms.maximize(output * (10 - firms.sum(output) - firms.data(unit_costs)) - output**2)
    slope = 2 if price_taker else 3
    total = np.sum(10 - unit_costs) / (slope + count)
    assert_allclose(sg.solve(model).x, (10 - unit_costs - total) / slope, atol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_benchmarks_equal_their_twins_from_callbacks(name):
    _, build, twin = FAMILIES[name]
    model, callbacks = build(40), twin(40)
    result, expected = sg.solve(model, tol=1e-13), sg.solve(callbacks, tol=1e-13)
    assert (result.status, expected.status) == ("solved", "solved")
    totals = callbacks._aggregate
    assert_allclose(totals @ result.x, totals @ expected.x, atol=1e-6)
    if name != "price takers":  # for whom only the totals are unique
        assert_allclose(result.x, expected.x, atol=1e-6)
    assert sg.verify(callbacks, result.x)


def test_a_limit_on_each_share_is_refuted_without_a_dense_matrix():
    """The shares add to 1, so not all can be below their mean. Dense, G would take 5 GB."""
    model, count = sg.Model(), 20_000
    firms = model.players(count, "firm")
    output = firms.variable(lb=1)
    firms.minimize(output**2)
    firms.subject_to(output <= 0.5 * firms.sum(output) / count, name="share")
    tracemalloc.start()
    result = sg.solve(model)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.status == "infeasible"
    assert result.conflict[0] == "share for firm 0"
    assert peak < count**2  # bytes
