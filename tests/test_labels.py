"""Labels, pandas data and tables."""

import csv
import pickle
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep.cli.main import main

FARMS, MONTHS = ["upland", "valley"], ["May", "June", "July"]
WISH = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], FARMS, MONTHS)


def farms_model(wish=WISH, most=5.5, river=None):
    """In July both want 9 of the river's 7; valley's pump holds it to 5.5 at most."""
    model = sg.Model()
    farms = model.players(2, "farm", labels=FARMS)
    use = farms.variable(3, lb=0, ub=most, name="use", labels=MONTHS)
    farms.minimize(ca.sumsqr(use - farms.data(wish, name="wish")) / 2)
    total = model.aggregate(farms.sum(use), name="total", labels=MONTHS)
    river = pd.Series({"July": 7, "May": 9, "June": 8}) if river is None else river
    model.subject_to(total, ub=river, name="river", labels=MONTHS)
    farms.subject_to(ca.sum1(use) >= 1, name="need")
    return model


USE = [[1, 2, 2], [4, 5, 5]]


def test_tables_are_indexed_by_the_labels():
    model = pickle.loads(pickle.dumps(farms_model(most=pd.Series({"valley": 4.5, "upland": 9}))))
    result = sg.solve(model)
    use = model.table(result, "farm.use")
    assert list(use.columns) == ["value", "lower", "upper", "multiplier"]
    assert list(use.index) == [(farm, month) for farm in FARMS for month in MONTHS]
    assert_allclose(use.loc["valley", "July"], [4.5, 0, 4.5, 1], atol=1e-6)
    assert_allclose(model.table(result, "river").loc["July"], [7, -np.inf, 7, 0.5], atol=1e-6)
    assert_allclose(model.table(result, "need").loc["upland"], [5.5, 1, np.inf, 0], atol=1e-6)
    assert_allclose(model.table(result, "total").value[MONTHS], [5, 6.5, 7], atol=1e-6)
    assert_allclose(model.table(result, "farm.wish").value["valley"][MONTHS], [4, 5, 6])
    assert_allclose(model.multiplier(result, "farm.use"), [[0, 0, 0], [0, 0.5, 1]], atol=1e-6)


@pytest.mark.parametrize(
    "wish",
    [
        WISH.iloc[::-1, ::-1],
        WISH.reset_index(drop=True),
        WISH.to_numpy(),
        WISH.T,
        WISH.stack()[::-1],
    ],
)
def test_data_is_matched_by_label(wish):
    model = farms_model(wish)
    assert_allclose(model.value(sg.solve(model), "farm.use"), USE, atol=1e-6)


@pytest.mark.parametrize(
    "most", [WISH.T / 2, WISH.iloc[::-1, [1, 2, 0]] / 2, WISH.stack()[::-1] / 2]
)
def test_bounds_are_matched_by_label(most):
    model = farms_model(most=most)
    assert_allclose(model.value(sg.solve(model), "farm.use"), WISH / 2, atol=1e-6)


