"""Items, against the same games written player by player."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from sparsegnep.analysis import check_derivatives

FIRMS, MARKETS, HOURS = 4, 3, 2


def plant_data(seed):
    rng = np.random.default_rng(seed)
    owner = rng.permutation([0, 0, 0, 1, 3, 3])  # firm 2 has none
    return owner, rng.integers(MARKETS, size=6), rng.uniform(1, 3, 6), rng.uniform(1, 2, FIRMS)


def with_items(seed, price_taker):
    (owner, market, cost, skill), model = plant_data(seed), sg.Model()
    firms = model.players(FIRMS, "firm", price_taker=price_taker)
    plants = firms.items(owner, "plant")
    output = plants.variable(HOURS, lb=0, ub=5, name="output")
    effort = firms.variable(lb=0, name="effort")
    where = HOURS * market[:, None] + np.arange(HOURS)
    sold = plants.sum(output, at=where, size=HOURS * MARKETS)
    price = plants.take(20 / ca.sqrt(1 + sold), where)
    spent = plants.data(cost, name="cost") * ca.sumsqr(output) / (2 + ca.sqrt(1 + effort))
    profit = firms.total(ca.dot(price, output) - spent)
    firms.maximize(
        profit - firms.data(skill) * (effort - 1) ** 2 - 0.1 * ca.sumsqr(firms.total(output))
    )
    plants.subject_to(output[0] <= 2 + effort, name="warm-up")
    firms.subject_to(firms.total(ca.sum1(output)) + effort <= 8, name="budget")
    model.subject_to(sold <= 4, name="grid")
    return model


def one_by_one(seed, price_taker):
    (owner, market, cost, skill), model = plant_data(seed), sg.Model()
    firms = [model.player(price_taker=price_taker) for _ in range(FIRMS)]
    outputs = [firms[own].variable(HOURS, lb=0, ub=5) for own in owner]
    efforts, sold = [firm.variable(lb=0) for firm in firms], ca.SX.zeros(HOURS, MARKETS)
    for output, own in zip(outputs, market, strict=True):
        sold[:, own] += output
    sold = ca.reshape(model.aggregate(ca.vec(sold)), HOURS, MARKETS)
    for number, (firm, effort) in enumerate(zip(firms, efforts, strict=True)):
        profit, total = -skill[number] * (effort - 1) ** 2, ca.SX.zeros(HOURS)
        for plant in np.flatnonzero(owner == number):
            output = outputs[plant]
            profit += ca.dot(20 / ca.sqrt(1 + sold[:, market[plant]]), output)
            profit -= cost[plant] * ca.sumsqr(output) / (2 + ca.sqrt(1 + effort))
            total += output
            firm.subject_to(output[0] <= 2 + effort)
        firm.maximize(profit - 0.1 * ca.sumsqr(total))
        firm.subject_to(ca.sum1(total) + effort <= 8)
    model.subject_to(ca.vec(sold) <= 4)
    return model, ca.horzcat(*outputs).T


@pytest.mark.parametrize("price_taker", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_items_give_the_game_that_is_written_one_by_one(seed, price_taker):
    model, (twin, outputs) = with_items(seed, price_taker), one_by_one(seed, price_taker)
    result, expected = sg.solve(model), sg.solve(twin)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.costs, expected.costs, atol=1e-6)
    assert_allclose(model.value(result, "plant.output"), twin.value(expected, outputs), atol=1e-6)
    assert model.multiplier(result, "warm-up").shape == (6,)
    assert check_derivatives(model) == []
    assert sg.verify(model, result.x)
    assert_allclose(sg.solve(pickle.loads(pickle.dumps(model))).x, result.x)


def test_a_derivative_by_the_data_of_items():
    model, cost = with_items(0, False), plant_data(0)[2]
    slopes, way = model.derivative(sg.solve(model), "plant.output", "plant.cost"), np.arange(6.0)
    ends = []
    for step in (1e-5, -1e-5):
        model.set("plant.cost", cost + step * way)
        ends.append(model.value(sg.solve(model, tol=1e-11), "plant.output").ravel())
    assert_allclose(slopes @ way, (ends[0] - ends[1]) / 2e-5, atol=1e-4)


def test_items_of_items_and_totals_of_what_all_have_alike():
    model = sg.Model()
    users = model.players(2, "user")
    paths = users.items([1, 0, 1], "path")
    hops = paths.items([2, 2, 0, 1, 2], "hop")
    rate, length = paths.variable(), hops.data([1.0, 2, 3, 4, 5])
    users.minimize(users.total((rate - paths.total(length)) ** 2))
    result = sg.solve(model)
    assert_allclose(model.value(result, rate), [3, 4, 8])
    assert_allclose(result.x, [4, 3, 8])
    assert_allclose(model.value(result, users.total(length * rate)), [16, 9 + 64])
    assert_allclose(model.value(result, users.total(1)), [1, 2])
    assert_allclose(model.value(result, rate * length), [8, 16, 9, 16, 40])


def test_mistakes_with_items_are_named():
    model = sg.Model()
    firms = model.players(3, "firm", labels=["a", "b", "c"])
    for owner, complaint in ([0, 3], "holds 3"), (["a", "z"], "unknown label 'z'"), (2, "sequence"):
        with pytest.raises(ValueError, match=complaint):
            firms.items(owner, "plant")
    output = firms.items(["c", "a"], "plant").variable(name="output")
    firms.minimize(output**2)
    with pytest.raises(ValueError, match="firm b owns no item"):
        sg.solve(model)
    effort = firms.variable()
    with pytest.raises(ValueError, match=r"objective of firm uses plant.output.*total\(\) of firm"):
        sg.solve(model)
    load = firms.items([0, 1], "line").variable(name="load")
    firms.minimize(firms.total(output * load) + effort**2)
    with pytest.raises(ValueError, match="one of the items"):
        sg.solve(model)


@pytest.mark.parametrize(
    "form", ["csr_array", "csc_matrix", "coo_array", "lil_matrix", "dia_array"]
)
def test_matmul_takes_any_scipy_matrix(form):
    factor = sparse.random_array((6, 6), density=0.4, random_state=np.random.default_rng(0))
    matrix, x = (
        getattr(sparse, form)(factor.tocsr() @ factor.tocsr()[:, ::-1]),
        ca.SX.sym("x", 6, 2),
    )
    point = np.arange(12.0).reshape(6, 2)
    assert_allclose(ca.Function("f", [x], [sg.matmul(matrix, x)])(point), matrix @ point)
    with pytest.raises(ValueError, match="6 columns of A"):
        sg.matmul(matrix, x.T)


def test_a_mask_can_be_changed_and_differentiated_by():
    model, mask = sg.Model(), np.array([[1.0, 0], [1, 1]])
    users = model.players(2)
    x, real = users.variable(2), users.data(mask)
    users.minimize(ca.sumsqr(x) / 2 - ca.dot(real, x))
    first = sg.solve(model)
    assert_allclose(model.derivative(first, x, real), np.eye(4), atol=1e-8)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(sg.solve(model).x, mask.ravel(), atol=1e-8)
    model.set("family 0.data0", 1 - mask)
    assert_allclose(sg.solve(model).x, 1 - mask.ravel(), atol=1e-8)


@pytest.mark.parametrize("price_taker", [False, True])
def test_a_potential_in_every_cost_is_differentiated_once(price_taker):
    def game(has_whole_potential):
        model = sg.Model()
        players = [model.player(price_taker=price_taker and k % 2 == 0) for k in range(300)]
        x = [player.variable() for player in players]
        total = model.aggregate(sum(x))
        terms = [ca.cosh(x[k] - x[k - 1] - np.sin(k)) + x[k] ** 2 for k in range(300)]
        crowding = (total - 5) ** 2
        whole = sum(terms) + crowding
        for k, player in enumerate(players):
            own = terms[k] + terms[(k + 1) % 300] + crowding
            player.minimize((1 + k) * (whole if has_whole_potential else own))
        return model

    model = game(True)
    assert_allclose(sg.solve(model).x, sg.solve(game(False)).x, atol=1e-7)
    assert model._draft.derivatives.written.program.stages[-1].stop < 100 * 300
