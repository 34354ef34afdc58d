"""Shapes, limits, names, storage and mistakes in everyday use of a Model."""

import copy
import csv
import math
import pickle
import shutil
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsegnep as sg
from sparsegnep.batch import run_sweep
from sparsegnep.cli.main import main
from sparsegnep.runtime import terminal

WISH = np.array([[1.0, 2, 3], [-1, 0.5, 4]])


def test_matrices_count_row_by_row():
    model, top = sg.Model(), np.array([[9, 1, 9], [9, 9, 2]])
    planner = model.player()
    plan = planner.variable((2, 3), ub=top)
    double = model.aggregate(2 * plan)
    planner.minimize(ca.sumsqr(plan - model.parameter(WISH)))
    floor = planner.subject_to(double >= 0)
    result, expected = sg.solve(model), np.clip(WISH, 0, top)
    assert_allclose(result.x, expected.ravel(), atol=1e-6)
    assert_allclose(model.value(result, double), 2 * expected, atol=1e-6)
    assert_allclose(model.value(result, plan.T), expected.T, atol=1e-6)
    assert_allclose(model.multiplier(result, floor), np.maximum(-WISH, 0), atol=1e-6)


def test_a_matrix_state_counts_row_by_row():
    model = sg.Model()
    planner, state = model.player(), model.state((2, 3), ub=np.add(WISH, [0, -1, 1]))
    plan = planner.variable((3, 2))
    model.define(state, state == 2 * plan.T)
    planner.minimize(ca.sumsqr(state - WISH))
    result, expected = sg.solve(model, tol=1e-12), WISH - [0, 1, 0]
    assert_allclose(result.x, np.append(expected.T / 2, expected), atol=1e-6)


def test_an_aggregate_of_columns_side_by_side_stays_a_column():
    model = sg.Model()
    player = model.player()
    x, y = player.variable(2), player.variable(2)
    both = model.aggregate(ca.horzcat(x, y))
    assert both.shape == (4, 1)
    player.minimize(ca.sumsqr(both - [1, 2, 3, 4]))
    assert_allclose(sg.solve(model).x, [1, 2, 3, 4], atol=1e-7)


def test_a_start_chooses_the_well_unless_solve_gets_one():
    model = sg.Model()
    side, single, group = model.parameter(-1.2), model.player(), model.players(2)
    for party, start in ((single, side), (group, [1.2, -1.2])):
        party.minimize((party.variable(start=start) ** 2 - 1) ** 2)
    assert_allclose(sg.solve(model).x, [-1, 1, -1], atol=1e-6)
    assert_allclose(sg.solve(model, [1.2, -1.2, 1.2]).x, [1, -1, 1], atol=1e-6)
    model.set(side, 1.2)
    assert_allclose(sg.solve(model).x, [1, 1, -1], atol=1e-6)


def test_bounds_follow_parameters_and_data_without_a_new_set_up():
    model = sg.Model()
    floor, group = model.parameter(0, name="floor"), model.players(2, "group")
    top = group.data([2, 3], name="top")
    group.minimize(ca.sumsqr(group.variable(3, lb=floor, ub=top + floor) - group.data(WISH)))
    sg.solve(model)
    derivatives = model._draft.derivatives
    for low, tops in ((0, [2.5, 3]), (-0.5, [np.inf, 2]), (1.5, [0, 1]), (0, [2.5, 3])):
        model.set("floor", low)
        model.set("group.top", tops)
        expected = np.clip(WISH, low, low + np.array(tops)[:, None])
        assert_allclose(sg.solve(model).x, expected.ravel(), atol=1e-6)
    assert model._draft.derivatives is derivatives


def test_data_that_was_zero_counts_once_it_is_set():
    model = sg.Model()
    group = model.players(2)
    x, weight = group.variable(), group.data([0, 1])
    group.minimize((x - 2) ** 2)
    model.subject_to(group.sum(weight * x) <= 1)
    first = sg.solve(model)
    assert_allclose(first.x, [2, 1], atol=1e-6)
    model.set(weight, [1, 0])
    assert_allclose(sg.solve(model, first).x, [1, 2], atol=1e-6)


