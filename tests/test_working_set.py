"""Solves on a working set, against the whole game's solve and its KKT system."""

import itertools
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from flow_games import as_quadratic, random_flow_parts
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import sparsegnep as sg
from sparsegnep import analysis, gallery
from sparsegnep.certify import groups
from sparsegnep.certify.optimality import assess
from sparsegnep.flows import first_flows, recognition
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.networks import RoadNetwork, RoutingGame
from sparsegnep.problem.layout import unpack
from sparsegnep.solver import accelerated

WHOLE = sg.Options(working_set=False)
ROADS = gallery.road_network(8, zones=12)
pytestmark = pytest.mark.usefixtures("small_games_too")


def solved(game, *arguments, **keywords):
    result = sg.solve(game, *arguments, **keywords)
    assert result.success, result.message
    return result


def working_sets(result):
    """The iterations that began a later round, and its number of variables."""
    return {
        iteration: int(record.note.split()[3].replace(",", ""))
        for iteration, record in enumerate(result.history)
        if record.note.startswith("working set of")
    }


def was_narrowed(result):
    return "working set" in result.seconds and all(r.kind != "restart" for r in result.history)


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
@pytest.mark.parametrize(
    "arguments", [{}, {"behavior": "wardrop"}, {"behavior": "wardrop", "fleets": [0.3, 0.2]}]
)
def test_roads_agree_with_the_whole_game(arguments, linear_solver):
    game = RoutingGame(ROADS, **arguments)
    result, whole = (
        solved(game, linear_solver=linear_solver),
        solved(game, tol=1e-10, options=WHOLE),
    )
    assert was_narrowed(result)
    assert not was_narrowed(whole)
    assert result.linear_solver.startswith(linear_solver)
    assert min(working_sets(result).values()) < 0.2 * len(result.x)
    assert_allclose(game.link_flows(result), game.link_flows(whole), atol=1e-2)
    assert game.player_gaps(result).max() < 1e-8


@pytest.mark.parametrize(
    "arguments", [{}, {"behavior": "wardrop"}, {"behavior": "wardrop", "fleets": [0.3, 0.2]}]
)
def test_shifts_alone_reach_the_whole_games_answer(arguments):
    game = RoutingGame(ROADS, **arguments)
    result, whole = solved(game), solved(game, tol=1e-10, options=WHOLE)
    assert {record.kind for record in result.history[1:]} == {"shift"}
    assert_allclose(game.link_flows(result), game.link_flows(whole), atol=1e-2)
    assert game.player_gaps(result).max() < 1e-8


@pytest.mark.parametrize("seed", range(25))
def test_any_way_of_writing_flows(seed, shifts_or_rounds):
    parts = random_flow_parts(seed)
    game, weights = sg.QuadraticGame(**parts), None if seed % 3 else [1, 2, 0.5, 3]
    result = solved(game, weights=weights)
    assert was_narrowed(result)
    # The conditions of an equilibrium, from the user's matrices alone.
    (rows,), (U, B), x = parts["constraints"], parts["aggregate"], result.x
    force = parts["Q"] @ x + U @ (B @ x) + parts["c"] + rows.A.T @ result.multipliers[0]
    assert_allclose(rows.A @ x, rows.lb, atol=1e-8)
    assert_allclose(force, -result.bound_multipliers, atol=1e-9)
    assert x.min() >= 0
    assert x[game.ub == 0].max(initial=0) < 1e-20
    assert force[game.ub > 0].min() > -1e-9
    assert np.abs(force * x).max() < 1e-7


def other_rows(parts, A=None, demand=None):
    (rows,) = parts["constraints"]
    demand = rows.lb if demand is None else demand
    return {"constraints": sg.LinearConstraint(rows.A if A is None else A, demand, demand)}


@pytest.mark.parametrize(
    "change",
    [
        lambda parts: {"lb": -0.1, "ub": None},
        lambda parts: {
            "constraints": [*parts["constraints"], sg.LinearConstraint(np.ones(160), ub=9, owner=0)]
        },
        lambda parts: other_rows(parts, A=2 * parts["constraints"][0].A),
        lambda parts: other_rows(parts, demand=parts["constraints"][0].A @ np.arange(160.0)),
    ],
    ids=["lower bounds", "an own row on the others", "other entries", "many sources"],
)
def test_other_games_stay_whole(change):
    parts = random_flow_parts(0)
    assert recognition.find_flows(CompiledGame(sg.QuadraticGame(**parts)).problem)
    assert not recognition.find_flows(
        CompiledGame(sg.QuadraticGame(**parts | change(parts))).problem
    )


