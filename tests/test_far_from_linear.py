"""Games whose derivatives mislead: poles, flat tails and links that nobody uses."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg

pytestmark = pytest.mark.filterwarnings("error:The tolerance leaves")


def assert_solved_at(model, expected, **tolerances):
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, expected, **{"rtol": 1e-6} | tolerances)


def test_a_contest_is_not_solved_in_its_flat_tail():
    """The symmetric bid solves 2 (x + 0.01) = (2 x + 0.01)²."""
    model = sg.Model()
    players = model.player(), model.player()
    bids = [player.variable(lb=0) for player in players]
    for player, bid in zip(players, bids, strict=True):
        player.maximize(2 * bid / (sum(bids) + 0.01) - bid)
    right = (0.98 + 1.04**0.5) / 4
    assert_solved_at(model, right)
    assert_allclose(sg.solve(model, [1e18, 1e18]).x, right, rtol=1e-6)
    assert not sg.verify(model, [1e9, 1e9])


def test_prices_in_cents_do_not_start_where_demand_has_underflowed():
    model = sg.Model()
    firms = model.player(), model.player()
    prices = [firm.variable(lb=0) / 100 for firm in firms]
    appeal = [ca.exp(2 - price) for price in prices]
    for firm, price, own in zip(firms, prices, appeal, strict=True):
        firm.maximize((price - 1) * own / (1 + sum(appeal)))
    dollars = sg.solve(model).x / 100
    shares = np.exp(2 - dollars) / (1 + np.exp(2 - dollars).sum())
    assert_allclose((dollars - 1) * (1 - shares), 1, rtol=1e-6)


def two_links(origin=0.0):
    """Each of two players sends a half over each. A toll moves that by -1 / 7.2."""
    model = sg.Model()
    players, toll = (model.player(), model.player()), model.parameter(0.0)
    flows = [player.variable(2, lb=origin) - origin for player in players]
    for player, flow in zip(players, flows, strict=True):
        player.minimize(ca.dot(flow, 1 + 0.15 * sum(flows) ** 4) + toll * flow[0])
        player.subject_to(ca.sum1(flow) == 1)
    return model, flows[0][0], toll


@pytest.mark.parametrize("origin", [0, 1, -1000])
def test_empty_links_excuse_no_unmet_demand(origin):
    model, *_ = two_links(origin)
    assert_solved_at(model, origin + 0.5, rtol=0, atol=1e-6)
    assert not sg.verify(model, np.full(4, origin))


@pytest.mark.parametrize("start", [[1e5] * 4, [1e4, 0, 0, 1e4]])
def test_a_far_start_leaves_no_trace_in_multipliers_and_derivatives(start):
    model, flow, toll = two_links()
    result = sg.solve(model, start)
    assert_allclose(result.bound_multipliers, 0, atol=1e-6)
    assert_allclose(model.derivative(result, flow, toll), -1 / 7.2, rtol=1e-5)


@pytest.mark.parametrize(("discount", "periods"), [(0.7, 60), (0.72, 100)])
def test_the_last_slices_of_a_cake_are_not_rounded_onto_a_pole(discount, periods):
    weights, model = discount ** np.arange(periods), sg.Model()
    eater = model.player()
    slices = eater.variable(periods, lb=0)
    eater.maximize(ca.dot(weights, ca.log(slices)))
    model.subject_to(ca.sum1(slices) <= 5)
    assert_solved_at(model, 5 * weights / weights.sum(), rtol=1e-5)


@pytest.mark.parametrize("subsistence", [0, 1])
def test_a_point_on_a_pole_is_not_verified(subsistence):
    model = sg.Model()
    household = model.player()
    surplus = household.variable(2, lb=subsistence) - subsistence
    household.maximize(ca.sum1(ca.log(surplus)))
    household.subject_to(ca.sum1(surplus) <= 1)
    assert not sg.verify(model, subsistence + np.array([0, 1]))


@pytest.mark.parametrize("dearest", [20, 80, 600])
def test_logit_shares_may_be_far_below_rounding(dearest):
    costs, model = np.linspace(0, dearest, 6), sg.Model()
    traveller = model.player()
    shares = traveller.variable(6, lb=0)
    traveller.minimize(ca.dot(shares, ca.log(shares) + costs))
    traveller.subject_to(ca.sum1(shares) == 1)
    assert_solved_at(model, np.exp(-costs) / np.exp(-costs).sum(), atol=1e-13)


@pytest.mark.parametrize("unit", [1e-3, 0.1, 1e6])
def test_rounding_in_a_constant_of_0_is_no_magnitude(unit):
    """The farms supply P / (2 a), and demand is 500 / (1 + P)."""
    model, a = sg.Model(), np.linspace(1, 3, 100)
    price, farms = model.price(lb=0), model.players(100)
    crop = farms.variable(lb=0)
    farms.maximize(price * crop - farms.data(a) * (crop / unit) ** 2)
    model.clear(price, farms.sum(crop) - unit * 500 / (1 + price * unit))
    P = (np.sqrt(1 + 2000 / (0.5 / a).sum()) - 1) / 2
    assert_solved_at(model, np.append(unit * P / (2 * a), P / unit))


def test_fair_rates_in_units_of_their_own():
    """A long flow shares each of three links with a short one, and so pays three prices."""
    model, units = sg.Model(), np.array([1e-6, 1e6, 1e-3, 1e-9])
    users = [model.player() for _ in units]
    rates = [user.variable(lb=0) / unit for user, unit in zip(users, units, strict=True)]
    for user, rate in zip(users, rates, strict=True):
        user.maximize(ca.log(rate))
    for rate in rates[1:]:
        model.subject_to(rates[0] + rate <= 2)
    assert_solved_at(model, units * [0.5, 1.5, 1.5, 1.5])


@pytest.mark.parametrize("miss", [0, 2e-16, -2e-16, 1e-9])
def test_terms_that_cancel_one_unit_inside_a_bound_show_no_magnitude(miss):
    model = sg.Model()
    players = [model.player() for _ in range(4)]
    x = ca.vertcat(*(player.variable(lb=0) for player in players))
    wishes = np.array([1.2 + miss, 1.2 + miss, 3, 3])  # at x = 1, the first two gain nothing
    for player, own, wish in zip(players, x.elements(), wishes, strict=True):
        player.minimize((own - wish) ** 2 + 0.05 * ca.sum1(x) ** 2 + ca.fmax(own - 9, 0) ** 4)
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, wishes - 0.05 * wishes.sum() / 1.2, atol=1e-6)
