"""Games whose answer is known on paper, in units and from origins far from 1 and 0."""

import os

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from benchmarks.suites.other_units import Market, markets


def crop_market(price_unit, crop_unit, demand):
    """One farm, which supplies P crop units at a price of P price units."""
    model = sg.Model()
    price, farm, shift = model.price(lb=0), model.player(), model.parameter(0.0)
    crop = farm.variable(lb=0)
    P, supply = price / price_unit, crop / crop_unit
    farm.maximize(P * supply - supply**2 / 2)
    model.clear(price, crop - crop_unit * (demand(P) + shift))
    return model, crop, shift


UNITS = [(1, 1), (1e10, 1), (1e-6, 1e6), (1, 1e9), (1e-9, 1e-9)]
DEMANDS = {  # each is 2 at a price of 2, with this slope
    "linear": (lambda P: 8 - 3 * P, -3),
    "hyperbolic": (lambda P: 6 / (1 + P), -2 / 3),
    "exponential": (lambda P: 2 * ca.exp(2 - P), -2),
}


@pytest.mark.parametrize("shape", DEMANDS)
@pytest.mark.parametrize(("price_unit", "crop_unit"), UNITS)
def test_a_market_is_the_same_in_all_units(shape, price_unit, crop_unit):
    demand, slope = DEMANDS[shape]
    model, crop, shift = crop_market(price_unit, crop_unit, demand)
    result, units = sg.solve(model), np.array([crop_unit, price_unit])
    assert result.success
    assert_allclose(result.x / units, 2, rtol=1e-6)
    assert_allclose(model.derivative(result, crop, shift), crop_unit / (1 - slope), rtol=1e-5)
    assert sg.verify(model, result.x)
    assert not sg.verify(model, units * [2, 2.01])
    assert not sg.verify(model, units * [2.01, 2.01])


def capped_duopoly(origin):
    """With the cap binding, 12 - cap - p - 1 = 12 - cap - q - 2: p = 2.5, q = 1.5, fee 4.5."""
    model = sg.Model()
    first, second, cap = model.player(), model.player(), model.parameter(4.0)
    p, q = first.variable() - origin, second.variable() - origin
    total = model.aggregate(p + q)
    first.maximize(p * (11 - total))
    second.maximize(q * (10 - total))
    return model, p, cap, model.subject_to(total <= cap)


@pytest.mark.parametrize("origin", [0, 1e4, 1e7])
def test_the_origin_changes_neither_answer_nor_derivative(origin):
    model, p, cap, limit = capped_duopoly(origin)
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x - origin, [2.5, 1.5], rtol=1e-6)
    assert_allclose(model.multiplier(result, limit), 4.5, rtol=1e-6)
    assert_allclose(model.derivative(result, p, cap), 0.5, rtol=1e-5)


def test_a_far_origin_hides_no_broken_cap():
    assert not sg.verify(capped_duopoly(1e8)[0], 1e8 + np.array([4, 3]))  # without the cap


@pytest.mark.parametrize("unit", [1, 1e-7, 1e-12])
def test_bounds_are_checked_as_given(unit):
    game = sg.QuadraticGame([1, 1], np.eye(2), [2, -unit], lb=0)
    assert sg.verify(game, [0, unit])
    assert not sg.verify(game, [-3, unit])


@pytest.mark.parametrize("unit", [1, 1e7, 1e12])
def test_a_variable_that_stays_at_0_is_missed_in_no_unit(unit):
    game = sg.QuadraticGame([2], np.diag([1, unit**-2.0]), [-2, -1 / unit], lb=0)
    assert sg.verify(game, [2, unit])
    assert not sg.verify(game, [2, 0])


@pytest.mark.parametrize("unit", [1, 10, 1e3, 1e-6])
def test_a_row_with_two_dips_is_infeasible_in_no_unit(unit):
    model = sg.Model()
    player = model.player()
    z = player.variable(lb=-3 * unit, ub=3 * unit) / unit
    player.minimize((z - 1) ** 2)
    model.subject_to((z**2 - 1) ** 2 + 0.4 * z <= -0.25)  # holds at -1
    assert sg.solve(model, [unit]).status != "infeasible"