def test_negative_costs_are_left_to_the_whole_game():
    parts = random_flow_parts(1) | {"ub": None}
    game = sg.QuadraticGame(**parts | {"c": parts["c"] - 2})
    assert_array_equal(solved(game).x, solved(game, options=WHOLE).x)


@pytest.mark.parametrize("arcs_beyond", [0, 1])
def test_a_cost_that_turns_negative_before_the_last_arc_brings_back_the_whole_game(
    shifts_or_rounds, arcs_beyond
):
    """The second player is paid for its third link, once the first leaves its own first."""
    n = 5 + arcs_beyond
    Q, q = np.eye(n), [20, 20.2, 20, 21, 8, 1][:n]
    Q[4, 1] = -30
    A = np.array([[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 1, -1], [0, 0, 0, 0, 0, 1]])[: n - 3, :n]
    demand = [1, 0, 1] if arcs_beyond else [1, 1]
    rows = sg.LinearConstraint(A, demand, demand, owner=[0, 1, 1][: n - 3])
    result = solved(sg.QuadraticGame([2, n - 2], Q, q, lb=0, constraints=rows))
    assert [record.kind for record in result.history].count("restart") == arcs_beyond
    assert_allclose(result.x[:5], [0.6, 0.4, 0, 0, 1], atol=1e-6)


def test_an_unreachable_destination_is_named():
    roads = replace(ROADS, no_through=ROADS.nodes)
    result = sg.solve(RoutingGame(roads))
    assert result.status == "infeasible"
    assert "the trip from" in result.message


def test_heavy_congestion(shifts_or_rounds):
    game = RoutingGame(replace(ROADS.with_demand_scale(5), power=8))
    result = solved(game)
    assert was_narrowed(result)
    assert game.player_gaps(result).max() < 1e-8


def test_a_subclass_keeps_its_own_costs_and_sees_only_positive_flows(shifts_or_rounds):
    class Tolled(RoutingGame):
        def gradient(self, x, y):
            assert x.min() > 0
            return super().gradient(x, y) + 0.5

    result = solved(Tolled(ROADS))
    assert was_narrowed(result)
    expected = solved(RoutingGame(replace(ROADS, fixed_cost=ROADS.fixed_cost + 0.5)))
    assert_allclose(result.x, expected.x, atol=1e-2)


def test_matrices_and_formulas_take_the_same_path(monkeypatch, rounds_alone):
    monkeypatch.setattr(first_flows, "STAGES", 1)  # as for costs that come only as a whole
    game = RoutingGame(replace(gallery.road_network(4, zones=5), power=1).with_demand_scale(3))
    twin, model = as_quadratic(game), sg.Model()
    players = [model.player(f"origin {origin}") for origin in game.origins]
    flows = [player.variable(size, lb=0) for player, size in zip(players, game.sizes, strict=True)]
    parts = np.split(np.arange(len(game.lb)), np.cumsum(game.sizes)[:-1])
    B, U, (rows,) = twin.B.toarray(), twin.U.toarray(), game.constraints
    total = model.aggregate(sum(B[:, own] @ x for own, x in zip(parts, flows, strict=True)))
    for player, own, x in zip(players, parts, flows, strict=True):
        player.minimize(x.T @ (twin.c[own] + U[own] @ total))
        A = rows.A[:, own].toarray()
        player.subject_to(A[A.any(axis=1)] @ x == rows.lb[A.any(axis=1)])
    expected = solved(game)
    for result in (solved(twin), solved(model)):
        assert working_sets(result) == working_sets(expected) != {}
        assert_allclose(result.x, expected.x, atol=1e-4)


