"""Games whose answer is known on paper, in units and from origins far from 1 and 0."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg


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


UNSOLVED = [("hyperbolic", 1e-9, 1e-9)]
MISJUDGED_SIZE = pytest.mark.xfail(strict=True, reason="the scaled price seems to run off")
MARKETS = [(shape, *units) for shape in DEMANDS for units in UNITS]


@pytest.mark.parametrize(
    ("shape", "price_unit", "crop_unit"),
    [pytest.param(*case, marks=[MISJUDGED_SIZE] * (case in UNSOLVED)) for case in MARKETS],
)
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


@pytest.mark.parametrize("elasticity", [0.05, 0.3, 1.2, 3])
@pytest.mark.parametrize("written_as", ["price", "utility"])
def test_demand_of_constant_elasticity_in_megawatts(elasticity, written_as):
    load, model = np.linspace(2.6e4, 5.4e4, 12), sg.Model()  # at a price of 50
    price = model.price(12, lb=0) if written_as == "price" else None
    supply = 0
    for cost, capacity in ((10, 2e4), (45, 2e4), (90, None)):
        plant = model.player()
        output = plant.variable(12, lb=0, ub=capacity)
        plant.minimize(ca.sum1((cost - (0 if price is None else price)) * output))
        supply += output
    if price is None:
        consumer, power = model.player(), 1 - 1 / elasticity
        use = consumer.variable(12, lb=0)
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
