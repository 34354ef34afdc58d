"""Routing games against closed forms, published values and shortest paths."""

from dataclasses import replace

import numpy as np
import pytest
from flow_games import as_quadratic
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.analysis import check_derivatives
from sparsegnep.networks import RoadNetwork, RoutingGame, plot_roads, read_tntp
from sparsegnep.networks.roads import commodities

# Pigou's network: one link costs 1 + y, the other 2.
PIGOU = RoadNetwork(
    ["s", "s"],
    ["t", "t"],
    free_flow_time=[1, 2],
    capacity=1,
    b=[1, 0],
    power=1,
    origin=["s"],
    destination=["t"],
    demand=1.5,
)


def solved(roads, **arguments):
    game = RoutingGame(roads, **arguments)
    result = sg.solve(game)
    assert result.success, result.message
    assert result.iterations <= 60
    assert np.abs(game.player_gaps(result)).max() <= 1e-6
    return game, result


def test_pigou():
    game, result = solved(PIGOU, behavior="wardrop")
    assert_allclose(game.link_flows(result), [1, 0.5], atol=1e-7)
    assert game.price_of_anarchy(result) == pytest.approx(3 / 2.75)
    game, result = solved(PIGOU)
    assert_allclose(game.link_flows(result), [0.5, 1], atol=1e-7)
    game, result = solved(PIGOU, behavior="wardrop", link_limits=[0.7, np.inf])
    assert_allclose(game.tolls(result), [0.3, 0], atol=1e-7)
    assert list(game.binding_links(result)) == [True, False]


def test_fleets():
    game, result = solved(PIGOU, fleets=[0.5, 0.5])
    assert_allclose(game.player_flows(result).toarray(), [[1 / 3, 5 / 12]] * 2, atol=1e-7)
    assert result.costs.sum() == pytest.approx(game.total_cost(result))
    # The drivers fill the short link, so a fleet with trips of its own keeps off it.
    game, result = solved(PIGOU, behavior="wardrop", fleets=[(["s"], ["t"], [2.0])])
    assert_allclose(game.player_flows(result).toarray(), [[0, 2], [1, 0.5]], atol=1e-6)


@pytest.mark.parametrize(
    "arguments", [{}, {"behavior": "wardrop"}, {"fleets": [0.3, 0.2]}, {"fleets": [1.0]}]
)
def test_derivatives(arguments):
    game = RoutingGame(
        replace(gallery.road_network(3, zones=3), capacity=2.0, power=2.5), **arguments
    )
    assert check_derivatives(game) == []


@pytest.mark.parametrize("power", [0.5, 1, 1.5, 4, 10])
def test_wardrop_flows_use_shortest_paths_of_the_whole_network(power):
    roads = replace(gallery.road_network(7, zones=9), power=power)
    game, result = solved(roads, behavior="wardrop")
    flows = game.link_flows(result)
    times = roads.free_flow_time * (1 + 0.15 * (flows / roads.capacity) ** power)
    ends = (roads.tail.astype(np.int32), roads.head.astype(np.int32))
    distance = csgraph.dijkstra(sparse.csr_array((times, ends)))
    assert flows @ times == pytest.approx(
        distance[roads.origin, roads.destination] @ roads.demand, rel=1e-7
    )


def test_zones_are_not_passed_through_and_free_cycles_carry_nothing():
    tail, head = [1, 2, 1, 4, 5, 6, 4, 5, 4, 4], [2, 3, 4, 5, 6, 4, 3, 4, 7, 4]
    times = [1, 1, 5, 0, 0, 0, 5, 0, 1, 0]
    roads = RoadNetwork(
        tail,
        head,
        free_flow_time=times,
        capacity=9,
        origin=[1, 1],
        destination=[3, 1],
        demand=[2, 7],
        no_through=[2],
    )
    game, result = solved(roads)
    assert_allclose(game.link_flows(result), [0, 0, 2, 0, 0, 0, 2, 0, 0, 0], atol=1e-6)


def test_a_quadratic_game_of_the_same_shape_takes_the_same_path():
    game, result = solved(replace(gallery.road_network(10, zones=20), power=1))
    twin = sg.solve(as_quadratic(game))
    assert twin.linear_solver == result.linear_solver
    assert abs(twin.iterations - result.iterations) <= 1
    assert_allclose(twin.costs, result.costs, rtol=1e-6)


def test_free_links_with_a_huge_capacity_do_not_inflate_the_start():
    roads = gallery.road_network(5, zones=6)
    free = np.arange(len(roads.tail)) % 3 == 0
    roads = replace(
        roads,
        free_flow_time=np.where(free, 0, roads.free_flow_time),
        capacity=np.where(free, 999_999, roads.capacity),
    )
    unlimited, limited = (solved(roads, capacity_factor=factor)[1] for factor in (None, 3))
    assert limited.history[0].largest < 10 * max(unlimited.history[0].largest, 999_999)
    assert limited.iterations <= unlimited.iterations + 5


