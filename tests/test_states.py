"""A state is the same game as its solution written out."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep import analysis


def pushing(as_state=True, **bounds):
    model = sg.Model()
    first, second = model.player("first"), model.player("second")
    u, v = first.variable(), second.variable()
    if as_state:
        s = model.state(name="level", **bounds)
        model.define(s, s == u + v)
    else:
        s = first.variable()
        model.subject_to(s == u + v)
    first.minimize((s - 1) ** 2 + u**2)
    second.minimize((s - 3) ** 2 + v**2)
    return model


def test_each_player_sees_its_effect_on_a_state():
    result = sg.solve(pushing())
    assert result.success
    assert_allclose(result.x, [-1 / 3, 5 / 3, 4 / 3], atol=1e-7)
    assert_allclose(result.costs, [2 / 9, 50 / 9], atol=1e-7)
    assert [len(strategy) for strategy in result.strategies] == [1, 1]


def test_a_shared_equality_is_another_game():
    u, s, v = sg.solve(pushing(as_state=False)).x
    assert_allclose([u, v, s], [1 / 3, 1 / 3, 2 / 3], atol=1e-7)
    verdict = sg.verify(pushing(), [u, v, s])
    assert not verdict
    assert_allclose(verdict.gains, [0, 2], atol=1e-6)


def test_verify_finds_the_gains_at_a_perturbed_point():
    exact = np.array([-1 / 3, 5 / 3, 4 / 3])
    assert sg.verify(pushing(), exact)
    verdict = sg.verify(pushing(), exact + np.array([0.1, 0, 0.1]))
    assert not verdict
    assert_allclose(verdict.gains, [0.02, 0.005], atol=1e-7)


def test_verify_names_a_violated_equation():
    verdict = sg.verify(pushing(), [-1 / 3, 5 / 3, 1])
    assert not verdict
    assert "equation of level" in verdict.message


def test_a_bound_on_a_state_is_shared():
    result = sg.solve(pushing(ub=1))
    assert_allclose(result.x, [-0.5, 1.5, 1], atol=1e-7)
    assert_allclose(result.bound_multipliers, [0, 0, 1], atol=1e-6)


SIZE = 3


def random_game(seed, as_state, curved=False, features=""):
    """The model, its state and its constraints. The state solves A g(s) = push."""
    rng, model, has = np.random.default_rng(seed), sg.Model(), features.split(", ").__contains__
    parties = [model.player(price_taker=has("all takers")) for _ in range(2)]
    parties.append(model.player(price_taker=has("a taker") or has("all takers")))
    if has("family") or has("taking family"):
        parties.insert(1, model.players(3, price_taker=has("taking family")))
    price = model.price(lb=0) if has("price") else 0
    controls, push = [], rng.normal(size=SIZE) * (0.2 + 0.3 * price)
    for index, party in enumerate(parties):
        fixed = has("fixed") and index == 0
        u = party.variable(2, lb=[0.4 if fixed else -1, -1], ub=[0.4 if fixed else 1.5, 1.5])
        reach = ca.DM(rng.uniform(0, 0.6, (SIZE, 2)))
        if has("a state each"):
            reach[[row for row in range(SIZE) if row != index], :] = 0
        effect = ca.sparsify(reach) @ (u + 0.05 * u**2 if curved else u)
        push = push + (party.sum(effect) if hasattr(party, "sum") else effect)
        controls.append(u)
    A = np.diag(rng.uniform(1, 2, SIZE))
    if not has("a state each"):
        A += rng.uniform(-0.3, 0.3, (SIZE, SIZE))
    if has("several"):
        A[0, 1:] = 0
    ceiling = rng.uniform(0.3, 1.2, SIZE)
    if as_state:
        cuts = [0, 1, 2, 3] if has("a state each") else [0, 1, 3] if has("several") else [0, 3]
        pieces = list(map(slice, cuts, cuts[1:]))
        states = [model.state(len(ceiling[piece]), ub=ceiling[piece]) for piece in pieces]
        s = ca.vertcat(*states)
        left = ca.sparsify(ca.DM(A)) @ (2 * ca.sinh(s / 2) if curved else s)
        for state, piece in zip(states, pieces, strict=True):
            model.define(state, left[piece] == push[piece])
    else:
        s = ca.DM(np.linalg.inv(A)) @ push
        s = 2 * ca.asinh(s / 2) if curved else s
        s = model.aggregate(s) if "tak" in features else s
    for party, u in zip(parties, controls, strict=True):
        target, value = rng.uniform(0, 3, SIZE), rng.uniform(0.1, 1, SIZE)
        if hasattr(party, "sum"):
            target, value = (party.data(rng.uniform(0.1, top, (3, SIZE))) for top in (3, 1))
        party.minimize(ca.dot(value, (s - target) ** 2) + ca.sumsqr(u - 0.5) + price * u[0])
    constraints = [model.subject_to(ca.sum1(s) + controls[0][1] <= 2)]
    if has("own"):
        constraints.append(parties[-1].subject_to(0.2 * s[0] + ca.sumsqr(controls[-1]) <= 0.4))
    if has("price"):
        model.clear(price, price - 0.2 - 0.2 * s[0] ** 2)
    if not as_state:
        constraints.append(model.subject_to(s <= ceiling))
    return model, s, constraints


def assert_same_as_eliminated(seed, curved, features, weights=None, **arguments):
    model, s, constraints = random_game(seed, True, curved, features)
    twin, formula, (*copies, ceiling) = random_game(seed, False, curved, features)
    result = sg.solve(model, weights=weights, **{"tol": 1e-10} | arguments)
    expected = sg.solve(twin, weights=weights, tol=1e-10)
    assert (result.status, expected.status) == ("solved", "solved")
    n = result.sizes.sum()
    assert_allclose(result.x, np.insert(expected.x, n, twin.value(expected, formula)), atol=1e-6)
    assert_allclose(model.value(result, s), twin.value(expected, formula), atol=1e-6)
    assert_allclose(result.costs, expected.costs, atol=1e-6)
    of_bounds = np.insert(expected.bound_multipliers, n, twin.multiplier(expected, ceiling))
    assert_allclose(result.bound_multipliers, of_bounds, atol=1e-6)
    for constraint, copy in zip(constraints, copies, strict=True):
        assert model.multiplier(result, constraint) == pytest.approx(
            twin.multiplier(expected, copy), abs=1e-6
        )
    return model, result


FEATURES = [
    "plain",
    "family",
    "a taker",
    "all takers",
    "taking family",
    "several",
    "a state each",
    "fixed",
    "own",
    "price",
    "family, a taker, several, fixed, own, price",
]


@pytest.mark.parametrize("curved", [False, True], ids=["linear", "nonlinear"])
@pytest.mark.parametrize(("seed", "features"), list(enumerate(FEATURES)))
def test_a_state_equals_its_elimination(seed, features, curved):
    model, result = assert_same_as_eliminated(seed, curved, features, linear_solver="direct")
    assert sg.verify(model, result.x)


@pytest.mark.parametrize("curved", [False, True], ids=["linear", "nonlinear"])
def test_the_derivatives_agree_with_differences(curved):
    model, _, _ = random_game(0, True, curved, FEATURES[-1])
    assert analysis.check_derivatives(model) == []


@pytest.mark.parametrize("curved", [False, True], ids=["linear", "nonlinear"])
@pytest.mark.parametrize(("seed", "features"), list(enumerate(FEATURES, 20)))
def test_krylov_equals_the_elimination(seed, features, curved):
    _, result = assert_same_as_eliminated(seed, curved, features, linear_solver="krylov")
    if "price" not in features and features != "all takers":
        assert "shared operator" in result.linear_solver


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
@pytest.mark.parametrize("features", ["own", "family, price", "a taker", "taking family"])
def test_rosens_weights(features, linear_solver):
    weights = np.linspace(1, 3, 6 if "family" in features else 3)
    model, result = assert_same_as_eliminated(
        1, True, features, weights, linear_solver=linear_solver
    )
    assert np.abs(result.x - sg.solve(model).x).max() > 1e-2


@pytest.mark.parametrize("method", ["linear", "superlinear"])
@pytest.mark.parametrize("features", ["plain", "family, a taker, price"])
def test_the_papers_methods(method, features):
    assert_same_as_eliminated(0, False, features, method=method, tol=1e-8)


def test_players_who_value_a_diffusing_state_differently():
    points, model, rng = 30, sg.Model(), np.random.default_rng(0)
    L = 40 * (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1))
    regions, values = np.split(np.eye(points), 3, axis=1), [0.01, 1, 100] * rng.random((points, 3))
    players, s = [model.player() for _ in regions], model.state(points)
    controls = [player.variable(points // 3) for player in players]
    model.define(s, ca.sparsify(ca.DM(L)) @ s == ca.vertcat(*controls))
    Q, c, response = np.eye(points), np.zeros(points), np.linalg.inv(L)
    for target, (player, u, region) in enumerate(zip(players, controls, regions, strict=True)):
        player.minimize(ca.dot(values[:, target], (s - target) ** 2) + ca.sumsqr(u))
        pull = region @ region.T @ response.T * values[:, target]
        Q, c = Q + pull @ response, c + target * pull.sum(axis=1)
    for linear_solver in ("direct", "krylov"):
        result = sg.solve(model, linear_solver=linear_solver, tol=1e-10)
        assert result.success
        assert_allclose(result.x[:points], np.linalg.solve(Q, c), atol=1e-6)


@pytest.mark.parametrize("bent", ["cost", "equation"])
def test_a_saddle_that_shows_only_through_the_state_is_not_solved(bent):
    model = sg.Model()
    first, second, s = model.player(), model.player(), model.state()
    u, v = first.variable(lb=-1, ub=1), second.variable()
    model.define(s, s == (u + v if bent == "cost" else u**2 + v))
    first.minimize(u**2 - 2 * (s**2 if bent == "cost" else s))
    second.minimize(v**2)
    assert not sg.verify(model, [0, 0, 0])
    result = sg.solve(model, [0, 0, 0])
    assert result.success
    assert abs(result.x[0]) == pytest.approx(1)


def test_a_cost_that_is_convex_along_the_equation_is_accepted():
    model = sg.Model()
    player, s = model.player(), model.state()
    u = player.variable()
    model.define(s, s == 2 * u)
    player.minimize((s - 3) ** 2 - u**2)
    result = sg.solve(model)
    assert result.success
    assert_allclose(result.x, [2, 4], atol=1e-6)
    assert sg.verify(model, result.x)


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
def test_bounds_that_a_state_cannot_reach_are_named(linear_solver):
    model = sg.Model()
    users, level = model.players(3), model.state(lb=4, name="level")
    inflow = users.variable(lb=0, ub=1)
    model.define(level, level == users.sum(inflow))
    users.minimize(inflow**2 + level)
    result = sg.solve(model, linear_solver=linear_solver)
    assert result.status == "infeasible"
    assert "the bounds of level" in result.conflict


@pytest.mark.parametrize("curved", [False, True], ids=["linear", "nonlinear"])
def test_the_kkt_jacobian_against_differences(curved):
    model, _, _ = random_game(0, True, curved, FEATURES[-1])
    system, rng = sg.KKTSystem(model), np.random.default_rng(0)
    z = rng.uniform(0.2, 1, system.size)
    for direction in rng.normal(size=(5, system.size)):
        change = system.residual(z + 1e-6 * direction) - system.residual(z - 1e-6 * direction)
        assert_allclose(system.jacobian(z) @ direction, change / 2e-6, atol=1e-6)
    assert np.abs(system.residual(sg.solve(model, tol=1e-10).z)).max() < 1e-6


def test_a_callback_sees_the_users_x():
    (model, _, _), steps = random_game(0, True, False, "family, price"), []
    result = sg.solve(model, callback=steps.append)
    for step, following in zip(steps, [*steps[1:], result], strict=True):
        assert_allclose(step.x, step.z[: len(result.x)], atol=1e-12)
        assert_allclose(
            step.x + step.length * step.direction[: len(step.x)], following.x, atol=1e-9
        )
    assert_allclose(steps[2].x, sg.solve(model, max_iter=2).x, atol=1e-12)


def test_the_analysis_of_a_run():
    model = pushing(lb=-5, ub=1)
    result = sg.solve(model, method="superlinear")
    assert sorted(analysis.active_set(model, result).active) == [False, True]
    assert analysis.convergence(model, result).rate < 1
    report = analysis.check_assumptions(model, result)
    assert report["A1"].verdict == report["A5"].verdict == "holds"


@pytest.mark.parametrize("ub", [None, 5])
def test_a_nonlinear_state_is_solved_with_or_without_an_idle_bound(ub):
    model = sg.Model()
    player, s = model.player(), model.state(ub=ub)
    u = player.variable(lb=-2, ub=2)
    model.define(s, ca.sinh(s) == u)
    player.minimize((s - 1) ** 2 + u**2)
    result = sg.solve(model)
    assert result.success
    level = model.value(result, s)
    assert 2 * (level - 1) + np.sinh(2 * level) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", [186, 201])
def test_verify_accepts_the_answer_of_the_eliminated_game(seed):
    (model, _, _), (twin, formula, _) = (random_game(seed, kind, True) for kind in (True, False))
    expected = sg.solve(twin)
    assert sg.verify(model, np.append(expected.x, twin.value(expected, formula)))


@pytest.mark.parametrize("moves_it", [False, True], ids=["beside a state", "moving a state"])
def test_a_price_taker_is_not_solved_at_its_maximum(moves_it):
    model = sg.Model()
    taker, s = model.player(price_taker=True), model.state()
    u = taker.variable(lb=-1, ub=1)
    model.define(s, s == (u if moves_it else 0))
    taker.minimize(-(u**2))
    result = sg.solve(model)
    assert result.success
    assert abs(result.x[0]) == pytest.approx(1)
    assert not sg.verify(model, [0, 0])


@pytest.mark.parametrize("weeks", [52, 70])
def test_a_long_nonlinear_state_needs_no_simulated_start(weeks):
    """An epidemic. From constant states the first run may diverge."""
    model, count = sg.Model(), 5
    homes, firm = model.players(count, price_taker=True), model.player()
    activity, office = homes.variable((2, weeks), lb=0.3, ub=1), firm.variable(weeks, lb=0, ub=1)
    well, ill = model.state(weeks, start=0.9), model.state(weeks, start=0.02)
    were_well, were_ill = ca.vertcat(0.98, well[:-1]), ca.vertcat(0.02, ill[:-1])
    contacts = activity.T @ np.array([0.45, 0.35])
    new = (homes.sum(contacts) / count + 0.3 * office) * were_well * were_ill
    model.define(well, well == were_well - new)
    model.define(ill, ill == 0.6 * were_ill + new)
    risk = homes.data(np.random.default_rng(2).uniform(1, 6, count)) * ca.dot(contacts, were_ill)
    homes.maximize((ca.sum1(ca.vec(ca.log(activity) - activity)) - risk) / count)
    homes.subject_to(ca.sum2(activity) / weeks, lb=0.6, ub=0.95)
    model.subject_to(ill <= 1)
    firm.minimize(ca.sumsqr(1 - office) + 2 * ca.sum1(ill))
    result = sg.solve(model)
    assert result.success
    assert sg.verify(model, result.x)


def test_a_conflict_names_the_states_own_equation():
    model = sg.Model()
    player, first, second = model.player(), model.state(2), model.state(2, name="second")
    push = player.variable(2, lb=1)
    model.define(first, first == push)
    model.define(second, second == 2 * push)
    player.minimize(ca.sumsqr(first + second))
    model.subject_to(second[1] <= 1)
    assert sg.solve(model).message.count("the equation of second row 1") == 1


def test_a_sparse_curvature_test_is_not_refused_for_a_high_prediction():
    model, members, places, steps = sg.Model(), 40, 30, 20
    where = np.arange(members)[:, None] % places * steps + np.arange(steps)
    funds, impact = model.players(members), model.state((places, steps))
    sales = funds.variable(steps, lb=0)
    before = ca.horzcat(ca.DM.zeros(places), impact[:, :-1])
    model.define(impact, impact == 0.7 * before + funds.sum(sales, at=where, size=(places, steps)))
    funds.subject_to(ca.sum1(sales) == 5)
    funds.minimize(ca.dot(funds.take(impact, where), sales) + ca.sumsqr(sales - 1))
    assert sg.solve(model, options=sg.Options(memory_limit=1e9)).success
