"""Games written as formulas."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.analysis import check_derivatives


def test_parameters_values_and_multipliers():
    model = sg.Model()
    cap, firms = model.parameter(3, name="cap"), [model.player("north"), model.player("south")]
    outputs = [firm.variable(lb=0) for firm in firms]
    total = model.aggregate(sum(outputs))
    for firm, output in zip(firms, outputs, strict=True):
        firm.maximize(output * (10 - total))
    limit = model.subject_to(total <= cap)
    first = sg.solve(model)
    derivatives = model._draft.derivatives
    model.set(cap, 3.1)
    second = sg.solve(model, first)
    assert model._draft.derivatives is derivatives
    assert second.iterations < first.iterations
    for result, level in ((first, 3), (second, 3.1)):  # each with the cap of its own solve
        assert model.value(result, cap + total) == pytest.approx(2 * level)
        assert model.multiplier(result, limit) == pytest.approx(10 - 1.5 * level)
        assert_allclose(result.costs, -level / 2 * (10 - level))
        assert_allclose(model.value(result, outputs), np.ravel(result.strategies))


def test_x_stacks_players_then_their_variables():
    model = sg.Model()
    first, second = model.player(), model.player()
    late, early, extra = second.variable(), first.variable(2), second.variable()
    first.minimize(ca.sumsqr(early - [1, 2]))
    second.minimize((late - 3) ** 2 + (extra - 4) ** 2)
    floor, pin = second.subject_to(late >= 5), second.subject_to(extra == 3)
    result = sg.solve(model)
    assert_allclose(result.x, [1, 2, 5, 3], atol=1e-7)
    assert_allclose(
        [model.multiplier(result, floor), model.multiplier(result, pin)], [4, 2], atol=1e-6
    )


def curved_game(aggregate):
    model = sg.Model()
    players = [model.player() for _ in range(3)]
    x = [player.variable(2, lb=0.01) for player in players]
    wrap = model.aggregate if aggregate else lambda total: total
    total = wrap(sum(ca.sum1(own) for own in x))
    smoke = wrap(sum(ca.sumsqr(own) for own in x) + 0.1 * total)
    for index, (player, own) in enumerate(zip(players, x, strict=True)):
        player.maximize((index + 1) * ca.log(own[0]) + ca.sqrt(own[1]) - 0.01 * own[0] * total)
        player.subject_to(own[0] ** 2 <= 0.15 * total)
    players[0].subject_to(x[0][0] + 2 * x[0][1] == 1)
    model.subject_to(smoke <= 2.5)
    return model


@pytest.mark.parametrize("linear_solver", ["auto", "krylov"])
def test_nonlinear_and_nested_aggregates_change_nothing(linear_solver):
    plain, model = sg.solve(curved_game(False)), curved_game(True)
    result = sg.solve(model, linear_solver=linear_solver)
    assert result.success
    assert_allclose(result.x, plain.x, atol=1e-6)
    assert sg.verify(model, result.x)
    assert check_derivatives(model) == []


@pytest.mark.parametrize("elimination", ["reduced", "primal", "augmented"])
def test_own_rows_that_read_a_total_stay_sparse(elimination):
    model, count = sg.Model(), 400
    firms = [model.player() for _ in range(count)]
    outputs = [firm.variable(lb=0) for firm in firms]
    total = model.aggregate(ca.sum1(ca.vertcat(*outputs)))
    for index, (firm, output) in enumerate(zip(firms, outputs, strict=True)):
        firm.minimize((output - (1 if index else 50)) ** 2)
        firm.subject_to(output <= 0.01 * total)
    model.subject_to(total <= 1000)
    system = sg.KKTSystem(model)
    assert system.jacobian(np.ones(system.size)).nnz < 20 * count
    result = sg.solve(model, linear_solver="direct", options=sg.Options(elimination=elimination))
    assert_allclose(result.x, [399 / 99] + [1] * 399, atol=1e-6)


@pytest.mark.parametrize("method", ["accelerated", "superlinear"])
def test_rosens_weights(method):
    game, weights = gallery.example_7_1(), np.array([1.0, 2.0, 1.5])
    result = sg.solve(game, weights=weights, method=method)
    system = np.block([[game.Q.toarray(), 1 / weights[:, None]], [np.ones(3), 0]])
    assert_allclose(
        np.r_[result.x, result.multipliers[0]], np.linalg.solve(system, np.ones(4)), atol=1e-7
    )
    assert sg.verify(game, result.x)
    assert not sg.verify(game, result.x, variational=True)


def test_copies_get_their_own_multipliers_if_need_be():
    model = sg.Model()
    first, second = model.player(), model.player()
    u, v = first.variable(), second.variable()
    first.minimize(u)
    second.minimize(2 * v)
    rows = [player.subject_to(u + v >= 0) for player in (first, second)]
    result = sg.solve(model)
    assert result.success
    assert_allclose([model.multiplier(result, row) for row in rows], [1, 2], atol=1e-6)
    assert any("separate multipliers" in record.note for record in result.history)


def test_functions_are_evaluated_inside_the_bounds_only():
    model = sg.Model()
    player = model.player()
    x = player.variable(2, lb=[0, 1])
    player.minimize(x[0] * ca.log(x[0]) + (x[1] - 1) ** 1.5 + x[1])
    steps = []
    result = sg.solve(model, [-3, -3], callback=steps.append)
    assert_allclose(result.x, [np.exp(-1), 1], atol=1e-7)
    assert all((step.x > [0, 1]).all() for step in steps)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda model, player, x: model.player("south").variable(), "south has no cost"),
        (lambda model, player, x: model.player("south").minimize(0), "south has no variables"),
        (lambda model, player, x: model.player("north"), "already a player named 'north'"),
        (
            lambda model, player, x: player.minimize(x[0] * ca.SX.sym("stray")),
            "objective of north uses the symbol stray",
        ),
        (lambda model, player, x: player.minimize(x), "must be a scalar"),
        (lambda model, player, x: player.minimize("x"), "must be an expression"),
        (lambda model, player, x: player.minimize(ca.sqrt(-1 - x[0] ** 2)), "north.x0_0 is NaN"),
        (lambda model, player, x: player.subject_to(x[0] < 1), "<=, >= or =="),
        (lambda model, player, x: player.subject_to((x[0] <= x[1]) <= 1), "chains"),
        (lambda model, player, x: player.variable(lb=2, ub=1, name="speed"), "north.speed"),
        (lambda model, player, x: model.set(x, 1), "parameter"),
        (lambda model, player, x: model.value(sg.solve(gallery.example_7_1()), x), "result"),
    ],
)
def test_mistakes_are_named(mistake, named):
    model = sg.Model()
    player = model.player("north")
    x = player.variable(2)
    player.minimize(ca.sumsqr(x))
    with pytest.raises(ValueError, match=named):  # noqa: PT012
        mistake(model, player, x)
        sg.solve(model)