def test_a_range_has_a_negative_multiplier_at_its_lower_limit():
    model = sg.Model()
    group, top = model.players(3), model.parameter(4)
    x = group.variable(2)
    group.minimize(ca.sumsqr(x - group.data([0, 1, 3])))
    band = group.subject_to(ca.sum1(x), lb=1, ub=top)
    assert_allclose(model.multiplier(sg.solve(model), band), [-1, 0, 2], atol=1e-6)
    model.set(top, 1)
    assert_allclose(model.multiplier(sg.solve(model), band), [-1, 1, 5], atol=1e-6)


SOURCE = """
import casadi as ca, sparsegnep as sg

def build(cap=3):
    model = sg.Model()
    firms = model.players(2, "firm")
    sales = firms.variable(2, lb=0, name="sales")
    total = model.aggregate(firms.sum(sales), name="total")
    firms.minimize(ca.sumsqr(sales - firms.data([[1, 2], [0.5, 3]], name="wish")))
    model.subject_to(total <= model.parameter(cap, name="cap"), name="limit")
    return model
"""
SALES = np.array([[1, 1], [0.5, 2]])


def test_values_and_multipliers_by_name():
    exec(SOURCE, names := {})
    model = names["build"]()
    result = sg.solve(model)
    values = model.values(result)
    assert list(values) == ["firm.sales", "total"]
    assert_allclose(values["firm.sales"], SALES, atol=1e-6)
    assert_allclose(model.value(result, "total"), [1.5, 3], atol=1e-6)
    assert_array_equal(model.value(result, "firm.wish"), [[1, 2], [0.5, 3]])
    assert model.value(result, "cap") == 3
    assert_allclose(model.multiplier(result, "limit"), [0, 2], atol=1e-6)


def test_the_command_writes_values_and_multipliers(tmp_path):
    def table(name):
        rows = csv.DictReader((tmp_path / "out" / name).read_text().splitlines())
        return {(row["name"], row["i"], row["j"], row["k"]): float(row["value"]) for row in rows}

    (tmp_path / "model.py").write_text(SOURCE)
    assert main(["solve", f"{tmp_path}/model.py:build", "--out", str(tmp_path / "out")]) == 0
    values = {("firm.sales", str(i), str(j), ""): value for (i, j), value in np.ndenumerate(SALES)}
    values |= {("total", "0", "", ""): 1.5, ("total", "1", "", ""): 3}
    assert table("values.csv") == pytest.approx(values, abs=1e-6)
    expected = {("limit", "0", "", ""): 0, ("limit", "1", "", ""): 2}
    assert table("multipliers.csv") == pytest.approx(expected, abs=1e-6)


def test_a_sweep(tmp_path):
    (tmp_path / "model.py").write_text(SOURCE)
    spec = tmp_path / "spec.toml"
    spec.write_text('kind = "solve"\nbase.file = "model.py:build"\ngrid.cap = [2, 3, 6]\n')
    rows = run_sweep(spec, tmp_path, workers=1)
    assert {row["cap"]: row["x1"] for row in rows} == pytest.approx({2: 0.5, 3: 1, 6: 2}, abs=1e-6)