def test_new_values_are_matched_by_label():
    model = farms_model(0 * WISH)
    model.set("farm.wish", WISH.iloc[::-1, [2, 0, 1]])
    assert_allclose(model.value(sg.solve(model), "farm.use"), USE, atol=1e-6)
    rain = model.parameter(pd.Series({"July": 3, "May": 1, "June": 2}), name="rain")
    assert_allclose(model.value(sg.solve(model), rain), [1, 2, 3])
    model.set(rain, pd.Series({"June": 5, "July": 6, "May": 4}))
    assert_allclose(model.value(sg.solve(model), rain), [4, 5, 6])


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"wish": WISH.iloc[:1]}, "farm.wish lacks the label 'valley'"),
        ({"wish": WISH.iloc[[0, 1, 1]]}, "farm.wish has the label 'valley' twice"),
        ({"wish": WISH.rename({"valley": "vale"})}, "farm.wish has the unknown label 'vale'"),
        ({"wish": WISH.rename(columns={"May": "Mai"})}, "farm.wish has the unknown label 'Mai'"),
        ({"river": pd.Series({"May": 1, "June": 2})}, "river: ub lacks the label 'July'"),
        ({"most": WISH.stack()[1:]}, r"ub lacks the label \('upland', 'May'\)"),
    ],
)
def test_a_missing_doubled_or_unknown_label_is_named(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        farms_model(**given)


def test_labels_must_fit_and_differ():
    model = sg.Model()
    with pytest.raises(ValueError, match="needs 3 labels, but has 2"):
        model.players(3, labels=FARMS)
    with pytest.raises(ValueError, match="label 'a' twice"):
        model.price(2, labels=["a", "a"])
    with pytest.raises(ValueError, match="rows, then columns"):
        model.state((2, 3), labels=MONTHS)
    model.parameter(pd.Series(1.0, MONTHS), name="rain")
    with pytest.raises(ValueError, match="labels of rain in another order"):
        model.price(3, labels=MONTHS[::-1])


def test_messages_and_residuals_use_the_labels():
    assert sg.solve(farms_model(river=[9, -1, 9])).conflict[0] == "river [June]"
    model = farms_model()
    worst = model.residuals([1, 2, 4, -1, 5, 5], 2)
    assert set(worst.index) == {"river [July]", "farm valley.use[May]"}
    assert_allclose(worst.loc["river [July]"].iloc[:3], [9, -np.inf, 7])
    assert model.residuals(sg.solve(model)).error.max() < 1e-7
    early = sg.solve(model, max_iter=1)
    assert model.residuals(early).error.iloc[0] >= early.residuals.dual > 1e-7


def test_weights_go_by_name():
    model = farms_model()
    for weights in ([1, 3], pd.Series({"valley": 3, "upland": 1})):
        result = sg.solve(model, weights={"farm": weights})
        assert_allclose(model.value(result, "farm.use")[:, 2], [1.5, 5.5], atol=1e-4)
    with pytest.raises(ValueError, match="no player named 'farms'; did you mean 'farm'"):
        sg.solve(model, weights={"farms": 2})
    game = sg.gallery.example_7_1()
    assert_allclose(sg.solve(game, weights={"player 1": 2}).x, sg.solve(game, weights=[1, 2, 1]).x)


def test_tables_say_how_to_get_pandas(monkeypatch):
    model = farms_model(WISH.to_numpy(), river=7)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        model.table(sg.solve(model), "river")


def test_the_command_writes_labels_that_a_spreadsheet_will_not_run(tmp_path):
    (tmp_path / "game.py").write_text(
        "import sparsegnep as sg\n"
        "def build():\n"
        "    model = sg.Model()\n"
        "    farms = model.players(2, 'farm', labels=['=cmd()', 'valley'])\n"
        "    use = farms.variable(2, name='use', labels=['1-May', 7])\n"
        "    farms.minimize((use[0] - 1) ** 2 + use[1] ** 2)\n"
        "    return model\n"
    )
    assert main(["solve", f"{tmp_path}/game.py:build", "--out", str(tmp_path / "out")]) == 0
    with (tmp_path / "out" / "values.csv").open(encoding="utf-8-sig") as file:
        rows = [(row["label_i"], row["label_j"]) for row in csv.DictReader(file)]
    assert rows == [("'=cmd()", "'1-May"), ("'=cmd()", "7"), ("valley", "'1-May"), ("valley", "7")]


def test_the_sample_with_items_and_labels_opens(samples):
    model = pickle.loads((samples / "model_v3.pickle").read_bytes())
    output = model.table(sg.solve(model), "plant.output").value
    assert_allclose(output[[("north", "day"), ("south", "night"), ("east", "day")]], [1, 4, 5])


SHUFFLED = pd.Series({"July": 3.0, "May": 1.0, "June": 2.0})


def test_an_axis_without_labels_takes_the_order_of_an_earlier_one():
    model = sg.Model()
    farms = model.players(2, "farm", labels=FARMS)
    use = farms.variable(3, labels=MONTHS)
    wish, extra = farms.data(np.zeros((2, 3))), model.parameter(np.zeros(3))
    where = pd.DataFrame({"July": 0, "May": 1, "June": 2}, FARMS[::-1])
    farms.minimize(ca.sumsqr(use - wish - extra - farms.take(model.parameter([0, 10, 20]), where)))
    model.set(wish, WISH.iloc[::-1, ::-1])
    model.set(extra, SHUFFLED)
    assert_allclose(model.value(sg.solve(model), use), WISH + np.array([11, 22, 3]), atol=1e-6)

    model.subject_to(farms.sum(use), ub=SHUFFLED)
    assert_allclose(model.value(sg.solve(model), use).sum(axis=0), [1, 2, 3], atol=1e-6)


def test_members_without_labels_take_data_in_its_own_order():
    model = sg.Model()
    owner = model.player()
    owner.minimize(ca.sumsqr(owner.variable(3, labels=MONTHS)))
    family = model.players(3)
    x = family.variable(3, lb=pd.DataFrame(np.diag([3, 1, 2]), SHUFFLED.index))
    family.minimize(ca.sumsqr(x + 1))
    assert_allclose(model.value(sg.solve(model), x), np.diag([3, 1, 2]), atol=1e-6)


def test_an_order_that_is_in_doubt_is_refused():
    model = sg.Model()
    with pytest.raises(ValueError, match="those numbers in another order"):
        model.players(3, labels=[2, 0, 1]).data(pd.Series([10, 11, 12]))
    model.parameter(SHUFFLED, name="rain")
    with pytest.raises(ValueError, match="has the labels of rain in another order"):
        model.players(3, labels=MONTHS)


@pytest.mark.parametrize("is_family", [True, False])
def test_a_series_of_weights_goes_by_label(is_family):
    model = sg.Model()
    holders = [model.players(3, labels=MONTHS)] if is_family else map(model.player, MONTHS)
    total = 0
    for holder in holders:
        x = holder.variable()
        holder.minimize((x - 5) ** 2)
        total += holder.sum(x) if is_family else x
    model.subject_to(total <= 3)
    by_position = sg.solve(model, weights=[1, 2, 3]).x
    assert_allclose(sg.solve(model, weights=SHUFFLED).x, by_position, atol=1e-6)


def test_residuals_give_the_multiplier_of_a_states_bounds():
    model = sg.Model()
    player, level = model.player(), model.state(ub=1, name="level")
    x = player.variable()
    model.define(level, level == 2 * x)
    player.minimize((x - 5) ** 2)
    rows = model.residuals(sg.solve(model))
    assert rows.multiplier["the bounds of level"] == pytest.approx(4.5)


@pytest.mark.parametrize(
    "index",
    [pd.date_range("2026-01-01 01:00", periods=3, freq="h"), list("xyz"), list("xxy"), [7, 8, 9]],
)
def test_a_model_without_labels_takes_a_new_index_by_position(index):
    model = sg.Model()
    player = model.player()
    wish = model.parameter(pd.Series(0.0, pd.date_range("2026-01-01", periods=3, freq="h")))
    extra = model.parameter(pd.Series([10, 20, 30], list("aab")))
    x = player.variable(3, lb=pd.Series([0, 25, 0], list("ccd")))
    player.minimize(ca.sumsqr(x - wish - extra))
    model.set(wish, pd.Series([1, 2, 3], index))
    assert_allclose(sg.solve(model).x, [11, 25, 33], atol=1e-6)
