"""Searching for the best parameter and the best charges; warm starts."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from parametric_games import parametric_game

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.networks import RoadNetwork, RoutingGame, best_charges, read_charges


def braess():
    """Its links cost 10 y, 50 + y, 50 + y, 10 + y and 10 y, for six travellers."""
    return RoadNetwork(
        [1, 1, 3, 3, 4],
        [3, 4, 2, 4, 2],
        free_flow_time=[1e-8, 50, 50, 10, 1e-8],
        capacity=1,
        b=[1e9, 0.02, 0.02, 0.1, 1e9],
        power=1,
        origin=[1],
        destination=[2],
        demand=[6],
    )


def taxed_duopoly(unit=1.0):
    """The total is (2 a - sum of taxes) / 3, and each firm's (a - 2 own tax + other's) / 3."""
    model = sg.Model()
    tax, firms = model.parameter([0.0, 0.0], name="tax"), [model.player(name) for name in "ab"]
    q = ca.vertcat(*(firm.variable(lb=0) for firm in firms))
    for k, firm in enumerate(firms):
        firm.maximize((12 - ca.sum1(q) - tax[k] / unit) * q[k])
    return model, q, tax


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_tax_that_raises_most_revenue(unit, capsys):
    model, q, tax = taxed_duopoly(unit)
    best = sg.design(model, -ca.dot(tax, q), tax, lb=0, ub=11 * unit)
    assert_allclose(best.parameter, 6 * unit, rtol=1e-5)
    assert best.value == pytest.approx(-24 * unit)
    assert best.converged
    assert_allclose(best.result.x, 2, rtol=1e-5)
    assert model.value(sg.solve(model), tax).tolist() == [0, 0]
    printed = capsys.readouterr().out
    assert printed.count("objective") == len(best.history) > 2
    assert "local" in printed
    assert "local" in repr(pickle.loads(pickle.dumps(best)))


def test_bounds_hold_and_one_entry_gives_a_float(capsys):
    model, q, tax = taxed_duopoly()
    best = sg.design(model, -tax[0] * q[0], tax[0], 0, 2, verbose=False)
    assert (best.parameter, best.value) == (2.0, pytest.approx(-16 / 3))
    assert not capsys.readouterr().out


def test_a_minimum_at_a_kink_is_reached():
    model, q, tax = taxed_duopoly()  # the first firm leaves at a tax of 6
    best = sg.design(model, q[0] + 0.1 * tax[0], tax[0], verbose=False)
    assert best.parameter == pytest.approx(6, abs=1e-2)


def test_the_search_survives_games_without_an_equilibrium():
    model = sg.Model()
    floor, player = model.parameter(0.0), model.player()
    x = player.variable(ub=1)
    player.minimize(x**2)
    player.subject_to(x >= floor)
    model.set(floor, 0.2)
    inside = sg.design(model, ca.exp(20 * (x - 0.95)) - 20 * x, floor, 0, 10, verbose=False)
    assert inside.parameter == pytest.approx(0.95, abs=1e-4)
    assert np.isnan(inside.history).any()
    at_the_edge = sg.design(model, -x, floor, 0, 7, verbose=False)
    assert at_the_edge.result.success
    assert at_the_edge.parameter == pytest.approx(1, abs=1e-3)
    assert "failed" in at_the_edge.message
    model.set(floor, 2.0)
    with pytest.raises(ValueError, match="cannot begin"):
        sg.design(model, x, floor, verbose=False)


def test_limits_on_the_search_keep_the_best_so_far():
    model, q, tax = taxed_duopoly()
    best = sg.design(model, -ca.dot(tax, q), tax, max_solves=2, verbose=False)
    assert not best.converged
    assert best.value == best.history[1] < best.history[0]
    stopped = sg.design(model, -ca.dot(tax, q), tax, x0=sg.solve(model), callback=lambda step: True)
    assert stopped.message.startswith("Stopped by the callback, after 1 ")
    assert stopped.result.success


def test_bad_searches_are_refused():
    model, q, tax = taxed_duopoly()
    for arguments, keywords, message in [
        ((model, q, tax), {}, "objective must have one entry"),
        ((model, q[0], [tax, tax[0]]), {}, "twice"),
        ((model, q[0], tax, 1, 0), {}, "leave no value"),
        ((model, q[0], tax), {"checkpoint": "a"}, "no checkpoint"),
        ((gallery.example_7_1(), q[0], tax), {}, "must be a Model"),
    ]:
        with pytest.raises(ValueError, match=message):
            sg.design(*arguments, **keywords)
    for links in ([5], [], [1, 1], [True, False]):
        with pytest.raises(ValueError, match="links"):
            best_charges(braess(), links)


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_solve_takes_half_the_iterations(seed):
    case = parametric_game(seed)
    before = case.solve()
    case.model.set("p", 1.01 * case.model.value(before, "p"))
    warm, cold = case.solve(x0=before), case.solve()
    assert 2 * warm.iterations <= cold.iterations
    assert_allclose(warm.x, cold.x, atol=1e-6)


def test_charges_are_paid_but_are_no_cost():
    game = RoutingGame(braess(), behavior="wardrop", charges=[0, 0, 0, 6.5, 0])
    result = sg.solve(game)  # the middle link carries (13 - charge) / 6.5
    assert_allclose(game.link_flows(result), [3.5, 2.5, 2.5, 1, 3.5])
    assert game.total_cost(result) == pytest.approx(518.5)
    assert result.costs.sum() == pytest.approx(518.5 + 6.5)
    assert game.total_cost_gradient(result)[3] == pytest.approx(-27 / 6.5)
    assert game.relative_gap(result) < 1e-8
    assert game.price_of_anarchy(result) == pytest.approx(518.5 / 498)
    assert sg.verify(game, result.x)


def test_a_charge_on_the_middle_link_ends_the_paradox():
    best = best_charges(braess(), [3], behavior="wardrop", verbose=False)
    assert best.value == pytest.approx(498)
    assert best.parameter[0] >= 13 - 1e-6


@pytest.mark.filterwarnings("ignore:on the point of")
@pytest.mark.parametrize(("side", "zones"), [(5, 6), (12, 44)])  # whole, and on a working set
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"behavior": "wardrop"},
        {"behavior": "wardrop", "fleets": [0.3]},
        {"behavior": "wardrop", "limited": True},
        {"weighted": True, "limited": True},
    ],
    ids=str,
)
def test_the_cost_gradient_agrees_with_differences(side, zones, arguments):
    roads, arguments, rng = (
        gallery.road_network(side, zones=zones),
        dict(arguments),
        np.random.default_rng(0),
    )
    weights = rng.uniform(0.8, 1.2, zones) if arguments.pop("weighted", False) else None
    if arguments.pop("limited", False):
        flows = (free := RoutingGame(roads, **arguments)).link_flows(sg.solve(free))
        arguments["link_limits"] = np.where(flows >= np.sort(flows)[-3], 0.95 * flows, np.inf)
    charges, direction = rng.uniform(0, 0.3, (2, len(roads.tail))) * roads.free_flow_time
    game, step = RoutingGame(roads, charges=charges, **arguments), 1e-5
    gradient = game.total_cost_gradient(sg.solve(game, weights=weights))
    moved = [game.with_charges(charges + sign * step * direction) for sign in (1, -1)]
    high, low = (other.total_cost(sg.solve(other, weights=weights, tol=1e-12)) for other in moved)
    terms = np.linalg.norm(gradient * direction)
    assert gradient @ direction == pytest.approx((high - low) / (2 * step), abs=1e-3 * terms)


def test_charges_on_all_links_reach_the_system_optimum():
    roads = gallery.road_network(4, zones=5)
    planner = RoutingGame(roads, fleets=[1.0])
    best = best_charges(roads, behavior="wardrop", max_solves=20, verbose=False)
    assert best.value == pytest.approx(planner.total_cost(sg.solve(planner)), rel=1e-7)
    assert best.history[0] > 1.0001 * best.value


def test_parallel_links_share_a_row_or_have_one_each(tmp_path):
    roads = RoadNetwork(
        [1, 2, 1], [2, 1, 2], free_flow_time=1, capacity=1, origin=[1], destination=[2], demand=[1]
    )
    path = tmp_path / "charges.csv"
    for rows, charges in [("1,2,3", [3, 0, 3]), ("1,2,3\n2,1,\n1,2,4", [3, 0, 4])]:
        path.write_text(f"from,to,charge\n{rows}")
        assert read_charges(path, roads).tolist() == charges
    for rows, message in [
        ("2,1,3\n2,1,4", "line 3: this link is listed 2"),
        ("1,2,inf", "infinite"),
    ]:
        path.write_text(f"from,to,charge\n{rows}")
        with pytest.raises(ValueError, match=message):
            read_charges(path, roads)


@pytest.mark.parametrize("start", [(-1, -2), (3, 0), (0, 1)])
def test_a_search_goes_on_along_a_kink(start):
    model = sg.Model()
    a, player = model.parameter(start), model.player()
    x = player.variable(lb=0)
    player.minimize((x - a[0] + a[1]) ** 2)
    crease = 10 * (2 * x - a[0] + a[1])  # 10 |a0 - a1| at the equilibrium
    best = sg.design(model, crease + 0.1 * (a[0] + a[1] - 4) ** 2, a, -5, 5, verbose=False)
    assert best.parameter == pytest.approx([2, 2], abs=0.05)
