"""Vehicle classes, elastic demand, and the results that planners use."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from road_studies import random_study, wardrop_errors
from scipy.optimize import brentq, minimize_scalar

import sparsegnep as sg
from sparsegnep.gallery import road_network
from sparsegnep.networks import (
    RoadNetwork,
    RoutingGame,
    VehicleClass,
    best_charges,
    plot_charges,
    plot_roads,
    read_road_tables,
    write_geojson,
    write_omx,
)


def solved(game):
    result = sg.solve(game, verbose=False)
    assert result.success, result.message
    return result


def parallel(times, demand=10.0, **fields):
    """Link i costs times[i] + flow."""
    ends = [1] * len(times), [2] * len(times)
    trips = {"origin": [1], "destination": [2], "demand": [demand]}
    return RoadNetwork(*ends, free_flow_time=times, capacity=times, b=1, power=1, **trips, **fields)


def lorries(count=4.0, **fields):
    return VehicleClass("lorry", ([1], [2], [count]), **{"pce": 2.5} | fields)


def test_lorries_that_are_banned_push_cars_aside():
    game = RoutingGame(parallel([10, 12]), behavior="wardrop", classes=[lorries(banned=[1])])
    result = solved(game)
    assert game.class_names == ("car", "lorry")
    assert game.link_flows(result) == pytest.approx([11, 9])  # both cost 21
    assert game.class_flows(result) == pytest.approx(np.array([[1, 9], [4, 0]]), abs=1e-6)
    assert result.costs == pytest.approx([210, 84])
    assert game.welfare(result) == pytest.approx(-294)


def test_a_charge_sorts_classes_by_their_value_of_time():
    rich = lorries(2, value_of_time=4, charges=[6, 0])
    game = RoutingGame(parallel([10, 12]), behavior="wardrop", classes=rich, charges=[6, 0])
    result = solved(game)  # cars are indifferent: 10 + 5.5 + 6 = 12 + 9.5
    assert game.class_flows(result) == pytest.approx(np.array([[0.5, 9.5], [2, 0]]), abs=1e-6)
    assert game.skims(result)[0, 1] == pytest.approx(21.5)
    assert game.skims(result, vehicle_class="lorry")[0, 1] == pytest.approx(15.5 + 6 / 4)
    assert game.revenue(result) == pytest.approx(6 * 2.5)


def test_under_nash_each_class_of_an_origin_is_a_player():
    game = RoutingGame(parallel([10, 12]), classes=[lorries()])
    result = solved(game)  # each has 10 car units, and 10 + 3 a = 12 + 3 (10 - a)
    assert game.player_flows(result).toarray() == pytest.approx(np.array([[16, 14]] * 2) / 3)
    assert game.price_of_anarchy(result) == pytest.approx((32 * 62 + 28 * 64) / 9 / 419.5)
    assert sg.verify(game, result).is_equilibrium


@pytest.mark.parametrize(("behavior", "own_effect"), [("wardrop", 1), ("nash", 2)])
@pytest.mark.parametrize("elasticity", [0.01, 0.6, 8])
def test_elastic_trips_on_one_link(behavior, own_effect, elasticity):
    game = RoutingGame(
        parallel([10]), behavior=behavior, elasticity=elasticity, reference_costs=25, charges=3
    )
    result = solved(game)
    trips = brentq(lambda q: q - 10 * np.exp(-elasticity * ((13 + own_effect * q) / 25 - 1)), 0, 99)
    assert game.trips(result) == pytest.approx(np.array([[0, trips], [0, 0]]), rel=1e-6)
    benefit = 25 * trips * (1 + (1 - np.log(trips / 10)) / elasticity)
    assert game.welfare(result) == pytest.approx(benefit - trips * (10 + trips), rel=1e-6)


def test_at_its_own_skims_elastic_demand_is_the_given_one():
    roads, arguments = random_study(0)
    fixed = RoutingGame(roads, behavior="wardrop", **arguments)
    before = solved(fixed)
    skims = {name: fixed.skims(before, vehicle_class=name) for name in fixed.class_names}
    game = RoutingGame(roads, behavior="wardrop", elasticity=1, reference_costs=skims, **arguments)
    game = pickle.loads(pickle.dumps(game))
    after = solved(game)
    assert game.trips(after) == pytest.approx(fixed.trips(before), rel=1e-5)
    assert game.price_of_anarchy(after) == pytest.approx(fixed.price_of_anarchy(before), rel=1e-5)


@pytest.mark.parametrize(("side", "zones"), [(5, 6), (12, 20)])
@pytest.mark.parametrize("elasticity", [0, 0.7])
@pytest.mark.parametrize("is_limited", [False, True])
def test_studies_agree_with_shortest_paths(side, zones, elasticity, is_limited):
    roads, arguments = random_study(side, side, zones)
    base = RoutingGame(roads, behavior="wardrop", **arguments)
    result = solved(base)
    flows, reference = base.link_flows(result), 0.8 * base.skims(result)
    if is_limited:
        is_street = ~np.isin(roads.tail, base.zones) & ~np.isin(roads.head, base.zones)
        is_busy = is_street & (flows > np.quantile(flows[is_street], 0.97))
        arguments["link_limits"] = np.where(is_busy, 0.7 * flows, np.inf)
    if elasticity:
        arguments |= {"elasticity": elasticity, "reference_costs": reference}
    game = RoutingGame(roads, behavior="wardrop", **arguments)
    result = solved(game)
    assert wardrop_errors(game, result, elasticity, reference) < 1e-6
    assert (game.link_flows(result) <= game.link_limits * (1 + 1e-7)).all()
    assert game.tolls(result).any() == is_limited


def test_newton_steps_on_a_working_set_with_fleets_find_the_same_trips():
    roads, arguments = random_study(3, 12, 20)
    game = RoutingGame(roads, fleets=[0.3], elasticity={"car": 0.5, "van": 1}, **arguments)
    shifted, stepped = solved(game), sg.solve(game, linear_solver="direct", verbose=False)
    assert stepped.success
    assert abs(game.relative_gap(stepped)) < 1e-8
    assert game.trips(stepped) == pytest.approx(game.trips(shifted), rel=1e-4, abs=1e-4)
    lorry = arguments["classes"][1]
    assert game.trips(stepped, vehicle_class=lorry).sum() == pytest.approx(lorry.trips[2].sum())


@pytest.mark.parametrize("elasticity", [None, 0.5])
def test_the_gradient_of_the_total_cost_matches_differences(elasticity):
    roads, arguments = random_study(2)
    game = RoutingGame(roads, elasticity=elasticity, **arguments)
    direction = np.random.default_rng(0).random(len(roads.tail))
    sides = [game.with_charges(game.charges + step * direction) for step in (1e-4, -1e-4)]
    up, down = (side.total_cost(sg.solve(side, tol=1e-11, verbose=False)) for side in sides)
    slope = game.total_cost_gradient(solved(game)) @ direction
    assert slope == pytest.approx((up - down) / 2e-4, rel=1e-3)


def test_the_best_charge_under_elastic_demand_is_the_externality():
    arguments = {"behavior": "wardrop", "elasticity": 0.8, "reference_costs": 20}
    best = best_charges(parallel([10]), verbose=False, **arguments)
    trips = brentq(lambda q: q - 10 * np.exp(-0.8 * ((10 + 2 * q) / 20 - 1)), 0, 99)
    assert best.parameter == pytest.approx([trips], rel=1e-3)
    game = RoutingGame(parallel([10]), charges=best.parameter, **arguments)
    assert best.value == pytest.approx(game.welfare(solved(game))) == np.nanmax(best.history)


def test_the_best_charge_weighs_classes_by_their_value_of_time():
    roads = parallel([10, 12])
    arguments = {"behavior": "wardrop", "classes": [lorries(1, value_of_time=9, banned=[1])]}

    def loss(charge):
        game = RoutingGame(roads, charges=[charge, 0], **arguments)
        return -game.welfare(solved(game))

    searched = minimize_scalar(loss, bounds=(0, 9), method="bounded")
    best = best_charges(roads, [0], verbose=False, **arguments)
    assert best.parameter == pytest.approx([searched.x], rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"classes": [lorries(pce=-1)]}, "car units.*'lorry'"),
        (lambda: {"classes": [lorries(value_of_time=0)]}, "value_of_time of class 'lorry'"),
        (
            lambda: {"classes": [lorries(banned=[0, 1])]},
            "'lorry' no route for the trip from 1 to 2",
        ),
        (lambda: {"classes": [lorries(banned=[2])]}, "banned of class 'lorry'"),
        (lambda: {"classes": [lorries(charges=[1, 2, 3])]}, "charges of class 'lorry'"),
        (lambda: {"classes": [lorries(), lorries()]}, "two classes have the name 'lorry'"),
        (lambda: {"elasticity": {"bus": 1}}, "unknown class 'bus'"),
        (lambda: {"elasticity": -0.5}, "elasticity must be"),
        (lambda: {"reference_costs": 5}, "without an elasticity"),
        (lambda: {"elasticity": 1, "reference_costs": np.ones((3, 3))}, "zones x zones"),
        (lambda: {"elasticity": 1, "reference_costs": np.inf}, "inf for the trip from 1 to 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        RoutingGame(parallel([10, 12]), **arguments())


@pytest.mark.parametrize(
    ("uses", "name", "is_open"),
    [
        (["auto", "auto; Truck", ""], "lorry", [False, True, True]),
        (["auto", "auto truck", "auto"], "truck", [False, True, False]),
        (["auto", "all", "auto"], "truck", [False, True, False]),
        (["auto", "auto,bike", "auto"], "truck", [True, True, True]),
        (["auto", "truck", ""], "commuter", [True, False, True]),
    ],
)
def test_allowed_uses_ban_classes(uses, name, is_open):
    roads = parallel([10, 10, 10], demand=0.1, allowed_uses=uses)
    game = RoutingGame(roads, classes=[VehicleClass(name, ([1], [2], [30]))])
    assert (game.class_flows(solved(game))[1] > 1e-6).tolist() == is_open


def test_select_link_follows_trips_past_a_fork():
    roads = RoadNetwork(
        [1, 1, 2, 2],
        [2, 2, 3, 4],
        free_flow_time=[10, 12, 1, 1],
        capacity=[10, 12, 1, 1],
        b=1,
        power=1,
        origin=[1, 1, 3],
        destination=[3, 4, 3],
        demand=[4, 6, 7],
    )
    game = RoutingGame(roads, behavior="wardrop")
    result = solved(game)  # 6 of the 10 take the first link
    assert game.trips(result).tolist() == [[0, 4, 6], [0, 7, 0], [0, 0, 0]]
    assert game.select_link(result, [0])[0] == pytest.approx([0, 2.4, 3.6])
    assert game.select_link(result, [0, 2])[0] == pytest.approx([0, 4, 3.6])
    assert not game.select_link(result, []).any()


def test_demand_that_is_priced_out_leaves_no_gap():
    game = RoutingGame(parallel([10]), behavior="wardrop", elasticity=0.5, charges=1e4)
    result = solved(game)
    assert game.trips(result).sum() < 1e-6
    assert abs(game.relative_gap(result)) < 1e-6


def test_select_link_adds_up_to_the_links_vehicles():
    roads, arguments = random_study(1)
    game = RoutingGame(roads, elasticity=0.5, **arguments)
    result = solved(game)
    flows = game.class_flows(result)
    for link in np.argsort(flows[2])[-20::5]:
        users = game.select_link(result, link, vehicle_class="lorry")
        assert users.sum() == pytest.approx(flows[2, link], rel=1e-6)


def test_geojson_and_omx(tmp_path):
    pytest.importorskip("h5py")
    roads = parallel([10, 12], coordinates={1: (8.5, 47.25), 2: (8.75, 47.5)})
    game = RoutingGame(replace(roads, capacity=[10, np.inf]), behavior="wardrop")
    result = solved(game)
    write_geojson(tmp_path / "links.geojson", game, result)
    feature = json.loads((tmp_path / "links.geojson").read_text())["features"][1]
    assert feature["geometry"]["coordinates"] == [[8.5, 47.25], [8.75, 47.5]]
    assert feature["properties"]["capacity"] is None
    assert feature["properties"]["flow"] == pytest.approx(8)
    write_omx(tmp_path / "trips.omx", {"car": game.trips(result)}, game.zones)
    (tmp_path / "links.csv").write_text("from,to,free_flow_time,capacity\n1,2,1,1\n")
    assert read_road_tables(tmp_path / "links.csv", tmp_path / "trips.omx").demand == [10]


def test_maps_keep_their_shape_mark_cordons_and_hide_noise():
    pytest.importorskip("matplotlib")
    roads = parallel([10, 12, 14], coordinates={1: (10.5, 59.9), 2: (10.7, 60.1)})
    game = RoutingGame(roads, link_constraints=sg.LinearConstraint([[1, 0, 0]], ub=99))
    axes = plot_roads(game, solved(game)).axes[0]
    assert axes.get_aspect() == pytest.approx(2)
    (cordon,) = (lines for lines in axes.collections if "cordon" in lines.get_label())
    assert len(cordon.get_segments()) == 1
    assert len(plot_charges(game.with_charges([1e-9, 0, 0])).axes) == 1
    assert len(plot_charges(game.with_charges([1, 0, 0])).axes) == 2


@pytest.mark.parametrize("seed", range(6))
def test_tight_limits_on_classes_with_very_different_values_of_time(seed):
    roads = road_network(5, zones=5, seed=seed)
    hurried = (roads.origin, roads.destination, 0.1 * roads.demand)
    study = {"behavior": "wardrop", "classes": [VehicleClass("vip", hurried, value_of_time=200)]}
    free = RoutingGame(roads, **study)
    flows, limits = free.link_flows(sg.solve(free)), np.full(len(roads.tail), np.inf)
    limited = np.random.default_rng(seed).choice(len(flows), 2)
    limits[limited] = 0.3 * flows[limited]
    game = RoutingGame(roads, link_limits=limits, **study)
    result = sg.solve(game)
    assert result.success
    assert wardrop_errors(game, result) < 1e-6