def test_callbacks_and_early_stops_see_the_whole_game(shifts_or_rounds):
    game, steps = RoutingGame(ROADS), []
    result, system = solved(game, callback=steps.append), sg.KKTSystem(game)
    for step, following in zip(steps, [*steps[1:], result], strict=True):
        assert_array_equal(step.x, step.z[: len(result.x)])
        assert_allclose(step.z + step.length * step.direction, following.z, atol=1e-9)
    stopped = sg.solve(game, max_iter=3)
    assert stopped.status == "iteration_limit"
    assert_array_equal(stopped.z, steps[3].z)
    assert stopped.residuals.complementarity > 1e-6
    for reached in (stopped, result):
        size = np.linalg.norm(system.residual(reached.z))
        assert reached.history[-1].residual == pytest.approx(size, rel=1e-3)


@pytest.mark.parametrize("linear_solver", ["auto", "krylov"])
def test_a_checkpoint_resumes_from_any_iteration(tmp_path, linear_solver):
    game = RoutingGame(ROADS, behavior="wardrop")
    straight = solved(game, linear_solver=linear_solver)
    for _ in range(straight.iterations):
        moves = iter([False, True])
        resumed = sg.solve(
            game,
            linear_solver=linear_solver,
            checkpoint=tmp_path / "state.npz",
            callback=lambda step, moves=moves: next(moves),
        )
    assert resumed.success
    assert_array_equal(resumed.z, straight.z)
    assert_equal(*([asdict(record) for record in run.history] for run in (resumed, straight)))


def test_warm_starts():
    game, busier = RoutingGame(ROADS), RoutingGame(ROADS.with_demand_scale(1.01))
    result, cold = solved(game), solved(busier)
    assert solved(game, result).iterations == 0
    warm = solved(busier, result)
    assert was_narrowed(warm)
    assert warm.iterations <= cold.iterations
    assert_allclose(warm.x, cold.x, atol=1e-2)
    for guess in (np.zeros(len(cold.x)), np.ones(len(cold.x))):
        assert_allclose(solved(busier, guess).x, cold.x, atol=1e-2)
    assert_allclose(solved(busier, result, options=WHOLE).x, cold.x, atol=1e-2)


def test_earlier_flows_are_scaled_to_a_new_demand():
    busier = RoutingGame(ROADS.with_demand_scale(1.1))
    flows = recognition.find_flows(CompiledGame(busier).problem)
    guess = solved(RoutingGame(ROADS)).x
    x = first_flows.first_flows(flows, guess, np.zeros(0)).x
    balances = busier.constraints[0]
    assert_allclose(balances.A @ x, balances.ub, atol=1e-9 * balances.ub.max())


def test_an_empty_network_needs_only_its_cheapest_paths():
    game = RoutingGame(ROADS.with_demand_scale(1e-3))
    result = solved(game)
    assert result.iterations == 0
    assert game.player_gaps(result).max() < 1e-12


def test_the_active_set_is_that_of_the_whole_game():
    game = RoutingGame(ROADS)
    active = analysis.active_set(game, solved(game)).active
    assert_array_equal(active, solved(game, tol=1e-11, options=WHOLE).x < 1e-5)


@pytest.mark.parametrize("make", [RoutingGame, lambda roads: as_quadratic(RoutingGame(roads))])
def test_verify_by_cheapest_paths(make, monkeypatch):
    game = make(replace(ROADS, power=1))
    good = solved(game).x
    poor = solved(make(replace(ROADS, power=1, b=0.5 * ROADS.b))).x
    nearly = good + 1e-6 * (poor - good)
    bounded, refused = sg.verify(game, nearly), sg.verify(game, poor)
    assert "exceeds" in bounded.message
    assert not refused
    assert not sg.verify(game, 0.9 * good)
    monkeypatch.setattr(recognition, "FEWEST_VARIABLES", np.inf)
    assert_allclose(refused.gains, sg.verify(game, poor).gains, rtol=1e-3, atol=1e-2)
    assert (bounded.gains >= sg.verify(game, nearly, tol=1e-9).gains - 1e-5).all()


def test_verify_does_not_trust_paths_for_a_concave_player():
    rows = sg.LinearConstraint([[1, 1]], 1, 1, owner=0)
    game = sg.QuadraticGame([2], -np.eye(2), [2, 2], lb=0, constraints=rows)
    assert not sg.verify(game, [0.5, 0.5])
    assert_allclose(np.sort(solved(game, [0.5, 0.5]).x), [0, 1], atol=1e-6)


