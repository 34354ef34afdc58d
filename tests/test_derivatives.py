"""Derivatives of equilibria, against closed forms and differences."""

import os
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import planted_games
import pytest
from numpy.testing import assert_allclose
from parametric_games import FEATURES, parametric_game
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.analysis import derivative

SEEDS = range(max(int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", "0")) // 25, 1))


def cournot(costs, cap=None):
    """With the price a - total, each firm's output is the price less its cost."""
    model = sg.Model()
    a, firms = model.parameter(10.0, name="a"), model.players(len(costs), "firm")
    cost, q = firms.data(costs, name="cost"), firms.variable(lb=0, name="q")
    total = model.aggregate(firms.sum(q), name="total")
    firms.maximize((a - total - cost) * q)
    if cap is not None:
        model.subject_to(total <= model.parameter(cap, name="cap"), name="quota")
    return model, q, cost


def projection(target, **limits):
    """One player goes as near to a parameter as it may."""
    model = sg.Model()
    p, player = model.parameter(target), model.player()
    x = player.variable(np.size(target), name="x", **limits)
    player.minimize(ca.sumsqr(x - p))
    return model, player, x, p


def test_cournot_has_its_closed_form():
    model, q, cost = cournot([1.0, 2.0, 3.0, 9.0])  # the last firm stays out
    result, active = sg.solve(model), np.array([1.0, 1, 1, 0])
    assert_allclose(model.derivative(result, q, "a"), active[:, None] / 4, atol=1e-8)
    by_costs = np.outer(active, active) / 4 - np.diag(active)
    assert_allclose(model.derivative(result, q, cost), by_costs, atol=1e-8)
    assert_allclose(
        model.derivative(result, "total", ["a", cost]), [[0.75, *-active / 4]], atol=1e-8
    )


def test_a_multiplier_has_its_closed_form():
    model, _, cost = cournot(np.linspace(1, 1.1, 20), cap=5.0)  # λ = a - mean cost - 21/20 cap
    result = sg.solve(model)
    found = model.derivative(result, "quota", ["a", "cap", cost])
    assert_allclose(found, [[1, -21 / 20, *[-1 / 20] * 20]], atol=1e-8)


def test_the_parameters_of_the_result_count_and_the_model_still_pickles():
    model, player, x, p = projection([1.0, 2.0])
    player.subject_to(x[1] <= p[0] ** 2)
    result = sg.solve(model)
    model.set(p, [5.0, 7.0])
    assert_allclose(model.derivative(result, x, p), [[1, 0], [2, 0]], atol=1e-8)
    assert_allclose(model.derivative(result, x[1] * p[1], p[::-1]), [[1, 4]], atol=1e-8)
    assert sg.solve(pickle.loads(pickle.dumps(model))).success


def test_data_that_came_after_the_solve_acts_only_directly():
    model = sg.Model()
    p, members = model.parameter(2.0), model.players(3)
    x = members.variable()
    members.minimize((x - p) ** 2)
    result = sg.solve(model)
    weight = members.data([1.0, 2.0, 3.0])
    total = members.sum(weight * x)
    assert_allclose(model.derivative(result, total, weight), [[2, 2, 2]])
    assert_allclose(model.derivative(result, total, [weight, p]), [[2, 2, 2, 6]])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("features", [FEATURES, *((name, "shared") for name in FEATURES)], ids=str)
def test_random_games_agree_with_central_differences(features, seed):
    case, rng = parametric_game(seed, features), np.random.default_rng(seed)
    result = case.solve()
    for parameter in case.parameters:
        direction = rng.uniform(-1, 1, np.size(case.model.value(result, parameter)))
        expected = case.differences(result, parameter, direction)
        for output, slopes in zip(case.outputs, expected, strict=True):
            found = case.model.derivative(result, output, parameter) @ direction
            assert_allclose(found, slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_adjoint_and_forward_agree(seed):
    case = parametric_game(seed)
    model, result, (p, *others) = case.model, case.solve(), case.parameters
    for output in case.outputs:
        forward = model.derivative(result, output, p[4:])
        assert_allclose(model.derivative(result, output, [p, *others])[:, 4:8], forward, atol=1e-7)


@pytest.mark.filterwarnings("ignore:on the point of")
@pytest.mark.parametrize("seed", range(8 * len(SEEDS)))
@pytest.mark.parametrize("disguise", planted_games.DISGUISES[::2] + planted_games.DISGUISES[5:6])
def test_degenerate_games_have_the_derivative_of_a_small_rise(disguise, seed):
    """Their rows are redundant, and some are active without a multiplier."""
    plain, rng = planted_games.planted(seed), np.random.default_rng(seed)
    case, shift, step = disguise(plain, rng), rng.normal(size=len(plain.x)), 1e-4
    moved = sg.solve(replace(plain, c=plain.c + step * shift).game(), tol=1e-12)
    in_units = shift * case.Q.diagonal() / plain.Q.diagonal() * case.unit
    found = derivative(case.game(), sg.solve(case.game()), gradient=in_units)
    assert_allclose(found[:, 0] / case.unit, (moved.x - plain.x) / step, atol=1e-5)


def test_matrix_games_shift_gradient_limits_and_bounds():
    cap = sg.LinearConstraint([[1, 1, 0]], ub=1)
    floor = sg.LinearConstraint([[0, 0, 1]], lb=2, owner=2)
    Q = [[2, 1, 0], [0, 2, 0], [0, 0, 1]]
    game = sg.QuadraticGame([1, 1, 1], Q, [-4, -4, 0], constraints=[cap, floor], ub=[9, 9, 9])
    result = sg.solve(game)  # x = (1/3, 2/3, 2)
    assert_allclose(derivative(game, result, limits={cap: 1})[:, 0], [1 / 3, 2 / 3, 0], atol=1e-8)
    assert_allclose(derivative(game, result, cap, limits={0: 1}), [[-4 / 3]])
    assert_allclose(derivative(game, result, floor, limits={1: [[1, 2]]}), [[1, 2]])
    by_costs = derivative(game, result, [1, 0, 0], gradient=sparse.eye_array(3))
    assert_allclose(by_costs, [[-1 / 3, 1 / 3, 0]], atol=1e-8)
    boxed = sg.QuadraticGame([1, 1, 1], Q, [-4, -4, 0], lb=[0, 0, 1], ub=[9, 1, 9])
    found = derivative(boxed, sg.solve(boxed), lb=[0, 0, 3], ub=[0, 1, 0])
    assert_allclose(found[:, 0], [-0.5, 1, 3])


@pytest.mark.parametrize("method", ["accelerated", "superlinear"])
@pytest.mark.parametrize(("limits", "slope"), [({"lb": 1}, 1), ({"ub": 1}, 0)])
def test_a_kink_is_named_and_gives_the_slope_of_a_rise(limits, slope, method):
    model, _, x, p = projection(1.0, **limits)
    with pytest.warns(RuntimeWarning, match=r"bound of player 0\.x.*one-sided.*rise"):
        found = model.derivative(sg.solve(model, method=method), x, p)
    assert_allclose(found, [[slope]], atol=1e-7)


def test_a_kink_that_the_expression_does_not_feel_is_no_kink():
    model, _, x, p = projection([0.0, 1.0], lb=0)
    assert_allclose(model.derivative(sg.solve(model), x[1], p), [[0, 1]], atol=1e-8)


def test_a_cap_that_just_binds_is_named():
    model, *_ = cournot([1.0, 1.0], cap=6.0)
    with pytest.warns(RuntimeWarning, match="quota"):
        found = model.derivative(sg.solve(model), "total", ["a", "cap", "firm.cost"])
    assert_allclose(found, [[0, 0, -1 / 3, -1 / 3]], atol=1e-7)


def test_many_kinks_give_the_piece_on_which_all_entries_rise():
    model, _, x, p = projection(np.zeros(600), lb=0)
    with pytest.warns(RuntimeWarning, match="597 more.*together"):
        assert_allclose(model.derivative(sg.solve(model), ca.sum1(x), p), 1, atol=1e-7)


def test_constraints_that_bind_together_part():
    model, player, x, _ = projection(5.0, ub=1)
    cap = model.parameter(1.0)
    first = player.subject_to(x <= cap, name="cap")
    player.subject_to(2 * x <= 2 + 4 * (cap - 1))
    result = sg.solve(model)
    with pytest.warns(RuntimeWarning, match="one-sided"):
        assert_allclose(model.derivative(result, x, cap), [[0]], atol=1e-7)
    with pytest.raises(ValueError, match=r"the multiplier has no derivative.*not unique"):
        model.derivative(result, first, cap)


def test_at_the_edge_of_feasibility_only_one_side_exists():
    model, player, x, _ = projection(5.0, ub=1)
    least = model.parameter(1.0)
    player.subject_to(x + 0 * least >= least)
    model.subject_to(x == least)
    with pytest.warns(RuntimeWarning, match="fall"):
        assert_allclose(model.derivative(sg.solve(model), x, least), [[1]], atol=1e-7)
    model.subject_to(x == 1, name="pin")
    with pytest.raises(ValueError, match="no equilibrium nearby"):
        model.derivative(sg.solve(model), x, least)


@pytest.mark.parametrize(("target", "slope"), [(1.0, 1), (-1.0, 0)])
def test_a_capacity_of_zero_opens(target, slope):
    model = sg.Model()
    capacity, player = model.parameter(0.0), model.player()
    x = player.variable(lb=0, ub=capacity)
    player.minimize((x - target) ** 2)
    with pytest.warns(RuntimeWarning, match="coincide"):
        assert_allclose(model.derivative(sg.solve(model), x, capacity), [[slope]], atol=1e-8)


def test_totals_have_a_derivative_where_flows_have_none():
    """Under Wardrop, 1 + toll + y₁ = 2 + 2 y₂."""
    model = sg.Model()
    toll, drivers = model.parameter(0.0), model.players(3, price_taker=True)
    demand, x = drivers.data([1.0, 2.0, 3.0]), drivers.variable(2, lb=0)
    y = model.aggregate(drivers.sum(x))
    drivers.minimize(x[0] * (1 + toll + y[0]) + x[1] * (2 + 2 * y[1]))
    drivers.subject_to(ca.sum1(x) == demand)
    result = sg.solve(model)
    assert_allclose(model.derivative(result, y, toll), [[-1 / 3], [1 / 3]])
    assert_allclose(model.derivative(result, y, demand), [[2 / 3] * 3, [1 / 3] * 3])
    assert_allclose(model.derivative(result, ca.sum1(x), demand), np.eye(3), atol=1e-7)
    with pytest.raises(ValueError, match=r"entry 0 of the expression.*not unique"):
        model.derivative(result, x, toll)


def test_copies_of_a_constraint_move_as_one_or_are_refused():
    model = sg.Model()
    cap, extra = model.parameter(1.0), model.parameter(0.0)
    players = [model.player(name) for name in "ab"]
    x = [player.variable() for player in players]
    for k, player in enumerate(players):
        player.minimize((x[k] - 2) ** 2)
        copy = player.subject_to(x[0] + x[1] <= cap + k * extra)
    result = sg.solve(model)
    assert_allclose(model.derivative(result, x, cap), [[0.5], [0.5]])
    assert_allclose(model.derivative(result, copy, cap), [[-1]])
    with pytest.raises(ValueError, match="parts them"):
        model.derivative(result, x, extra)
    with pytest.raises(ValueError, match="not unique"):
        model.derivative(sg.solve(model, options=sg.Options(merge_copies=False)), x, cap)


@pytest.mark.filterwarnings("ignore:on the point of")
@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.rate_allocation(6000),
        lambda: gallery.cournot_markets(2000),
        lambda: gallery.lattice_game((70, 70)),
    ],
)
def test_large_games_agree_forward_and_adjoint(make):
    game, rng = make(), np.random.default_rng(0)
    result, (of, shift) = sg.solve(game, tol=1e-10), rng.uniform(0, 1, (2, len(game.lb)))
    forward = derivative(game, result, of, gradient=shift)
    adjoint = derivative(game, result, of, gradient=sparse.eye_array(len(of))) @ shift
    assert_allclose(forward[0], adjoint, rtol=1e-5)


def test_bad_questions_are_refused_by_name():
    model, _, x, p = projection([1.0, 2.0], lb=0)
    result = sg.solve(model)
    for arguments, message in [
        ((sg.solve(model, max_iter=1), x, p), "must be solved"),
        ((result, x, x), "parameter must be"),
        ((result, x, 2 * p), "parameter must be"),
        ((result, x, []), "must have an entry"),
        ((result, x, "tax"), "no parameter named 'tax'"),
        ((result, ca.SX.sym("stray"), p), "stray"),
        ((result, ca.sqrt(p[0] - 1), p), "NaN or inf"),
        ((sg.solve(gallery.example_7_1()), x, p), "players differ|constraints differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.derivative(*arguments)
    game = sg.QuadraticGame([2], np.eye(2), [1, 1])
    for arguments, message in [
        ({}, "give gradient"),
        ({"gradient": [1, 2, 3]}, "gradient must have shape"),
        ({"gradient": np.eye(2), "lb": [1, 1]}, "one number of columns"),
        ({"limits": {0: 1}}, "each key of limits"),
        ({"limits": [1]}, "must be a dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            derivative(game, sg.solve(game), **arguments)
    with pytest.raises(ValueError, match=r"Model\.derivative"):
        derivative(model, result, gradient=1)


def follower(target, value):
    model = sg.Model()
    a, player = model.parameter(value), model.player()
    x = player.variable()
    player.minimize((x - target(a)) ** 2)
    return model, player, x, a


@pytest.mark.parametrize("target", [ca.fabs, lambda a: ca.fmax(a + 1, 1)])
def test_a_kink_in_the_parameter_is_one_sided(target):
    model, _, x, a = follower(target, 0.0)
    with pytest.warns(RuntimeWarning, match="a formula has a kink"):
        assert model.derivative(sg.solve(model), x, a).item() == pytest.approx(1)


def test_a_slope_that_changes_sign_smoothly_is_no_kink():
    model, _, x, a = follower(lambda a: 1 + a**2, 0.0)
    assert model.derivative(sg.solve(model), x, a).item() == 0


def test_a_stale_result_and_a_comparison_are_refused():
    model, player, x, a = follower(lambda a: a, 1.0)
    result = sg.solve(model)
    with pytest.raises(ValueError, match="what subject_to returned"):
        model.derivative(result, x <= 1, a)
    player.minimize((x - 3 * a) ** 2)
    with pytest.raises(ValueError, match="solve it again"):
        model.derivative(result, x, a)
