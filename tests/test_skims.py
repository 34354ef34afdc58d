"""Skims against Floyd and Warshall's algorithm, and against the equilibrium's own totals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep.networks import RoadNetwork, RoutingGame, read_tntp
from sparsegnep.networks.roads import skims


def floyd_warshall(roads, costs):
    tail, head = np.searchsorted(roads.nodes, [roads.tail, roads.head])
    distance = np.full((len(roads.nodes),) * 2, np.inf)
    np.minimum.at(distance, (tail, head), costs)
    for node in np.flatnonzero(~np.isin(roads.nodes, roads.no_through)):
        distance = np.minimum(distance, distance[:, [node]] + distance[[node]])
    np.fill_diagonal(distance, 0)
    return distance


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("subsidy", [0, 1.2])
def test_skims_are_what_drivers_pay(monkeypatch, seed, subsidy):
    monkeypatch.setattr(skims, "BATCH_NODES", 150)
    roads = sg.gallery.road_network(5, zones=6, seed=seed)
    roads = replace(roads, no_through=np.union1d(roads.no_through, roads.origin[:1]))
    charges = np.random.default_rng(seed).uniform(0, 1, len(roads.tail))
    charges[7] = -subsidy * roads.free_flow_time[7]
    game = RoutingGame(roads, behavior="wardrop", charges=charges, capacity_factor=1.5)
    result = sg.solve(game)
    paid, table = game.link_costs(result) + charges + game.tolls(result), game.skims(result)
    zones = np.searchsorted(roads.nodes, game.zones)
    assert_allclose(table, floyd_warshall(roads, paid)[np.ix_(zones, zones)], rtol=1e-5)
    assert_allclose(game.skims(result, along=2 * paid), 2 * table)
    of_trips = table[tuple(np.searchsorted(game.zones, [roads.origin, roads.destination]))]
    assert of_trips @ roads.demand == pytest.approx(paid @ game.link_flows(result))


def test_lengths_along_the_cheapest_routes():
    trip = {"origin": ["a"], "destination": ["c"], "demand": [1]}
    roads = RoadNetwork([*"aaba"], [*"bbcc"], free_flow_time=[2, 1, 0, 3], capacity=1e9, **trip)
    game = RoutingGame(roads, fleets=[(["b"], ["c"], [1])])
    lengths = game.skims(sg.solve(game), along=[1, 10, 100, 1000])
    assert_allclose(lengths, [[0, 10, 110], [np.inf, 0, 100], [np.inf, np.inf, 0]])


def test_declared_zones_count_without_trips(samples, tmp_path):
    (tmp_path / "trips").write_text("Origin 1\n3 : 5;")
    game = RoutingGame(read_tntp(samples / "town_net.tntp", tmp_path / "trips"))
    assert game.zones.tolist() == [1, 2, 3]


@pytest.mark.parametrize("charges", [None, [-2, 0]])
def test_closed_links_and_zones_without_links_are_out_of_reach(charges):
    trip = {"origin": [1], "destination": [2], "demand": [1], "zones": {3: 3, 9: 99}}
    roads = RoadNetwork([1, 2], [2, 3], free_flow_time=1, capacity=1e9, **trip)
    game = RoutingGame(roads, link_limits=[np.inf, 0], charges=charges)
    assert game.zones.tolist() == [1, 2, 3, 9]
    assert_allclose(game.skims(sg.solve(game))[0], [0, -1 if charges else 1, np.inf, np.inf])