@pytest.mark.parametrize("arguments", [{}, {"behavior": "wardrop", "capacity_factor": 1.3}])
def test_the_judge_in_groups_is_no_milder_than_on_the_whole(arguments, monkeypatch):
    monkeypatch.setattr(groups, "GROUP_VARIABLES", 500)
    game, rng = RoutingGame(ROADS, **arguments), np.random.default_rng(0)
    problem, result = CompiledGame(game).problem, solved(game)
    x, v = result.x, unpack(problem, result.z)[0].dual[len(result.x) :]
    assert groups.assess_in_groups(problem, x, v).residuals.within(1e-8)
    assert assess(problem, x, v).residuals.within(1e-8)
    refused = 0
    for trial in range(200):
        wrong = [x.copy(), v.copy()]
        values = wrong[trial % 2]
        values[rng.integers(len(values))] += 10 ** rng.uniform(-6, 0) * np.abs(values).max()
        in_groups, whole = groups.assess_in_groups(problem, *wrong), assess(problem, *wrong)
        assert whole.residuals.within(1e-8) or not in_groups.residuals.within(1e-8)
        refused += not whole.residuals.within(1e-8)
    assert refused > 150


def test_z_is_built_only_when_it_is_read():
    result = solved(RoutingGame(ROADS))
    x = result.x
    assert isinstance(vars(result)["z"], tuple)
    copied = pickle.loads(pickle.dumps(result))
    assert_array_equal(result.z[: len(x)], x)
    assert_array_equal(copied.z, result.z)
    assert_array_equal(replace(result, message="").x, x)


def test_a_stalled_round_is_followed_by_another(monkeypatch, rounds_alone):
    calls, step = itertools.count(), accelerated.step
    monkeypatch.setattr(
        accelerated, "step", lambda *given: None if next(calls) == 1 else step(*given)
    )
    game = RoutingGame(ROADS.with_demand_scale(2), behavior="wardrop")
    result = solved(game)
    assert was_narrowed(result)
    assert 2 in working_sets(result)
    assert game.player_gaps(result).max() < 1e-8


@pytest.mark.parametrize("behavior", ["nash", "wardrop"])
@pytest.mark.parametrize("power", [4, 16])
@pytest.mark.parametrize("linear_solver", ["auto", "krylov"])
def test_cycles_that_cost_nothing(behavior, power, linear_solver):
    two_way = np.tile(np.random.default_rng(0).random(len(ROADS.tail) // 2) < 0.25, 2)
    roads = replace(ROADS, free_flow_time=ROADS.free_flow_time * ~two_way, power=power)
    game = RoutingGame(roads.with_demand_scale(2), behavior=behavior)
    result = solved(game, linear_solver=linear_solver)
    assert was_narrowed(result)
    assert game.player_gaps(result).max() < 1e-8
    assert game.link_flows(result).max() < 10 * roads.demand.sum()


@pytest.mark.parametrize("linear_solver", ["auto", "direct"])
@pytest.mark.parametrize("make", [RoutingGame, lambda roads: as_quadratic(RoutingGame(roads))])
def test_an_unused_road_of_many_links_that_cost_nothing(make, linear_solver):
    """It is reached by a dear link. Nothing in its middle tells how large a flow would be."""
    first, count = ROADS.nodes.max() + 1, 40
    chain = np.r_[ROADS.nodes[0], first + np.arange(count - 1), ROADS.nodes[-1]]
    tail = np.r_[ROADS.tail, chain[:-1], chain[2:-1]]
    head = np.r_[ROADS.head, chain[1:], chain[1:-2]]
    added = np.r_[1e3, np.zeros(2 * count - 3)]
    roads = RoadNetwork(
        tail,
        head,
        free_flow_time=np.append(ROADS.free_flow_time, added),
        capacity=np.append(ROADS.capacity, 1 + added),
        b=2,
        power=1,
        origin=ROADS.origin,
        destination=ROADS.destination,
        demand=ROADS.demand,
    )
    assert was_narrowed(solved(make(roads), linear_solver=linear_solver))