def of_everything():
    model, where = sg.Model(), [[0, 1], [1, 2], [2, 2], [0, 2]]
    keeper, users = model.player("keeper"), model.players(4, "user")
    top, fee = model.parameter(2.0, name="top"), model.price(lb=0, name="fee")
    release = keeper.variable((3, 2), lb=0, start=0.1, name="release")
    inflow = users.variable(2, lb=0, ub=users.data([1, 2, 3, 4], name="pipe"), name="inflow")
    level = model.state(3, ub=top, name="level")
    added = users.sum(inflow, at=where)
    model.define(level, level + 0.1 * level**3 == added - ca.sum2(release))
    keeper.minimize(ca.sumsqr(release) + 0.1 * ca.sumsqr(level))
    users.minimize(ca.sumsqr(inflow - 3) + ca.dot(inflow, fee + 0.1 * users.take(level, where)))
    users.subject_to(ca.sum1(inflow), lb=0.5, ub=2 * top, name="band")
    model.clear(fee, fee - 0.1 * ca.sum1(added))
    return model


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_a_copy_is_the_same_game_with_parameters_of_its_own(duplicate):
    model = of_everything()
    result = sg.solve(model)
    other = duplicate(model)
    assert result.success
    assert_allclose(sg.solve(other).x, result.x, atol=1e-9)
    assert_array_equal(other.value(result, "user.inflow"), model.value(result, "user.inflow"))
    other.set("top", 1)
    other.set("user.pipe", 0.7)
    changed = other.values(sg.solve(other))
    assert (changed["level"].max(), changed["user.inflow"].max()) == pytest.approx((1, 0.7))
    assert_array_equal(sg.solve(model).x, result.x)


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
def test_a_checkpoint_resumes_in_a_model_built_anew(tmp_path, linear_solver):
    arguments = {"linear_solver": linear_solver, "checkpoint": tmp_path / "state"}
    unbroken, steps = sg.solve(of_everything(), linear_solver=linear_solver), []
    sg.solve(of_everything(), max_iter=3, **arguments)
    other = of_everything()
    other.set("user.pipe", [1, 2, 3, 5])
    with pytest.raises(ValueError, match="another game"):
        sg.solve(other, **arguments)
    resumed = sg.solve(of_everything(), callback=steps.append, **arguments)
    assert resumed.success
    assert steps[0].iteration == 3
    assert_array_equal(resumed.z, unbroken.z)


def test_a_warm_start_from_a_saved_result(tmp_path):
    model = of_everything()
    sg.save(tmp_path / "result.npz", sg.solve(model))
    model.set("top", 2.02)
    cold, warm = sg.solve(model), sg.solve(model, sg.load(tmp_path / "result.npz"))
    assert warm.success
    assert warm.iterations < cold.iterations
    assert_allclose(warm.x, cold.x, atol=1e-6)
    assert_allclose(sg.solve(model, cold.x).x, cold.x, atol=1e-6)


EARLIER_X = [2.175, 1.0875, 0.825, 1.9125]


def test_a_pickle_of_the_previous_release(samples):
    model = pickle.loads((samples / "model_v1.pickle").read_bytes())
    assert_allclose(sg.solve(model).x, EARLIER_X, atol=1e-6)
    model.set("cap", 2)
    assert_allclose(model.value(sg.solve(model), "total"), [2, 2], atol=1e-6)


def test_a_checkpoint_of_the_previous_release(samples, tmp_path):
    model, steps = sg.Model(), []
    cap, firms = model.parameter([3.0], name="cap"), [model.player(n) for n in ("north", "south")]
    outputs = [firm.variable(2, lb=0, ub=[5, 6], name="output") for firm in firms]
    total = model.aggregate(outputs[0] + outputs[1], name="total")
    price = model.aggregate(10 - total - 0.1 * total**2, name="price")
    for unit_cost, (firm, output) in enumerate(zip(firms, outputs, strict=True)):
        firm.maximize(ca.dot(price - unit_cost, output))
    firms[0].subject_to(outputs[0][0] == 2 * outputs[0][1], name="mix")
    model.subject_to(total <= cap, name="limit")
    path = shutil.copy(samples / "checkpoint_v2_nested.npz", tmp_path)
    result = sg.solve(model, checkpoint=path, callback=steps.append)
    assert steps[0].iteration == 3
    assert_allclose(result.x, EARLIER_X, atol=1e-6)


def test_the_set_up_is_timed_and_reported_only_when_asked(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "PAUSE", 0.0)
    assert "model set-up" in sg.solve(of_everything()).seconds
    assert capsys.readouterr().out == ""
    model = of_everything()
    sg.solve(model, verbose=True)
    assert "setting up the model: differentiating the costs" in capsys.readouterr().out
    sg.solve(model, verbose=True)
    assert "setting up" not in capsys.readouterr().out


