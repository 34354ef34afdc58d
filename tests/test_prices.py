"""Prices that clear markets, and players who take them as given."""

import casadi as ca
import numpy as np
import pytest
from applied_checks import check_gas_market
from numpy.testing import assert_allclose
from rank_games import farm_markets
from scipy import sparse

import sparsegnep as sg
from sparsegnep.analysis import check_derivatives, responses, verification
from sparsegnep.gallery.energy import draw_gas_network

STEEPNESS = np.array([0.5, 1, 1])  # at a price p, the farms supply 2 p in all


def farming(**bounds):
    model = sg.Model()
    price, farms = model.price(name="wheat", **bounds), model.players(3)
    crop = farms.variable(lb=0)
    farms.maximize(price * crop - farms.data(STEEPNESS) * crop**2)
    model.clear(price, farms.sum(crop) - (12 - price))
    return model


def supply_at(price):
    return np.append(price / (2 * STEEPNESS), price)


@pytest.mark.parametrize("method", ["accelerated", "linear", "superlinear"])
@pytest.mark.parametrize(
    ("bounds", "price"),
    [({}, 4), ({"lb": 0, "ub": 9}, 4), ({"lb": 5}, 5), ({"ub": 3}, 3), ({"lb": 2, "ub": 2}, 2)],
    ids=["free", "inside", "floor", "ceiling", "fixed"],
)
def test_supply_meets_demand_unless_a_bound_holds_the_price(bounds, price, method):
    model = farming(**bounds)
    result = sg.solve(model, method=method)
    assert result.success
    assert_allclose(result.x, supply_at(price), atol=1e-6)
    assert_allclose(result.costs, -(price**2) / (4 * STEEPNESS), atol=1e-6)
    assert result.bound_multipliers[-1] == pytest.approx(12 - 3 * price, abs=1e-6)
    assert sg.verify(model, supply_at(price))


@pytest.mark.parametrize(
    ("bounds", "price"),
    [({}, 4.01), ({"lb": 0}, 3.99), ({"lb": 3}, 3), ({"ub": 5}, 5), ({"lb": 0, "ub": 1e9}, 4.01)],
)
def test_verify_rejects_a_price_that_does_not_clear(bounds, price):
    verdict = sg.verify(farming(**bounds), supply_at(price))
    assert not verdict
    assert "wheat does not clear" in verdict.message
    assert_allclose(verdict.gains, np.zeros(3), atol=1e-6)


def test_firms_take_the_permit_price_but_see_their_effect_on_the_total():
    model = sg.Model()
    permit, firms = model.price(lb=0), model.players(4)
    output = firms.variable(lb=0)
    total, cap = firms.sum(output), model.parameter(4)
    firms.maximize(output * (10 - total - permit))
    model.clear(permit, cap - total)
    assert_allclose(sg.solve(model).x, [1, 1, 1, 1, 5], atol=1e-6)
    model.set(cap, 9)
    assert_allclose(sg.solve(model).x, [2, 2, 2, 2, 0], atol=1e-6)


@pytest.mark.parametrize("start", [None, 0.1, 1, 10])
def test_kojima_and_shindo(start):
    model = sg.Model()
    x = model.price(4, lb=0, start=start)
    a, b, c, d = ca.vertsplit(x)
    excess = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    model.clear(x, excess)
    result, known = sg.solve(model), np.array([[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]])
    assert result.success
    assert np.abs(result.x - known).max(axis=1).min() < 1e-6
    assert all(sg.verify(model, point) for point in known)
    assert not sg.verify(model, known.mean(axis=0))


@pytest.mark.parametrize("seed", range(3))
def test_an_exchange_economy(seed):
    rng, model = np.random.default_rng(seed), sg.Model()
    tastes, goods = rng.dirichlet([3, 3, 3], 5), rng.uniform(0.5, 2, (5, 3))
    free, traders = model.price(2, lb=0, start=1), model.players(5)
    prices, bundle = ca.vertcat(1, free), traders.variable(3, lb=0)
    traders.maximize(ca.dot(traders.data(tastes), ca.log(bundle)))
    budget = traders.subject_to(ca.dot(prices, bundle - traders.data(goods)) <= 0)
    model.clear(free, (goods.sum(axis=0) - traders.sum(bundle))[1:])
    result = sg.solve(model)
    spending = tastes.T @ goods - np.diag(goods.sum(axis=0))
    expected = np.append(1, np.linalg.solve(spending[1:, 1:], -spending[1:, 0]))
    wealth = goods @ expected
    assert result.success
    assert_allclose(model.value(result, prices), expected, atol=1e-6)
    assert_allclose(model.value(result, bundle), tastes * wealth[:, None] / expected, atol=1e-6)
    assert_allclose(model.multiplier(result, budget), 1 / wealth, atol=1e-6)
    assert check_derivatives(model) == []
    assert sg.verify(model, result.x)


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
def test_a_shared_constraint_does_not_push_the_price_in_it(linear_solver):
    model = sg.Model()
    price, buyers = model.price(lb=0), model.players(2)
    amount = buyers.variable(lb=0)
    total = buyers.sum(amount)
    buyers.minimize((amount - 5) ** 2)
    budget = model.subject_to(price * total <= 4)
    model.clear(price, price - total)
    result = sg.solve(model, linear_solver=linear_solver)
    assert result.success
    assert_allclose(result.x, [1, 1, 2], atol=1e-6)
    assert model.multiplier(result, budget) == pytest.approx(4, abs=1e-6)
    assert sg.verify(model, result.x)
    assert not sg.verify(model, [2, 2, 1])


