"""Games of flows under shared limits, on working sets that are forced on small games."""

from dataclasses import replace

import numpy as np
import pytest
from flow_games import random_flow_parts
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.flows.graph import conserving
from sparsegnep.kkt.preconditioners import cycles
from sparsegnep.kkt.preconditioners.network import find_network
from sparsegnep.networks import (
    MarketGame,
    RoadNetwork,
    RoutingGame,
    read_link_constraints,
    read_matpower,
    read_road_tables,
    read_tntp,
)
from sparsegnep.problem.network_rows import incidence

WHOLE = sg.Options(working_set=False)
ROADS = gallery.road_network(8, zones=12)
pytestmark = pytest.mark.usefixtures("small_games_too")


def on_working_sets(game, *arguments, status="solved", **keywords):
    result = sg.solve(game, *arguments, **keywords)
    assert result.status == status, result.message
    assert "working set" in result.seconds
    assert all(record.kind != "restart" for record in result.history)
    return result


def tight_limits(roads, behavior):
    """A tenth of the way from the system optimum to the equilibrium, so always feasible."""
    games = RoutingGame(roads, behavior=behavior), RoutingGame(roads, fleets=[1.0])
    free, best = (game.link_flows(sg.solve(game)) for game in games)
    return np.where(
        (best < 0.98 * free) & (free > np.median(free)), 0.9 * best + 0.1 * free, np.inf
    )


def assert_is_tolled_equilibrium(game, result):
    flows, tolls = game.link_flows(result), game.tolls(result)
    assert abs(game.relative_gap(result)) < 1e-7
    assert (flows <= game.link_limits * (1 + 1e-7)).all()
    slack = np.where(np.isfinite(game.link_limits), game.link_limits - flows, 0)
    assert tolls @ slack < 1e-7 * game.total_cost(result)


def least_factor(roads):
    game = RoutingGame(roads, capacity_factor=1)
    balances, limits = game.constraints
    cost = np.append(np.zeros(len(game.lb)), 1)
    equal = sparse.hstack([balances.A, np.zeros((len(balances.lb), 1))])
    below = sparse.hstack([limits.A, -limits.ub[:, None]])
    return linprog(cost, below, 0 * limits.ub, equal, balances.lb).fun


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
@pytest.mark.parametrize(
    "arguments",
    [{"behavior": "nash"}, {"behavior": "wardrop"}, {"behavior": "wardrop", "fleets": [0.3]}],
)
def test_tight_limits_agree_with_the_whole_game(arguments, linear_solver):
    game = RoutingGame(ROADS, link_limits=tight_limits(ROADS, arguments["behavior"]), **arguments)
    result = on_working_sets(game, linear_solver=linear_solver)
    whole = sg.solve(game, linear_solver="direct", options=WHOLE)
    assert game.binding_links(result).sum() > 10
    assert result.linear_solver.endswith("cycles") == (linear_solver == "krylov")
    assert_is_tolled_equilibrium(game, result)
    assert_allclose(game.link_flows(result), game.link_flows(whole), atol=0.1)


@pytest.mark.parametrize("full", [0, 9])
def test_the_products_of_a_step_stay_level(monkeypatch, full):
    """On the whole game, with M factored densely and sparsely."""
    monkeypatch.setattr(cycles, "FULL", full)
    game = RoutingGame(ROADS, link_limits=tight_limits(ROADS, "nash"))
    result = sg.solve(game, linear_solver="krylov", options=WHOLE)
    assert result.success
    assert max(record.krylov_iterations for record in result.history) < 60


@pytest.mark.parametrize("behavior", ["nash", "wardrop"])
def test_limits_on_either_side_of_feasibility(behavior):
    factor = least_factor(ROADS)
    game = RoutingGame(ROADS, behavior=behavior, capacity_factor=1.02 * factor)
    assert_is_tolled_equilibrium(game, on_working_sets(game))
    game = RoutingGame(ROADS, behavior=behavior, capacity_factor=0.98 * factor)
    result = on_working_sets(game, status="infeasible")
    assert result.conflict[0].startswith("the capacity of link")
    assert result.iterations < 40


