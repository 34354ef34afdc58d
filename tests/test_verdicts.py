"""Games on which a careless judge goes wrong, each with its answer worked out on paper."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.networks import RoadNetwork, RoutingGame, read_tntp

METHODS = ["accelerated", "linear", "superlinear"]


def solved(game, *arguments, **keywords):
    result = sg.solve(game, *arguments, **keywords)
    assert result.success, result.message
    assert sg.verify(game, result.x), sg.verify(game, result.x).message
    return result


def solo(cost, size=1, **bounds):
    model = sg.Model()
    player = model.player("solo")
    x = player.variable(size, **bounds)
    player.minimize(cost(x))
    return model, player, x


@pytest.mark.parametrize("penalty", [10, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("origin", [0, 1e6])
def test_an_unused_penalty_hides_nothing(penalty, origin):
    total = sg.LinearConstraint([1, 1, 1], 10 + 3 * origin, 10 + 3 * origin, owner=0)
    game = sg.QuadraticGame([3], np.zeros((3, 3)), [1, 2, penalty], lb=origin, constraints=total)
    assert_allclose(solved(game).x - origin, [10, 0, 0], atol=1e-6)
    refused = sg.verify(game, origin + np.array([0, 10, 0]))
    assert not refused
    assert refused.gains[0] == pytest.approx(10, rel=1e-3)


def test_a_penalty_that_is_needed_is_paid():
    total = sg.LinearConstraint([1, 1, 1], 10, 10)
    game = sg.QuadraticGame(
        [1, 1, 1], np.zeros((3, 3)), [1, 2, 1e9], lb=0, ub=[4, 5, np.inf], constraints=total
    )
    assert_allclose(solved(game).x, [4, 5, 1], atol=1e-6)
    assert not sg.verify(game, [4, 4.999, 1.001], variational=True)


def parallel_links(times):
    links = {"tail": [1] * len(times), "head": [2] * len(times), "free_flow_time": times}
    roads = RoadNetwork(**links, capacity=500, origin=[1], destination=[2], demand=1000)
    return RoutingGame(roads, behavior="wardrop")


def test_a_closed_road_changes_nothing():
    game = parallel_links([10, 12, 1e9])
    result = solved(game)
    assert_allclose(result.x, [*solved(parallel_links([10, 12])).x, 0], atol=1e-4)
    assert game.relative_gap(result) < 1e-8
    assert not sg.verify(game, [500, 500, 0])


def test_a_penalty_hides_no_maximum():
    row = sg.LinearConstraint([1, -1], ub=5, owner=0)
    game = sg.QuadraticGame(
        [2], np.diag([-2, 0]), [0, 1e6], lb=[-1, 0], ub=[1, np.inf], constraints=row
    )
    assert_allclose(np.abs(solved(game).x), [1, 0], atol=1e-6)
    assert not sg.verify(game, [0, 0])


def two_rows(difference, scale=1):
    model = sg.Model()
    first, second = model.player(), model.player()
    x, y = first.variable(), second.variable()
    first.minimize((x - 8 * scale) ** 2)
    second.minimize((y - 8 * scale) ** 2)
    first.subject_to(x + y <= 10 * scale)
    second.subject_to(y + x + difference(x, y) <= 10 * scale)
    return model, (x, y), (first, second)


LOOK_ALIKES = [(lambda x, y: ca.fmax(y - 2, 0) ** 3, 1), (lambda x, y: (x / 1e4) ** 4, 1e4)]


@pytest.mark.parametrize(("difference", "scale"), LOOK_ALIKES)
def test_rows_that_only_look_alike_both_hold(difference, scale):
    model, (x, y), _ = two_rows(difference, scale)
    result = sg.solve(model)
    assert result.success
    assert model.value(result, x + y + difference(x, y)) < 10.000001 * scale


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("difference", "scale"), LOOK_ALIKES)
def test_the_papers_methods_part_rows_that_only_look_alike(method, difference, scale):
    result = sg.solve(two_rows(difference, scale)[0], method=method, max_iter=10)
    assert any("looked alike" in record.note for record in result.history)


def test_true_copies_keep_their_multiplier_beside_look_alikes():
    model, _, _ = two_rows(lambda x, y: ca.fmax(y - 2, 0) ** 3)
    third, fourth = model.player(), model.player()
    u, v = third.variable(), fourth.variable()
    third.minimize((u - 3) ** 2)
    fourth.minimize(5 * (v - 3) ** 2)
    rows = third.subject_to(u**2 + v**2 <= 4), fourth.subject_to(v * v + u * u <= 4)
    result = solved(model)
    assert any("looked alike" in record.note for record in result.history)
    assert model.multiplier(result, rows[0]) == model.multiplier(result, rows[1]) > 0


def doublings(count):
    chain = sg.LinearConstraint(np.eye(count)[1:] - 2 * np.eye(count)[:-1], lb=0, owner=0)
    lb = np.eye(count)[0]
    return sg.QuadraticGame([count], np.zeros((count, count)), 1, lb=lb, constraints=chain)


def test_a_chain_of_doublings_is_solved():
    assert_allclose(solved(doublings(25)).x, 2.0 ** np.arange(25), rtol=1e-6)


def test_a_long_chain_of_doublings_is_not_infeasible():
    """Its rows, weighted by halves, nearly are a Farkas vector."""
    assert sg.solve(doublings(40)).status != "infeasible"


@pytest.mark.parametrize("method", METHODS[:2])
def test_rounding_in_an_empty_row_is_ignored(method):
    def game(limit):
        rows = sg.LinearConstraint([[1, 1], [0, 0]], [1e5, limit], [1e5, limit])
        return sg.QuadraticGame([1, 1], np.eye(2), 0, lb=0, ub=1e20, constraints=rows)

    assert_allclose(solved(game(1e5 * (0.1 + 0.2 - 0.3))).x, 5e4)
    assert sg.solve(game(1e-3), method=method).conflict == ("constraints[0] row 1",)


def test_a_concave_row_is_never_proof_of_infeasibility():
    model, player, x = solo(lambda x: (x - 1) ** 2)
    player.subject_to(x**3 - 3 * x + 3 <= 0)  # least violated at 1, and met below -2.11
    assert sg.solve(model, [1.0]).status != "infeasible"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("cost", "answers"), [(lambda x: -(x**4), (-1, 1)), (lambda x: x**3, (-1,))]
)
def test_flat_directions_are_probed(method, cost, answers):
    model = solo(cost, lb=-1, ub=1)[0]
    result = sg.solve(model, method=method)
    if method == "accelerated":
        assert result.success
        assert np.abs(result.x[0] - answers).min() < 1e-6
    else:  # Algorithm 1 stays on the stationary point at which it starts
        assert result.status == "not_equilibrium"
    assert not sg.verify(model, [0])


def test_one_flat_direction_among_many_is_found():
    model = solo(lambda x: ca.sum1(x[:-1] ** 4) - x[-1] ** 4, 30, lb=-1, ub=1)[0]
    assert not sg.verify(model, np.zeros(30))
    assert sg.verify(solo(lambda x: ca.sum1(x**4), 30, lb=-1, ub=1)[0], np.zeros(30))


def test_a_flat_maximum_is_found_without_a_cost_function():
    class Flat(sg.Game):
        def gradient(self, x, y):
            return -4 * x**3

        def jacobian(self, x, y):
            return np.diag(-12 * x**2)

    assert not sg.verify(Flat([1], lb=-1, ub=1), [0])


def test_bounds_without_a_price_block_only_their_own_side():
    assert sg.verify(solo(lambda x: x[0] * x[1], 2, lb=0, ub=1)[0], [0, 0])
    assert not sg.verify(solo(lambda x: -x[0] * x[1], 2, lb=0, ub=1)[0], [0, 0])
    hidden = solo(lambda x: 9 * x[0] * x[1] - x[2] ** 2, 3, lb=[0, 0, -1], ub=1)[0]
    assert not sg.verify(hidden, [0, 0, 0])


@pytest.mark.parametrize(("bend", "is_minimum"), [(0.9, True), (1.1, False)])
def test_curvature_along_a_nonlinear_equality(bend, is_minimum):
    model, player, x = solo(lambda x: x[1] - bend * x[0] ** 2, 2, lb=-1, ub=1)
    player.subject_to(x[1] == x[0] ** 2)
    assert bool(sg.verify(model, [0, 0])) == is_minimum
    result = sg.solve(model, [0, 0], method="superlinear")
    assert result.status == ("solved" if is_minimum else "not_equilibrium")


def test_a_kink_is_not_affine():
    model = sg.Model()
    a, b = model.player("a"), model.player("b")
    p, q = a.variable(lb=0, ub=10), b.variable(lb=0, ub=10)
    a.maximize(p * (12 - p - q) - ca.fmin(8 * p, 6 + p))
    b.maximize(q * (12 - p - q) - 2 * q)
    found = sg.verify(model, [0, 5])
    assert found.is_local or not found
    assert sg.verify(model, [4, 3])


def contest(values):
    model = sg.Model()
    players = [model.player() for _ in values]
    bids = [player.variable(lb=0) for player in players]
    total = model.aggregate(sum(bids))
    for player, bid, value in zip(players, bids, values, strict=True):
        player.maximize(value * bid / total - bid)
    return model


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_a_player_who_drops_out_is_judged_fairly(unit):
    model = contest(unit * np.array([3, 3, 1]))
    assert sg.verify(model, unit * np.array([0.75, 0.75, 1e-11]))
    assert not sg.verify(model, unit * np.array([0.75, 0.75, 1e-4]))


def test_a_firm_that_is_priced_out():
    assert_allclose(solved(contest([3, 3, 1])).x, [0.75, 0.75, 0], atol=1e-7)
    model = sg.Model()
    firms = [model.player() for _ in range(3)]
    outputs = [firm.variable(lb=0) for firm in firms]
    total = model.aggregate(sum(outputs))
    for firm, output, cost in zip(firms, outputs, (1, 1, 9), strict=True):
        firm.maximize(output * (8 / ca.sqrt(total) - cost))
    assert_allclose(solved(model).x, [18, 18, 0], atol=1e-6)


def test_a_pole_of_the_hessian_is_no_equilibrium():
    model = solo(lambda x: x * ca.log(x), lb=0)[0]
    assert not sg.verify(model, [0])
    assert sg.verify(model, [np.exp(-1)])


def test_a_road_network_that_is_too_narrow(data):
    roads = read_tntp(data / "tntp" / "EMA_net.tntp", data / "tntp" / "EMA_trips.tntp")
    result = sg.solve(RoutingGame(roads, capacity_factor=1.0))
    assert result.status == "infeasible"
    assert result.conflict[0].startswith("the capacity of link")


def test_verify_takes_a_time_limit():
    game = gallery.cournot_markets(50)
    found = sg.verify(game, sg.solve(game).x, time_limit=0)
    assert not found
    assert "time limit" in found.message
    with pytest.raises(ValueError, match="time_limit"):
        sg.verify(game, np.zeros(250), time_limit=-1)


def test_vehicles_far_from_the_origin_keep_just_their_distance():
    model, centre, east = sg.Model(), np.array([5e5, 5e6]), np.array([1, 0])
    first, second = model.player(), model.player()
    p, q = first.variable(2), second.variable(2)
    first.minimize(ca.sumsqr(p - centre - east))
    second.minimize(ca.sumsqr(q - centre + east))
    model.subject_to(ca.sumsqr(p - q) >= 25)
    assert_allclose(sg.solve(model).x - np.tile(centre, 2), [2.5, 0, -2.5, 0], atol=1e-3)
    assert not sg.verify(model, np.append(centre + 4 * east, centre - 4 * east))


def test_a_cap_that_barely_binds_beside_large_outputs():
    cap = sg.LinearConstraint([[1, 1]], ub=2e7 + 4)
    game = sg.QuadraticGame([1, 1], [[2, 1], [1, 2]], [-3e7 - 9] * 2, lb=0, constraints=[cap])
    assert_allclose(sg.solve(game).x - 1e7, 2, atol=0.1)


def test_a_vertex_is_verified_though_it_shows_no_length():
    row = sg.LinearConstraint([[1, -1, 0]], 0, 0)
    game = sg.QuadraticGame([2, 1], np.zeros((3, 3)), [-1, 9, 1], lb=[0, 0, 5], constraints=row)
    assert sg.verify(game, [0, 0, 5])
    for amount in (1e-3, 1e-19):  # the same point, in two units
        assert "violates" in sg.verify(game, [amount, 0, 5]).message
    game = sg.QuadraticGame([2, 1], np.zeros((3, 3)), [-9, 1, 1], lb=[0, 0, 5], constraints=row)
    assert not sg.verify(game, [0, 0, 5])


def test_running_off_does_not_reconcile_two_equations():
    rows = sg.LinearConstraint([[1, -1], [1, -1]], [1, 2], [1, 2], owner=[0, 1])
    game = sg.QuadraticGame([1, 1], np.eye(2), 0, constraints=rows)
    assert not sg.verify(game, [1e9 + 1.5, 1e9], tol=1e-8)
    assert not sg.verify(game, [1e11 + 1.5, 1e11], tol=1e-8)
    assert sg.solve(game).status == "infeasible"


@pytest.mark.parametrize("seed", range(24))
def test_own_equations_that_contradict_each_other_are_never_solved(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    A, weights = rng.normal(size=(n - 1, n)), rng.uniform(0.5, 2, n - 1)
    b = rng.normal(size=n - 1)
    b = np.append(b, weights @ b + 10 ** rng.uniform(-3, 1))
    rows = sg.LinearConstraint(np.vstack([A, weights @ A]), b, b, owner=rng.integers(n, size=n))
    game = sg.QuadraticGame([1] * n, np.eye(n), rng.normal(size=n), constraints=rows)
    assert not sg.solve(game).success


@pytest.mark.parametrize(("level", "gap"), [(1, 1e-2), (1, 3e-3), (1, 1e-3), (1e3, 1), (1e6, 100)])
def test_running_off_together_is_no_equilibrium(level, gap):
    """One wants to lead by a little more than the other will trail."""
    game = sg.QuadraticGame([1, 1], [[1, -1], [-1, 1]], [-level - gap, level], lb=0)
    assert not sg.solve(game).success


def test_a_player_whom_a_full_row_shuts_out_gains_nothing():
    cap = sg.LinearConstraint([[1, 1]], ub=3)
    game = sg.QuadraticGame([1, 1], [[2, 1], [1, 2]], [-9, -8], lb=0, constraints=cap)
    assert sg.verify(game, [3 - 7.27e-11, 7.25e-11])
    assert not sg.verify(game, [3 - 2e-6, 1e-6])