def test_a_matrix_of_prices_is_cleared_entry_by_entry():
    model, levels = sg.Model(), np.array([[1, -2, 3], [4, 5, -6]])
    prices = model.price((2, 3), lb=0)
    model.clear(prices, prices - levels)
    assert_allclose(sg.solve(model).x, [1, 0, 3, 4, 5, 0], atol=1e-6)


@pytest.mark.parametrize("as_family", [False, True])
def test_a_price_taker_is_not_solved_at_its_maximum(as_family):
    model = sg.Model()
    taker = model.players(1, price_taker=True) if as_family else model.player(price_taker=True)
    x = taker.variable(lb=-1, ub=1)
    total = taker.sum(x) if as_family else model.aggregate(x)
    taker.minimize(3 * x * total - x**2)  # convex only for one who sees its effect
    assert not sg.verify(model, [0])
    assert not sg.solve(model, [0]).success


def test_a_price_taker_whose_cost_is_concave_only_through_the_aggregate_is_accepted():
    model = sg.Model()
    taker = model.player(price_taker=True)
    x = taker.variable(lb=-5, ub=5)
    taker.minimize((x - 1) ** 2 - 1.5 * x * model.aggregate(x))
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, [4], atol=1e-6)
    assert sg.verify(model, [4])


def test_an_excess_that_falls_with_its_price_still_clears():
    model = sg.Model()
    price = model.price()
    model.clear(price, 2 - price)
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, [2], atol=1e-6)
    assert sg.verify(model, [2])


@pytest.mark.parametrize("as_vector", [False, True])
def test_a_large_market_does_not_hide_a_small_one_that_is_not_cleared(as_vector):
    model = sg.Model()
    prices = [model.price(2, lb=0)] if as_vector else [model.price(lb=0), model.price(lb=0)]
    large, small = ca.vertsplit(ca.vertcat(*prices))
    excess = [100 * (large - 100), small - 1]
    for price, rows in zip(prices, [excess] if as_vector else excess, strict=True):
        model.clear(price, rows)
    assert sg.verify(model, [100, 1])
    assert not sg.verify(model, [100, 1.5])


def gas_market_with_fees(network, nodes, seasons):
    model, (markets, arcs) = sg.Model(), network.incidence.shape
    firms, operator = model.players(len(network.home)), model.player("operator")
    made, sold, sent = (firms.variable(size, lb=0) for size in (seasons, markets, arcs))
    offered, fee = operator.variable(arcs, lb=0, ub=network.capacity), model.price(arcs)
    model.clear(fee, offered - firms.sum(sent))
    operator.maximize(ca.dot(fee - network.tariff, offered))
    price = network.choke_price - network.price_slope * firms.sum(sold)
    cost = firms.data(network.unit_cost) * ca.sum1(made) + 0.05 * ca.sumsqr(made)
    firms.maximize(ca.dot(price, sold) - ca.dot(fee, sent) - cost)
    home = ca.kron(made, firms.data(np.eye(nodes)[network.home]))
    firms.subject_to(ca.DM(sparse.csc_matrix(network.incidence)) @ sent + home == sold)
    return model


def test_pipeline_fees_exceed_the_tariff_only_where_a_pipeline_is_full():
    network = draw_gas_network(12, 4, 2, seed=3)
    x = sg.solve(gas_market_with_fees(network, 12, 2)).x
    assert max(check_gas_market(12, 4, 2, 3, x)) < 1e-6
    offered, fee = x[-2 * len(network.tariff) :].reshape(2, -1)
    is_dear = fee > network.tariff + 1e-4
    assert is_dear.any()
    assert_allclose(offered[is_dear], network.capacity[is_dear], atol=1e-4)