def test_discounted_periods_are_as_accurate_as_the_first():
    """A cake of size 1 with logarithmic utility is eaten in proportion to the weights."""
    weights, model = 0.8 ** np.arange(100), sg.Model()
    eater = model.player()
    slices = eater.variable(100, lb=0, start=0.005)
    eater.maximize(ca.dot(weights, ca.log(slices)))
    eater.subject_to(ca.sum1(slices) <= 1)
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, weights / weights.sum(), rtol=1e-3)


@pytest.mark.parametrize(
    ("elasticity", "hours"), [(0.05, 1), (0.05, 24), (0.3, 500), (1.2, 12), (3, 1), (3, 24)]
)
@pytest.mark.parametrize("written_as", ["price", "utility"])
def test_demand_of_constant_elasticity_in_megawatts(elasticity, hours, written_as):
    load, model = np.linspace(2.6e4, 5.4e4, hours), sg.Model()  # at a price of 50
    price = model.price(hours, lb=0) if written_as == "price" else None
    supply = 0
    for cost, capacity in ((10, 2e4), (45, 2e4), (90, None)):
        plant = model.player()
        output = plant.variable(hours, lb=0, ub=capacity)
        plant.minimize(ca.sum1((cost - (0 if price is None else price)) * output))
        supply += output
    if price is None:
        consumer, power = model.player(), 1 - 1 / elasticity
        use = consumer.variable(hours, lb=0)
        consumer.maximize(ca.sum1(50 * load * (use / load) ** power / power))
        balance = model.subject_to(use <= supply)
    else:
        model.clear(price, supply - load * (price / 50) ** -elasticity)
    result = sg.solve(model)
    assert result.success
    found = model.multiplier(result, balance) if price is None else model.value(result, price)
    one_plant, two_plants = (50 * (load / full) ** (1 / elasticity) for full in (2e4, 4e4))
    merit_order = np.where(one_plant < 45, np.maximum(one_plant, 10), np.clip(two_plants, 45, 90))
    assert_allclose(found, merit_order, rtol=1e-6)


def test_an_exchange_economy_of_many_households():
    """With CES utilities, each household's demand at the prices has a closed form."""
    rng, count, goods, substitution = np.random.default_rng(0), 3000, 4, 0.5
    tastes = rng.uniform(0.5, 2, (count, goods))
    endowments = rng.uniform(0.5, 2, (count, goods)) * [1, 10, 100, 1000]
    model, power = sg.Model(), 1 - 1 / substitution
    households, price = model.players(count), model.price(goods - 1, lb=0)
    use, owned = households.variable(goods, lb=0), households.data(endowments)
    households.maximize(ca.dot(households.data(tastes), use**power) / power)
    households.subject_to(ca.dot(ca.vertcat(1, price), use - owned) <= 0)
    model.clear(price, households.sum(owned - use)[1:])
    result = sg.solve(model)
    assert result.success
    prices = np.append(1, model.value(result, price))
    demand = (tastes / prices) ** substitution
    demand *= (endowments @ prices / (demand @ prices))[:, None]
    assert_allclose(model.value(result, use), demand, rtol=1e-6)
    assert_allclose(demand.sum(axis=0), endowments.sum(axis=0), rtol=1e-6)


def test_a_product_that_is_far_from_the_start():
    model = sg.Model()
    first, second = model.player(), model.player()
    x, y = first.variable(lb=0), second.variable(lb=0)
    first.minimize(x)
    second.minimize(y)
    model.subject_to(x * y >= 1e6)
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, 1000, rtol=1e-6)


def test_a_cost_that_a_row_forces_hides_no_gain():
    rent = sg.LinearConstraint([[1, 0]], 3e7, 3e7, owner=0)
    game = sg.QuadraticGame([2], np.diag([0, 10.0]), [1, -10], constraints=rent)
    assert sg.verify(game, [3e7, 1])
    assert not sg.verify(game, [3e7, 0])


