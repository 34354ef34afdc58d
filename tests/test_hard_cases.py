"""Small inputs of the kinds that break other solvers."""

import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.linalg.libraries import Lapack
from sparsegnep.networks import RoadNetwork, RoutingGame

METHODS = ["accelerated", "linear", "superlinear"]
Q71, X71 = np.array([[1, -0.5, 0], [0.5, 1, 0], [0, 0, 1]]), np.array([6, 2, 5]) / 13
BUDGET = sg.LinearConstraint([1, 1, 1], ub=1)


def example(*constraints, **bounds):
    return sg.QuadraticGame(
        [1, 1, 1], Q71, -1, **{"lb": 0} | bounds, constraints=[BUDGET, *constraints]
    )


def assert_solves_to(game, x, atol=1e-7, **arguments):
    result = sg.solve(game, **arguments)
    assert result.success, result.message
    assert_allclose(result.x, x, atol=atol, rtol=0)
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("linear_solver", ["auto", "krylov"])
@pytest.mark.parametrize(
    ("limits", "answer"), [(None, 0.5), ((None, 2), 0.5), ((None, 0.25), 0.25), ((3, 3), 3)]
)
def test_trivial_shapes(method, linear_solver, limits, answer):
    constraints = [sg.LinearConstraint([1], *limits)] if limits else []
    game = sg.QuadraticGame([1], [[2]], [-1], constraints=constraints)
    assert_solves_to(game, [answer], method=method, linear_solver=linear_solver)


class Quartic(sg.Game):
    """Costs (x_i - 1)² + x_1² x_2², with a Jacobian whose zeros are dropped."""

    def gradient(self, x, y):
        return 2 * (x - 1) + 2 * x * x[::-1] ** 2 * [1, 0.25]

    def jacobian(self, x, y):
        u, v = x
        return sparse.csr_array([[2 + 2 * v**2, 4 * u * v], [u * v, 2 + 0.5 * u**2]])


