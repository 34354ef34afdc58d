"""Players have multipliers only for the states that they read and can move."""

import pickle
import shutil

import casadi as ca
import numpy as np
import pytest
import stored_models
from numpy.testing import assert_allclose

import sparsegnep as sg
from benchmarks.rivers import river
from sparsegnep.games.game import Steering, as_game, steered


@pytest.mark.parametrize("reach", [1, 5, 60])
def test_a_river_as_a_state_is_the_game_with_shared_balances(reach):
    model, balances = river(60, True, reach), river(60, False, reach)
    weights = {"farm": np.linspace(1, 2, 60)}
    for given in (None, weights):
        result, expected = sg.solve(model, weights=given), sg.solve(balances, weights=given)
        assert_allclose(result.x, expected.x, atol=1e-5)
        assert len(result.z) < 1.2 * len(expected.z)
        assert sg.verify(model, result if given else result.x)


def test_a_feasible_river_is_no_equilibrium_just_because_the_flow_ties_all():
    model = river(30, True, 3)
    result, data = sg.solve(model), "farm.data0"
    model.set(data, 0.2 * model.value(result, data))
    modest = sg.solve(model)
    model.set(data, model.value(result, data))
    for variational in (False, True):
        assert "No equilibrium" in sg.verify(model, modest, variational=variational).message


@pytest.mark.parametrize("reach", [1, 5, 40])
def test_parts_downstream_give_the_same_game_as_parts_in_all_entries(reach):
    game = as_game(river(40, True, reach, reads_flow=True))
    result, expected = sg.solve(game), sg.solve(steered(game, Steering.RELEASED))
    assert_allclose(result.x, expected.x, atol=1e-5)
    assert len(result.z) < 0.7 * len(expected.z)


def test_equations_may_come_in_any_order():
    model = sg.Model()
    first, second = model.player(), model.player()
    u, v, s = first.variable(), second.variable(), model.state(3)
    model.define(s, ca.vertcat(s[2] == s[1] + v, s[0] == 1, s[1] == s[0] + u))
    first.minimize((s[2] - 2) ** 2 + u**2)
    second.minimize((s[2] - 4) ** 2 + v**2)
    assert_allclose(sg.solve(model).x, [-1 / 3, 5 / 3, 1, 2 / 3, 7 / 3], atol=1e-7)


def test_a_saddle_through_a_curved_state_is_seen_though_no_cost_reads_it():
    model = sg.Model()
    player = model.player()
    x, s = player.variable(2, lb=-2, ub=2), model.state(2, ub=[np.inf, 1])
    model.define(s, s == ca.vertcat(x[1], x[0] - s[0] ** 2))
    player.maximize(x[0])
    result = sg.solve(model)
    assert result.success
    assert result.x[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "data"),
    [("canal", "miller.wish"), ("nested_sums", "firm.value"), ("mixed_traffic", "car.value")],
)
def test_results_and_checkpoints_with_the_released_layout(samples, tmp_path, name, data):
    model = getattr(stored_models, name)()
    fresh, stored = sg.solve(model), sg.load(samples / f"result_v3_{name}.npz")
    assert len(stored.z) != len(fresh.z)
    symbol = next(iter(model.values(fresh)))
    assert_allclose(
        model.derivative(stored, symbol, data), model.derivative(fresh, symbol, data), atol=1e-5
    )
    assert sg.verify(model, stored)
    assert_allclose(sg.solve(model, stored).x, fresh.x, atol=1e-6)
    path = shutil.copy(samples / f"checkpoint_v3_{name}.npz", tmp_path)
    steps = []
    resumed = sg.solve(model, checkpoint=path, callback=lambda step: steps.append(step.iteration))
    assert steps[0] == 3
    assert_allclose(resumed.x, fresh.x, atol=1e-6)


def test_a_pickle_of_version_2(samples):
    model = pickle.loads((samples / "model_v2.pickle").read_bytes())
    result = sg.solve(model)
    assert_allclose(result.x, sg.load(samples / "result_v3_canal.npz").x, atol=1e-6)
    assert model.table(result, "level").upper.eq(2.5).all()