@pytest.mark.parametrize("seed", range(12))
def test_any_way_of_writing_limits(shifts_or_rounds, seed, monkeypatch):
    """Upper bounds, a budget of each player's own, a shared equality, and copies of a cap."""
    parts, rng = random_flow_parts(seed), np.random.default_rng(seed)
    free = sg.solve(sg.QuadraticGame(**parts)).x
    other = sg.solve(sg.QuadraticGame(**parts | {"c": rng.uniform(0.5, 3, 160)})).x
    weights = rng.uniform(0, 1, (6, 160)) * (rng.random((6, 160)) < 0.3)
    own = sparse.block_diag(np.split(weights[0][None], 4, axis=1))
    copies, level = np.tile(weights[1], (4, 1)), weights[2:] @ other
    parts["ub"] = np.where(free > other + 0.1, np.minimum(parts["ub"], other + 0.1), parts["ub"])
    parts["constraints"] += [
        sg.LinearConstraint(own, ub=own @ other + 0.01, owner=range(4)),
        sg.LinearConstraint(copies, ub=copies @ other + 0.01, owner=range(4)),
        sg.LinearConstraint(weights[2:], np.append(level[0], np.full(3, -np.inf)), level),
    ]
    game = sg.QuadraticGame(**parts)
    result = sg.solve(game, linear_solver=("direct", "krylov")[seed % 2])
    assert result.success, result.message
    assert result.seconds["working set"]
    assert_allclose(result.x, sg.solve(game, options=WHOLE).x, atol=1e-3)


def test_a_checkpoint_resumes_from_any_iteration(tmp_path):
    game = RoutingGame(ROADS, link_limits=tight_limits(ROADS, "nash"))
    unbroken = on_working_sets(game, linear_solver="krylov")
    for stop in range(1, unbroken.iterations + 1):
        result = sg.solve(
            game,
            linear_solver="krylov",
            checkpoint=tmp_path / "state",
            callback=lambda step, stop=stop: step.iteration == stop,
        )
    assert result.success
    assert_array_equal(result.z, unbroken.z)
    assert sg.solve(game, checkpoint=tmp_path / "state").iterations == unbroken.iterations


def test_warm_starts_and_verify_under_limits():
    limits = tight_limits(ROADS, "nash")
    game = RoutingGame(ROADS, link_limits=limits)
    result, looser = on_working_sets(game), RoutingGame(ROADS, link_limits=1.001 * limits)
    assert on_working_sets(game, result).iterations == 0
    assert on_working_sets(looser, result).iterations < on_working_sets(looser).iterations
    assert sg.verify(game, result.x, variational=True)
    assert not sg.verify(looser, result.x, variational=True)


def test_cycles_conserve_flow_in_any_units():
    rng = np.random.default_rng(0)
    tail, head = rng.integers(-1, 12, (2, 60))
    unit, A = 2.0 ** rng.integers(-5, 5, 60), incidence(tail, head, 12).toarray()
    network = find_network(sparse.csr_array(2.0 ** rng.integers(-5, 5, (12, 1)) * A * unit), unit)
    resistance = rng.uniform(1, 9, 60)
    (found,) = network.cycles(resistance, unit, sparse.eye_array(60, format="csr"))
    basis = found.crossings.toarray()
    np.testing.assert_allclose(found.mobility * (basis**2 @ resistance), 1)
    assert_array_equal(basis * unit @ A.T, 0)
    assert np.linalg.matrix_rank(basis) + network.is_loop.sum() == 60 - np.linalg.matrix_rank(A)
    assert find_network(sparse.csr_array([[1.0, 2.0]]), None) is None


def test_balances_are_mended_in_proportion():
    tail, head = np.array([-1, -1, 0]), np.array([0, 1, 1])
    assert_allclose(conserving(np.array([9.0, 1, 3]), tail, head, np.array([1.0, 8])), [7, 2, 6])


TWO_ROADS = RoadNetwork(
    ["a", "a"],
    ["b", "b"],
    free_flow_time=[1, 2],
    capacity=[1, 2],
    b=1,
    power=1,
    origin=["a"],
    destination=["b"],
    demand=[5],
)


@pytest.mark.parametrize(
    ("constraint", "flows", "tolls"),
    [
        (sg.LinearConstraint([[3, 1]], ub=7), [1, 4], [6, 2]),
        (sg.LinearConstraint([[0, 1]], lb=4), [1, 4], [0, -4]),
        (sg.LinearConstraint([[1, -2]], 0.5, 0.5), [3.5, 1.5], [-1 / 3, 2 / 3]),
        (sg.LinearConstraint([[-9, 1]], lb=0.0), [0.5, 4.5], [4.5, -0.5]),
        (sg.LinearConstraint([[10, 9]], lb=49.9), [4.9, 0.1], [-38, -34.2]),
        (sg.LinearConstraint([[1, 0]], 1, 4), [3, 2], [0, 0]),
    ],
)
def test_link_constraints_on_paper(constraint, flows, tolls):
    """The roads cost 1 + y and 2 + y."""
    game = RoutingGame(TWO_ROADS, behavior="wardrop", link_constraints=constraint)
    result = sg.solve(game)
    assert_allclose(game.link_flows(result), flows, atol=1e-5)
    assert_allclose(game.tolls(result), tolls, atol=1e-4)
    assert_allclose(constraint.A.T @ game.constraint_prices(result)[0], tolls, atol=1e-4)
    assert abs(np.subtract(*game.link_costs(result) + game.tolls(result))) < 1e-5
    assert abs(game.relative_gap(result)) < 1e-6