@pytest.mark.parametrize("elimination", ["reduced", "primal", "augmented"])
def test_patterns_that_change(backend, elimination):
    game, x = Quartic([1, 1]), np.zeros(2)
    for _ in range(30):
        x -= np.linalg.solve(game.jacobian(x, None).toarray(), game.gradient(x, None))
    arguments = {
        "linear_solver": "direct",
        "options": sg.Options(backend=backend, elimination=elimination),
    }
    assert_solves_to(game, x, x0=[0, 0], **arguments)
    # Two links of cost 1 + y⁴ and 2, from zero flow: the first takes 1 of the 3 trips.
    roads = RoadNetwork(
        [1, 1],
        [2, 2],
        free_flow_time=[1, 2],
        capacity=1,
        b=[1, 0],
        origin=[1],
        destination=[2],
        demand=3,
    )
    for method in ("accelerated", "linear"):
        assert_solves_to(
            RoutingGame(roads, behavior="wardrop"), [1, 2], x0=[0, 0], method=method, **arguments
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fixed", [[0], [0, 1], [0, 1, 2]])
def test_fixed_variables(method, fixed):
    is_fixed = np.isin(range(3), fixed)
    game = sg.QuadraticGame(
        [2, 1], 2 * np.eye(3), -2, lb=np.where(is_fixed, 0.25, -5), ub=np.where(is_fixed, 0.25, 5)
    )
    result = assert_solves_to(game, np.where(is_fixed, 0.25, 1), method=method)
    assert_allclose(result.bound_multipliers, 1.5 * is_fixed, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_no_equilibrium(method):
    pennies = [[0, 1], [-1, 0]]
    result = sg.solve(sg.QuadraticGame([1, 1], pennies, 0, lb=1), method=method)
    assert result.status in ("diverged", "stalled")
    assert "try" in result.message.lower()
    assert_solves_to(sg.QuadraticGame([1, 1], pennies, 0, lb=-1, ub=2), [0, 0], method=method)


@pytest.mark.parametrize("Q", [[[1, -1], [-1, 1]], [[0, 0], [0, 0]]])
def test_running_off_to_infinity_is_not_solved(Q):
    assert not sg.solve(sg.QuadraticGame([1, 1], Q, -1, lb=0)).success
    assert not sg.solve(sg.QuadraticGame([1, 1], Q, -1), [1e16, 1e16]).success


def test_an_ever_flatter_gain_is_not_solved():
    model = sg.Model()
    player = model.player()
    player.maximize(ca.log(player.variable(lb=1)))
    assert sg.solve(model).status == "diverged"


@pytest.mark.parametrize("limit", [999999, 1e8, 1e20, np.inf])
def test_loose_limits(limit):
    assert_solves_to(example(ub=limit), X71)
    assert_solves_to(example(sg.LinearConstraint([1, 2, 0], -limit, limit)), X71)
    total = sg.LinearConstraint([[1, 1], [1, -1]], [1, -limit], [1, limit])
    assert_solves_to(
        sg.QuadraticGame([1, 1], np.zeros((2, 2)), [-1, -2], lb=0, ub=limit, constraints=[total]),
        [0, 1],
    )
    roads = gallery.road_network(4, zones=4)
    free, limited = RoutingGame(roads), RoutingGame(roads, link_limits=limit)
    assert_solves_to(limited, sg.solve(free).x, atol=1e-3)


@pytest.mark.parametrize(
    ("money", "unit"), [(1e6, 1), (1e-6, 1), (1, 100), (60, 0.01), (1e-6, 1e4)]
)
def test_units(money, unit):
    base = gallery.cournot_markets(20)
    plain = sg.solve(base)
    rows = [
        sg.LinearConstraint(c.A, ub=unit * c.ub, owner=None if i else np.arange(20))
        for i, c in enumerate(base.constraints)
    ]
    game = sg.QuadraticGame(
        base.sizes,
        money * base.Q / unit**2,
        money * base.c / unit,
        lb=0,
        constraints=rows,
        aggregate=(money * base.U / unit**2, base.B),
    )
    assert (
        abs(assert_solves_to(game, unit * plain.x, atol=1e-6 * unit).iterations - plain.iterations)
        <= 3
    )
    roads = gallery.road_network(5, zones=5)
    other = replace(
        roads,
        free_flow_time=money * roads.free_flow_time,
        capacity=unit * roads.capacity,
        demand=unit * roads.demand,
    )
    plain = sg.solve(RoutingGame(roads))
    assert (
        abs(
            assert_solves_to(RoutingGame(other), unit * plain.x, atol=1e-3 * unit).iterations
            - plain.iterations
        )
        <= 3
    )


def test_a_small_player_is_solved_too():
    game = sg.QuadraticGame(
        [2, 2], np.diag([1e9, 1e9, 1e-7, 1e-7]), [-1e12, 1e9, -1e-10, 1e-9], lb=0
    )
    assert_allclose(sg.solve(game).x, [1e3, 0, 1e-3, 0], rtol=1e-6, atol=1e-8)


def untidy_forms():
    doubled = (2 * Q71).astype(int)
    rows, columns = np.nonzero(np.ones((3, 3)))
    halves = np.tile(doubled[rows, columns] / 2, 2)
    yield sparse.coo_array((halves, (np.tile(rows, 2), np.tile(columns, 2))))
    yield sparse.csc_matrix((doubled.T[:, ::-1].ravel(), np.tile([2, 1, 0], 3), [0, 3, 6, 9]))
    wide = sparse.csr_array(doubled)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    yield from (
        wide,
        doubled,
        doubled.tolist(),
        sparse.lil_array(doubled),
        sparse.dia_array(doubled),
    )


@pytest.mark.parametrize("Q", list(untidy_forms()))
def test_untidy_matrices(Q):
    tidy = sg.solve(sg.QuadraticGame([1, 1, 1], 2 * Q71, -2, lb=0, constraints=[BUDGET]))
    assert np.array_equal(
        sg.solve(sg.QuadraticGame([1, 1, 1], Q, [-2, -2, -2], lb=0, constraints=[BUDGET])).x, tidy.x
    )


def test_empty_rows():
    assert_solves_to(
        example(sg.LinearConstraint([0, 0, 0], 0, 0), sg.LinearConstraint([0, 0, 0], ub=0)), X71
    )
    result = sg.solve(example(sg.LinearConstraint(np.zeros((2, 3)), [0, 1], [0, 1])))
    assert (result.status, result.conflict) == ("infeasible", ("constraints[1] row 1",))
    assert "constraints[1] row 1" in result.message


def flow_game(arrivals, repeat=0):
    """Two islands, each of two nodes and two parallel links, with all balances kept."""
    balance = np.kron(np.eye(2), [[-1, -1], [1, 1]])
    rows = [*range(4), *[0] * repeat]
    balances = sg.LinearConstraint(
        balance[rows], np.array(arrivals)[rows], np.array(arrivals)[rows], owner=0
    )
    return sg.QuadraticGame([4], np.diag([1, 3, 1, 1]), 0, lb=0, constraints=[balances])


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
def test_redundant_equalities(linear_solver):
    for repeat in (0, 1):
        assert_solves_to(
            flow_game([-4, 4, -2, 2], repeat), [3, 1, 1, 1], linear_solver=linear_solver
        )
    result = sg.solve(flow_game([-4, 4, -2, 3]), linear_solver=linear_solver)
    assert result.status == "infeasible"
    assert sorted(result.conflict) == ["constraints[0] row 2", "constraints[0] row 3"]


def cut(limits, destination="t"):
    roads = RoadNetwork(
        ["s", "s", "u"],
        ["t", "u", "t"],
        free_flow_time=1,
        capacity=5,
        origin=["s"],
        destination=[destination],
        demand=10,
    )
    return RoutingGame(roads, link_limits=limits)


@pytest.mark.parametrize("method", METHODS)
def test_infeasible(method):
    result = sg.solve(cut([4, 5, 50]), method=method)
    assert result.status == "infeasible"
    assert sorted(result.conflict[:2]) == [
        "the capacity of link s -> t",
        "the capacity of link s -> u",
    ]
    assert "u -> t" not in result.message
    result = sg.solve(cut(None, "nowhere"), method=method)
    assert (result.status, result.conflict) == ("infeasible", ("the trip from s to nowhere",))


def test_infeasible_nonlinear_constraints():
    model = sg.Model()
    player = model.player("solo")
    x = player.variable(2)
    player.minimize(x[0])
    player.subject_to(x[0] ** 2 + x[1] ** 2 <= 1, name="disc")
    player.subject_to(x[0] + x[1] >= 2, name="line")
    result = sg.solve(model)
    assert (result.status, sorted(result.conflict)) == ("infeasible", ["disc", "line"])


def test_no_interior():
    assert_solves_to(cut([4, 6, 50]), [4, 6, 6], atol=1e-6)
    assert_solves_to(example(sg.LinearConstraint([1, 1, 1], lb=1)), X71)


@pytest.mark.parametrize("x0", [[0, 0, 0], [-5, 70, -1e3], [1e8, 1e8, 1e8], X71])
def test_starts(x0):
    first, second = (assert_solves_to(example(), X71, x0=x0) for _ in range(2))
    assert np.array_equal(first.z, second.z)


def test_warm_starts():
    roads = gallery.road_network(8, zones=10)
    earlier, changed = sg.solve(RoutingGame(roads)), RoutingGame(roads.with_demand_scale(1.01))
    cold = sg.solve(changed)
    assert assert_solves_to(changed, cold.x, atol=1e-2, x0=earlier).iterations < cold.iterations
    assert assert_solves_to(changed, cold.x, atol=1e-2, x0=cold).iterations <= 1
    assert_solves_to(example(ub=9), X71, x0=sg.solve(example()))


def test_the_callers_data_stay_unchanged():
    Q = sparse.csr_array((Q71[:, ::-1].ravel(), np.tile([2, 1, 0], 3), [0, 3, 6, 9]))
    arrays = [Q.data, Q.indices, Q.indptr, c := -np.ones(3), lb := np.zeros(3), x0 := np.ones(3)]
    for array in arrays:
        array.flags.writeable = False
    before = [array.tobytes() for array in arrays]
    assert_solves_to(
        sg.QuadraticGame(
            [1, 1, 1], Q, c, lb=lb, constraints=[BUDGET, sg.LinearConstraint(Q, ub=9)]
        ),
        X71,
        x0=x0,
    )
    assert [array.tobytes() for array in (Q.data, Q.indices, Q.indptr, c, lb, x0)] == before


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: sg.solve(example(), tolerance=1), "tolerance"),
        (lambda: sg.Options(sigma=0.1), "sigma"),
        (lambda: sg.solve(example(), method="fast"), "method"),
        (lambda: sg.solve(example(), tol=float("nan")), "tol"),
        (lambda: sg.solve(example(), options={}), "options"),
        (lambda: sg.solve(example(), callback=3), "callback"),
        (lambda: sg.solve(example(), [1, 2]), "x0"),
        (lambda: sg.solve(example(), weights=[1, 0, 1]), "weights"),
        (lambda: sg.solve("game"), "game"),
        (lambda: sg.QuadraticGame([1, 1], Q71, 0), "sizes"),
        (lambda: sg.QuadraticGame([3, 0], Q71, 0), "sizes"),
        (lambda: sg.QuadraticGame([1.5, 1.5], Q71, 0), "sizes"),
        (lambda: sg.QuadraticGame([3], Q71, [0, np.nan, 0]), r"c\[1\]"),
        (lambda: sg.QuadraticGame([3], Q71 + np.diag([0, 0, np.inf]), 0), r"Q\[2, 2\]"),
        (lambda: sg.QuadraticGame([3], 1j * Q71, 0), "Q"),
        (
            lambda: sg.QuadraticGame([3], Q71, 0, aggregate=(np.ones((3, 2)), np.ones((1, 3)))),
            "aggregate U",
        ),
        (lambda: example(lb=[0, 2, 0], ub=1), r"lb\[1\]"),
        (lambda: example(sg.LinearConstraint([1, 1], ub=1)), r"constraints\[1\]"),
        (lambda: example(sg.LinearConstraint([1, 1, 1], ub=1, owner=3)), "owner"),
        (lambda: sg.LinearConstraint([1, 1, 1], ub=1, owner=-1), "owner"),
        (lambda: example("x <= 1"), r"constraints\[1\]"),
    ],
)
def test_input_is_never_ignored(mistake, named):
    with pytest.raises((ValueError, TypeError), match=named):
        mistake()