def test_an_excess_that_reads_only_ratios_of_prices():
    """Each of two people owns one good, and they spend 1/4 and 1/2 on the first."""
    model = sg.Model()
    p = model.price(2, lb=0, start=1)
    model.clear(p, [1 - (p[0] / 4 + p[1] / 2) / p[0], 1 - (3 * p[0] / 4 + p[1] / 2) / p[1]])
    assert sg.verify(model, [0.4 + 1e-12, 0.6])
    assert not sg.verify(model, [0.41, 0.6])


@pytest.mark.parametrize("margin", [0.1 + 0.2 - 0.3, 1e-12, 1e-9, 1e-6])
def test_a_margin_that_the_prices_dwarf(margin):
    model = sg.Model()
    p = model.price(3, lb=0)
    model.clear(p, [p[1] + margin - p[2], p[1] - 7.1 - p[0], p[0] + 3 * p[2] - 30.7])
    assert sg.solve(model).success


@pytest.mark.parametrize("error", [0, 1e-6])
def test_a_guess_that_clears_the_markets_is_no_worse_than_none(error):
    model = farm_markets(1000, np.arange(1000))
    cold = sg.solve(model)
    warm = sg.solve(model, cold.x * (1 + error))
    assert warm.success
    assert warm.iterations <= cold.iterations


def test_multipliers_prove_a_point_whose_prices_are_exactly_zero(monkeypatch):
    model = farm_markets(200, np.arange(200), elasticity=1.0)
    x = sg.solve(model).x
    monkeypatch.delattr(responses.Responses, "_respond_at_prices")
    assert sg.verify(model, np.where(x < 1e-9, 0.0, x))


def test_without_multipliers_the_farm_that_gains_is_asked_first(monkeypatch):
    """A force is then left on every farm at its limit, though none but one can gain."""
    model = farm_markets(200, np.arange(200), elasticity=1.0)
    x, asked, exact = sg.solve(model).x.copy(), [], responses.exact_deviation
    x[570 + np.argmax(x[570:573])] *= 0.9

    def asking(found, player):
        asked.append(player)
        return exact(found, player)

    monkeypatch.setattr(responses.Responses, "_respond_at_prices", responses.Responses._respond)
    monkeypatch.setattr(responses, "exact_deviation", asking)
    assert "No equilibrium" in sg.verify(model, x).message
    assert asked[0] == 190
    assert len(asked) <= responses.EXACT_RESPONSES


@pytest.mark.parametrize("by_responses", [False, True])
def test_prices_without_a_demand_curve_are_verified(by_responses, monkeypatch):
    model = sg.gallery.gas_market(clearing="price", seed=3)
    x = sg.solve(model).x
    if by_responses:
        monkeypatch.setattr(verification, "_with_equilibrium_multipliers", lambda *given: given[1])
    assert sg.verify(model, x)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("variational", [False, True])
def test_the_unit_of_an_excess_hides_no_gain(unit, variational):
    model = sg.Model()
    price, farms = model.price(), model.players(5, "farm", price_taker=True)
    crops = farms.variable(2, lb=0)
    farms.maximize(price * crops[0] + 3 * crops[1] - ca.sumsqr(crops) / 2)
    grown = farms.sum(crops)
    model.clear(price, unit * (grown[0] - 12 + price))
    model.subject_to(grown[1] <= 4)
    x = np.append(np.tile([2, 0.8], 5), 2)
    assert sg.verify(model, x, variational=variational)
    x[1] /= 2
    assert "No equilibrium" in sg.verify(model, x, variational=variational).message


@pytest.mark.parametrize("price", [5, 30, 100])
@pytest.mark.parametrize(
    "demand",
    [lambda p: 2 * ca.exp(2 - p), lambda p: 4 / (1 + ca.exp(p * p - 4)), lambda p: 8 / p**2],
)
def test_a_market_in_the_flat_tail_of_its_demand_does_not_clear(demand, price):
    model = sg.Model()
    p, farm = model.price(lb=0), model.player()
    crop = farm.variable(lb=0)
    farm.maximize(p * crop - crop**2 / 2)
    model.clear(p, crop - demand(p))
    assert sg.verify(model, [2, 2])
    assert not sg.verify(model, [price, price])


def test_prices_deviate_jointly_within_a_row_of_their_own():
    model = sg.Model()
    prices = model.price(2, lb=0)
    model.clear(prices, prices - np.array([3, 2]))
    model.subject_to(ca.sum1(prices) <= 3)
    assert sg.verify(model, [2, 1], variational=True)
    assert "No equilibrium" in sg.verify(model, [1, 2], variational=True).message