@pytest.mark.parametrize("coordinates", [True, False])
def test_picture(coordinates):
    roads = gallery.road_network(5, zones=6)
    game, result = solved(
        roads if coordinates else replace(roads, coordinates=None), capacity_factor=1.3
    )
    _, links, marks = plot_roads(game, result).axes[0].collections
    assert_allclose(links.get_array(), game.link_flows(result) / roads.capacity)
    assert len(marks.get_offsets()) == (game.tolls(result) > 1e-4).sum() > 0


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: RoutingGame(PIGOU, behavior="selfish"), "behavior"),
        (lambda: RoutingGame(PIGOU, fleets=[0.7, 0.7]), "fleets"),
        (lambda: RoutingGame(PIGOU, fleets=0.7), "fleets"),
        (lambda: RoutingGame(PIGOU, fleets=[(["s"], ["x"], [1])]), "'x', which is not a node"),
        (lambda: RoutingGame(PIGOU, capacity_factor=0), "capacity_factor"),
        (lambda: RoutingGame(PIGOU, link_limits=[1, -1]), r"link_limits\[1\]"),
        (lambda: RoutingGame("net.tntp"), "roads"),
        (lambda: replace(PIGOU, capacity=0), r"capacity\[0\]"),
        (lambda: replace(PIGOU, head=["t"]), "head"),
        (lambda: RoutingGame(replace(PIGOU, demand=0)), "no trip"),
    ],
)
def test_mistakes_are_named(mistake, named):
    with pytest.raises(ValueError, match=named):
        mistake()


def public(data, name):
    weights = {"toll_weight": 0.02, "distance_weight": 0.04} if name == "ChicagoSketch" else {}
    return read_tntp(
        data / "tntp" / f"{name}_net.tntp", data / "tntp" / f"{name}_trips.tntp", **weights
    )


@pytest.mark.parametrize(
    ("name", "beckmann", "nash"),
    [
        ("Braess", 386, 498),
        ("SiouxFalls", 4231335.287107, 7481410.16),
        ("EMA", 26160.34592, 27800.099),
        ("friedrichshain-center", 618038.88, 699940.64),
        ("Anaheim", 1286032.171096, 1410667.57),
        ("Barcelona", 1265654.92203176, 1352693.85),
        ("Winnipeg", 827911.494629963, 910150.94),
        ("ChicagoSketch", 17313018.7387477, 18799258.2),
    ],
)
def test_public_networks(data, name, beckmann, nash):
    game, result = solved(public(data, name), behavior="wardrop")
    assert game.beckmann_objective(result) == pytest.approx(beckmann, rel=1e-7)
    game, result = solved(game.roads)
    assert game.total_cost(result) == pytest.approx(nash, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "arguments", "total"),
    [
        ("Braess", {"behavior": "wardrop"}, 552),
        ("SiouxFalls", {"fleets": [1.0]}, 7194256.05),
        ("SiouxFalls", {"capacity_factor": 2}, 7770463.1),
        ("EMA", {"fleets": [1.0]}, 27323.932),
        ("EMA", {"capacity_factor": 1.4}, 27620.126),
        ("Anaheim", {"fleets": [1.0]}, 1395015.09),
    ],
)
def test_public_capacities_and_fleets(data, name, arguments, total):
    game, result = solved(public(data, name), **arguments)
    assert game.total_cost(result) == pytest.approx(total, rel=1e-7)
    assert arguments != {"capacity_factor": 2} or game.binding_links(result).sum() == 12


@pytest.mark.parametrize(
    ("name", "below", "above"), [("SiouxFalls", 1.9, 1.912), ("EMA", 1.34, 1.35)]
)
def test_public_capacities_near_the_least_feasible(data, name, below, above):
    result = sg.solve(RoutingGame(public(data, name), capacity_factor=below))
    assert result.status == "infeasible"
    assert result.conflict[0].startswith("the capacity of link")
    solved(public(data, name), capacity_factor=above)


def test_anaheim_with_fleets_and_verify(data):
    game, result = solved(public(data, "Anaheim"), behavior="wardrop", fleets=[0.2, 0.2])
    assert len(game.player_gaps(result)) == 40
    game, result = solved(replace(game.roads, power=1))
    assert game.total_cost(result) == pytest.approx(1383371.14, rel=1e-7)
    assert sg.verify(game, result.x)


def test_a_link_can_be_removed_from_a_network_that_has_lengths(caplog):
    roads = replace(gallery.road_network(3, zones=2), length=1.0)
    names = ("tail", "head", "free_flow_time", "capacity", "b", "power", "fixed_cost")
    fewer = replace(roads, **{name: getattr(roads, name)[1:] for name in names})
    assert fewer.length is None
    assert "length is dropped" in caplog.text
    assert sg.solve(RoutingGame(fewer)).success


@pytest.mark.parametrize("origins_at_once", [1, 5, 99])
def test_flows_meet_the_trips_however_many_origins_are_numbered_at_once(
    origins_at_once, monkeypatch
):
    roads = gallery.road_network(5, zones=7)
    monkeypatch.setattr(commodities, "BATCH_LINKS", origins_at_once * len(roads.tail))
    game = RoutingGame(roads)
    flows = game.link_flows(sg.solve(game))
    for node in roads.nodes:
        stays = flows[roads.head == node].sum() - flows[roads.tail == node].sum()
        ends, begins = (roads.demand[at == node].sum() for at in (roads.destination, roads.origin))
        assert stays == pytest.approx(ends - begins, abs=1e-6 * flows.max())