@pytest.mark.parametrize("method", METHODS)
def test_a_maximum_is_not_called_solved(method):
    game = sg.QuadraticGame([1], [[-2]], 0, lb=-1, ub=1)
    result = sg.solve(game, [0], method=method)
    assert result.status == ("solved" if method == "accelerated" else "not_equilibrium")
    assert abs(result.x[0]) == pytest.approx(float(result.success), abs=1e-7)
    assert not sg.verify(game, [0])


def test_negative_curvature_counts_only_in_free_directions():
    saddle = np.diag([2.0, -2.0])
    assert_solves_to(
        sg.QuadraticGame([2], saddle, 0, constraints=[sg.LinearConstraint([0, 1], 0, 0)]), [0, 0]
    )
    assert not sg.solve(sg.QuadraticGame([2], saddle, 0)).success
    through_total = sg.QuadraticGame(
        [2], np.eye(2), 0, aggregate=(-np.ones((2, 1)), np.ones((1, 2)))
    )
    assert not sg.solve(through_total).success


@pytest.mark.parametrize("place", [(sg.QuadraticGame, "gradient"), (Lapack, "factor")])
def test_ctrl_c(monkeypatch, place):
    steps, original, handler = [], getattr(*place), signal.getsignal(signal.SIGINT)
    sent = []

    def interrupted(*arguments):
        if len(steps) == 2 and not sent:
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(*place, interrupted)
    result = sg.solve(example(), callback=steps.append)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert_allclose(result.z, steps[1].z + steps[1].length * steps[1].direction)
    assert signal.getsignal(signal.SIGINT) is handler