@pytest.mark.parametrize("as_family", [False, True])
def test_a_minimum_on_a_kink_is_found_or_the_kink_is_named(as_family):
    model = sg.Model()
    player = model.players(2, "baker") if as_family else model.player("baker")
    x = player.variable()
    player.minimize((x - 2) ** 2 + 3 * ca.fmax(x - 1, 0))
    result = sg.solve(model)
    if result.success:
        assert_allclose(result.x, 1, atol=1e-6)
    else:
        assert "baker has a kink, fmax" in result.message


def defined(m, equation, size=1):
    state = m.model.state(size, name="level")
    m.model.define(state, equation(state))
    return state


def cleared(m, excess, size=1):
    price = m.model.price(size, name="fee")
    m.model.clear(price, excess(price))
    return price


def of_another_model():
    return sg.Model().subject_to(ca.SX.sym("x") <= 1, name="foreign")


MISTAKES = {
    "count": lambda m: m.model.players(0),
    "price_taker": lambda m: m.model.players(2, price_taker="yes"),
    "already a player named 'car'": lambda m: m.model.player("car"),
    "bus has no variables": lambda m: m.model.players(2, "bus").minimize(0),
    "size must be a length or a pair": lambda m: m.cars.variable((2, 2, 2)),
    "car.load must have a first axis of 3": lambda m: m.cars.data([1, 2], name="load"),
    "car.gap": lambda m: m.cars.data([1, np.nan, 2], name="gap"),
    "car.v: ub must have 2 entries": lambda m: m.cars.variable(2, ub=np.ones(4), name="v"),
    "car.w: start": lambda m: m.cars.variable(start=np.inf, name="w"),
    "ub of car.v may use only parameters": lambda m: m.cars.variable(ub=m.x[0], name="v"),
    "car 1.v: lb = 2 and ub = 1": lambda m: m.cars.variable(
        lb=m.cars.data([0, 2, 0]), ub=1, name="v"
    ),
    "size needs at": lambda m: m.cars.sum(m.rate, size=4),
    r"at must have shape \(3, 2\)": lambda m: m.cars.sum(m.rate, at=[0, 1, 2]),
    "at holds 4": lambda m: m.cars.sum(m.rate[0], at=[0, 1, 4], size=4),
    "at holds -1": lambda m: m.cars.sum(m.rate[0], at=[0, 1, -1]),
    "where holds 2": lambda m: m.cars.take(m.x, [0, 1, 2]),
    "where.*(integer|whole)": lambda m: m.cars.take(m.x, [0, 0.5, 1]),
    "objective of north uses car.rate": lambda m: m.north.minimize(m.x[0] * m.rate[0]),
    "limit uses car.rate": lambda m: m.model.subject_to(m.rate <= 1, name="limit"),
    "load uses car.rate": lambda m: m.model.aggregate(m.rate, name="load"),
    "one member of the family car": lambda m: m.cars.minimize(m.cars.take(m.rate, [0, 1, 0]) ** 2),
    "equation of level uses car.rate": lambda m: defined(m, lambda s: s == m.rate[0]),
    "excess of fee uses car.rate": lambda m: cleared(m, lambda p: p - m.rate[0]),
    "cannot move it": lambda m: m.cars.subject_to(m.cars.sum(m.rate) <= 1),
    "not a relation": lambda m: m.north.subject_to(m.x <= 1, lb=0),
    "band: ": lambda m: m.north.subject_to(m.x, lb=2, ub=1, name="band"),
    "level has no equation": lambda m: m.model.state(name="level"),
    "must be written with ==": lambda m: defined(m, lambda s: s <= m.x[0]),
    "level must have 2 entries": lambda m: defined(m, lambda s: s[0] == m.x[0], 2),
    "do not determine the state level": lambda m: defined(m, lambda s: s[0] == m.x, 2),
    "level was already given": lambda m: m.model.define(s := defined(m, lambda s: s == 1), s == 2),
    "state must be a whole symbol": lambda m: m.model.define(m.x, m.x == 1),
    "fee has no excess": lambda m: m.model.price(name="fee"),
    "excess of fee must be an expression": lambda m: cleared(m, lambda p: p == m.x[0]),
    "excess of fee must have 1 entries": lambda m: cleared(m, lambda p: p - m.x),
    r"must have shape \(2, 3\)": lambda m: cleared(m, lambda p: p.T, (2, 3)),
    "price must be a whole symbol": lambda m: m.model.clear(m.model.price(2)[0], m.x[0]),
    r"value must have shape \(3, 2\)": lambda m: m.model.set(m.cars.data(WISH.T), WISH),
    "no parameter named 'missing'": lambda m: m.model.set("missing", 1),
    "did you mean 'car.need'": lambda m: (
        m.cars.data([1, 2, 3], name="need"),
        m.model.set("need", 1),
    ),
    "gives each member all 3 numbers": lambda m: m.cars.subject_to(m.rate[0] <= np.arange(3.0)),
    r"must have shape \(2, 2\)": lambda m: cleared(m, ca.vec, (2, 2)),
    "objective of north holds a NaN": lambda m: m.north.minimize(m.x[0] ** 2 + math.exp(m.x[1])),
    "ub of north.x1 may use only parameters": lambda m: m.north.variable(ub=m.cars.sum(m.rate[0])),
    "no symbol named 'speed'": lambda m: m.model.value(sg.solve(m.model), "speed"),
    "no constraint named 'cap'": lambda m: m.model.multiplier(sg.solve(m.model), "cap"),
    "constraint must be what subject_to returned": lambda m: (
        m.north.subject_to(m.x >= 1),
        m.model.multiplier(sg.solve(m.model), of_another_model()),
    ),
    "weights": lambda m: (cleared(m, lambda p: p), sg.solve(m.model, weights=np.ones(5))),
    "x0": lambda m: (defined(m, lambda s: s == m.x[0]), sg.solve(m.model, np.ones(10))),
}