def test_a_far_start_reconciles_no_equalities():
    rows = sg.LinearConstraint([[1, -1], [1, -1]], [0, 1], [0, 1])
    game = sg.QuadraticGame([1, 1], np.zeros((2, 2)), 0, constraints=rows)
    assert sg.solve(game, [1e9, 1e9]).status == "infeasible"


def outcome(market, decades, has_start):
    """The iterations and a derivative, in plain units, once answer and verdicts are right."""
    written = market.written(decades)
    model, weights = written.model, written.weights
    result = sg.solve(model, written.x(market.start()) if has_start else None, weights=weights)
    assert result.success
    assert market.is_answer(written, result.x)
    assert sg.verify(model, written.x(market.x))
    assert not sg.verify(model, written.x(0.98 * market.x))
    return result.iterations, model.derivative(result, written.output, written.shift)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", 12))))
@pytest.mark.parametrize("has_start", [True, False])
def test_units_of_their_own_change_nothing(seed, has_start):
    market = Market(seed)
    (plain, expected), (iterations, found) = (outcome(market, k, has_start) for k in (0, 12))
    assert abs(iterations - plain) <= 3 if has_start else iterations <= 2 * plain
    assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("hardship", [{"origin_decades": 9}, {"start_decades": 12}])
def test_far_origins_and_starts_give_no_false_answer(hardship):
    cases = [build() for build in markets(8, has_start=True, **hardship).values()]
    grades = [case.grade(case.solve()) for case in cases]
    assert "false" not in grades
    assert grades.count("right") >= len(grades) / 2


@pytest.mark.parametrize("narrow", [1e-7, 1e-13])
@pytest.mark.parametrize("is_balance", [False, True])
def test_boxes_that_are_all_but_shut(narrow, is_balance):
    """Each player has one row, whose multiplier is found by bisection."""
    rng, count = np.random.default_rng(0), 300
    ub = np.where(rng.random((count, 4)) < 0.3, narrow, rng.uniform(1, 3, (count, 4)))
    wish, row = rng.uniform(-1, 3, (count, 4)), np.array([1, 1, -1, -1] if is_balance else [1] * 4)
    limit = ub.sum(1) * (0.0 if is_balance else 0.5)
    low, high = np.full(count, -9.0 * is_balance), np.full(count, 9.0)
    for _ in range(60):
        middle = (low + high) / 2
        expected = np.clip(wish - np.outer(middle, row), 0, ub)
        low, high = np.where(expected @ row > limit, (middle, high), (low, middle))
    A, lb = sparse.kron(sparse.eye_array(count), row[None]), limit if is_balance else None
    rows = [sg.LinearConstraint(A, lb=lb, ub=limit, owner=np.arange(count))]
    Q = sparse.eye_array(4 * count)
    game = sg.QuadraticGame([4] * count, Q, -wish.ravel(), lb=0, ub=ub.ravel(), constraints=rows)
    result = sg.solve(game)
    assert result.success
    assert result.iterations <= 30
    assert_allclose(result.x, expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e6, 1e9])
def test_a_merit_order_in_large_units_of_money(unit):
    model = sg.Model()
    price, plants = model.price(), model.players(3)
    output = plants.variable(lb=0, ub=1)
    plants.maximize((price - plants.data(unit * np.array([0, 2, 5]))) * output)
    model.clear(price, plants.sum(output) - 1.5)
    assert_allclose(sg.solve(model).x / [1, 1, 1, unit], [1, 0.5, 0, 2], atol=1e-6)


def test_a_long_way_down_a_flat_tail_is_no_trace():
    model = sg.Model()
    player = model.player()
    x = player.variable(lb=0)
    player.minimize(x + ca.exp(2 - x))
    assert sg.verify(model, [2])
    assert "No equilibrium" in sg.verify(model, [100]).message