def test_a_cap_on_distance_is_a_charge_on_distance():
    length = ROADS.free_flow_time * np.where(ROADS.capacity > 1000, 1, 1 / 1.8)
    charged = RoutingGame(replace(ROADS, fixed_cost=0.7 * length))
    flows = charged.link_flows(sg.solve(charged))
    cap = sg.LinearConstraint(length[None], ub=length @ flows, name="distance")
    game = RoutingGame(ROADS, link_constraints=[cap], capacity_factor=9)
    result = on_working_sets(game)
    assert_allclose(game.constraint_prices(result), [[0.7]], rtol=1e-4)
    assert_allclose(game.tolls(result), 0.7 * length, rtol=1e-4)
    assert game.price_of_anarchy(result) >= 1
    for lengths in (length, 0 * length):
        cap = sg.LinearConstraint(lengths[None], ub=0.5 * lengths @ flows - 1, name="distance")
        result = on_working_sets(RoutingGame(ROADS, link_constraints=cap), status="infeasible")
        assert result.conflict[0] == "distance"
    assert len(result.conflict) == 1


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ones(2), "must be LinearConstraints"),
        ([None], r"link_constraints\[0\] must be a LinearConstraint"),
        (sg.LinearConstraint([[1, 1, 1]], ub=1), "3 columns, but there are 2 links"),
        (sg.LinearConstraint([[1, 1]], ub=1, owner=0), "has an owner"),
    ],
)
def test_bad_link_constraints(given, cause):
    with pytest.raises(ValueError, match=cause):
        RoutingGame(TWO_ROADS, link_constraints=given)


def test_link_constraints_from_a_file(samples):
    roads = read_road_tables(samples / "links.csv", samples / "trips.csv")
    rows = read_link_constraints(samples / "constraints.csv", roads)
    assert_array_equal(rows.A.toarray(), [[0, 1, 1, 0, 0], [0, 0, 0, 2, 0.5]])
    assert_array_equal([rows.lb, rows.ub], [[-np.inf, 100], [1200, 5000]])
    assert rows.name == ["cordon", "noise"]


def test_a_column_that_is_ignored_is_named(tmp_path, caplog):
    (tmp_path / "rows.csv").write_text("name,from,to,coefficient,lowest,upper\nc,a,b,,2,5\n")
    assert_array_equal(read_link_constraints(tmp_path / "rows.csv", TWO_ROADS).A.toarray(), 1)
    assert "'lowest'" in caplog.text


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("c,b,a,,1", "2.*no link b -> a"),
        ("c,a,b,,", "2.*neither a lower nor an upper"),
        ("c,a,b,2,1", "2.*limits that nothing meets"),
        ("c,a,b,,1\nc,a,b,,1", "3.*twice"),
        ("c,a,b,,1\nC,a,b,,1", "3.*differ only in case"),
        ("c,a,b,,1\nc,b,d,,2", "3.*upper is 2, but 1"),
    ],
)
def test_bad_files_of_link_constraints(tmp_path, rows, cause):
    (tmp_path / "rows.csv").write_text(f"constraint,from,to,lower,upper\n{rows}\n")
    with pytest.raises(ValueError, match=f"rows.csv.*{cause}"):
        read_link_constraints(
            tmp_path / "rows.csv", replace(TWO_ROADS, tail=["a", "b"], head=["b", "d"])
        )


def test_anaheim_under_tight_limits(data):
    roads = read_tntp(data / "tntp/Anaheim_net.tntp", data / "tntp/Anaheim_trips.tntp")
    game = RoutingGame(roads, behavior="wardrop", link_limits=tight_limits(roads, "wardrop"))
    result = on_working_sets(game)
    assert result.iterations < 60
    assert_is_tolled_equilibrium(game, result)


def test_a_market_whose_generators_all_cost_the_same(data):
    result = sg.solve(MarketGame(read_matpower(data / "matpower/case1354pegase.m")))
    assert result.success
    assert result.iterations < 40