@pytest.mark.parametrize("named", MISTAKES)
def test_mistakes_are_named(named):
    model = sg.Model()
    north, cars = model.player("north"), model.players(3, "car", price_taker=True)
    x, rate = north.variable(2), cars.variable(2, name="rate")
    north.minimize(ca.sumsqr(x))
    cars.minimize(ca.sumsqr(rate))
    with pytest.raises(ValueError, match=named):  # noqa: PT012
        MISTAKES[named](SimpleNamespace(model=model, north=north, cars=cars, x=x, rate=rate))
        sg.solve(model)


def test_a_column_of_bounds_runs_over_the_members_even_if_it_would_fit_one():
    model = sg.Model()
    family = model.players(2)
    x = family.variable(2, ub=[[1], [2]])
    family.minimize(ca.sumsqr(x - 5))
    assert_allclose(model.value(sg.solve(model), x), [[1, 1], [2, 2]], atol=1e-6)


@pytest.mark.parametrize("limits", [[[1], [2]], [[1, 2, 3]]])
def test_a_column_or_row_of_bounds_is_broadcast(limits):
    model = sg.Model()
    player = model.player()
    x = player.variable((2, 3), ub=np.array(limits))
    player.minimize(ca.sumsqr(x - 9))
    found = model.value(sg.solve(model), x)
    assert found == pytest.approx(np.broadcast_to(limits, (2, 3)))


def test_a_player_who_only_keeps_a_constraint_needs_no_cost():
    model = sg.Model()
    buyer, operator = model.player(), model.player()
    use, flow = buyer.variable(), operator.variable(ub=2)
    buyer.minimize((use - 5) ** 2)
    model.subject_to(use == flow)
    assert sg.solve(model).x == pytest.approx([2, 2])