def test_limits_and_callbacks_stop_the_solve(capsys):
    assert sg.solve(example(), time_limit=0).status == "time_limit"
    assert sg.solve(example(), callback=lambda step: step.iteration == 2).iterations == 2
    assert not capsys.readouterr().out
    result = sg.solve(example(), max_iter=3, verbose=True)
    assert (result.status, result.iterations) == ("iteration_limit", 3)
    assert len(capsys.readouterr().out.splitlines()) == 6


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_processes(start):
    games = [
        example(),
        gallery.classic_game("oligopoly"),
        RoutingGame(gallery.road_network(4, zones=3)),
    ]
    options, before = sg.Options(threads=2), pickle.dumps(games)
    local = [sg.solve(game, options=options) for game in games]
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        for game, result in zip(games + pickle.loads(before), local * 2, strict=True):
            assert np.array_equal(pool.submit(sg.solve, game, options=options).result().z, result.z)


def test_no_global_randomness():
    game, iterates = gallery.lattice_game((30, 30)), []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        iterates.append(sg.solve(game, linear_solver="krylov").z)
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    assert np.array_equal(*iterates)


def test_too_large():
    game, small = gallery.lattice_game((80, 80)), sg.Options(memory_limit=1e6)
    result = sg.solve(game, linear_solver="direct", options=small)
    assert result.status == "out_of_memory"
    assert "GB" in result.message
    result = sg.solve(game, options=small)
    assert result.success
    assert result.linear_solver.startswith("krylov")


def test_a_game_in_which_nothing_can_move():
    """Nobody has anything at stake, so a slack row's leftover multiplier must not count."""
    totals = np.ones((5, 1)), np.ones((1, 5))
    cap = sg.LinearConstraint(totals[1], ub=20)
    game = sg.QuadraticGame([1] * 5, np.eye(5), -10, lb=1, ub=1, constraints=cap, aggregate=totals)
    result = sg.solve(game, np.full(5, 0.5))
    assert result.success
    assert np.allclose(result.x, 1)


@pytest.mark.parametrize("count", [60, 600, 5000])
def test_a_weak_coupling_does_not_carry_the_start_away(count):
    model, own = sg.Model(), np.arange(count)
    firms = model.players(count)
    x = firms.variable(lb=0)
    each = firms.sum(x, at=own)
    share = firms.take(each / model.aggregate(ca.sum1(each + 1)), own)
    firms.minimize(x**2 - x * (1 - share))
    result = sg.solve(model)
    assert result.success
    assert result.iterations <= 12
    total = np.sum(result.x + 1)
    marginal_cost = 2 * result.x - 1 + 2 * result.x / total - (result.x / total) ** 2
    assert np.abs(marginal_cost).max() < 1e-7
