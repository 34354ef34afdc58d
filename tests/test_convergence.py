"""A sample of the benchmark suites, and the kinds of game that each safeguard is there for."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from benchmarks.suites.cases import RIGHT, attempt
from benchmarks.suites.crossing import crossings
from benchmarks.suites.hopeless import hopeless_games
from benchmarks.suites.literature import KojimaShindo, kojima_shindo_starts
from benchmarks.suites.smooth_games import KINDS, smooth_game, smooth_games
from sparsegnep import gallery

TYPICAL = 11  # the mean iterations of the classic runs, and of the planted smooth games


def program(cost, size, *rows, lb=None, ub=None):
    model = sg.Model()
    player = model.player()
    x = player.variable(size, lb=lb, ub=ub)
    player.minimize(cost(x))
    for row in rows:
        player.subject_to(row(x))
    return model


def solved(game, x0=None, within=60):
    result = sg.solve(game, x0)
    assert result.success, result.message
    assert result.iterations <= within
    return result


def notes(result):
    return " ".join(record.note for record in result.history)


@pytest.mark.parametrize(
    ("build", "within"),
    [
        *((build, 60) for build in list(kojima_shindo_starts().values())[:10]),
        *((build, 60) for build in smooth_games(range(3)).values()),
        *((build, 5 * TYPICAL) for build in hopeless_games().values()),
        (crossings(5, 30)["seed 1"], 100),
    ],
)
def test_a_sample_of_the_suites(build, within):
    outcome = attempt(build())
    assert outcome.grade == RIGHT, outcome.status
    assert outcome.iterations < within


@pytest.mark.parametrize("kind", KINDS)
def test_the_planted_point_is_an_equilibrium(kind):
    assert sg.verify(*smooth_game(kind, 0))


def test_a_curved_valley():
    model = program(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 2, lb=[-np.inf, -1.5]
    )
    result = solved(model, [-2, 1], within=30)
    assert_allclose(result.x, 1, atol=1e-6)
    assert {"descent"} == {r.kind for r in result.history} & {"descent", "rewind", "restart"}


def test_kojima_shindo_from_the_default_start():
    result = solved(KojimaShindo(), within=30)
    assert np.abs(result.x - KojimaShindo.SOLUTIONS).max(axis=1).min() < 1e-6


def test_water_filling_in_any_unit():
    def filled(u):
        rate = lambda p: -ca.log(1 + p[0] / (0.5 * u)) - ca.log(1 + p[1] / u)  # noqa: E731
        result = solved(program(rate, 2, lambda p: p[0] + p[1] <= 2 * u, lb=0))
        assert_allclose(result.x / u, [1.25, 0.75], rtol=1e-6)
        return result.iterations

    assert np.ptp([filled(u) for u in (1, 1e-10, 1e10)]) <= 2


def test_many_players_each_leave_their_own_maximum():
    tilt = np.linspace(-0.1, 0.1, 500)
    result = solved(sg.QuadraticGame([1] * 500, -sparse.eye_array(500), tilt, lb=-1, ub=1))
    assert_allclose(np.abs(result.x), 1, atol=1e-7)
    assert "saddle" not in notes(result)


def test_a_start_that_is_far_too_small_is_widened():
    """Each variable must be twice the last plus the one before, as Pell's numbers are."""
    n = 14
    growth = sparse.diags_array([-1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    rows = sg.LinearConstraint(growth, lb=0, owner=0)
    result = solved(
        sg.QuadraticGame([n], 0 * np.eye(n), 1, lb=1.0 * (np.arange(n) == 1), constraints=rows)
    )
    pell = ((1 + 2**0.5) ** np.arange(n) - (1 - 2**0.5) ** np.arange(n)) / 8**0.5
    assert_allclose(result.x, pell, rtol=1e-6, atol=1e-6)
    assert "wider" in notes(result)


def test_linearised_rows_that_contradict_each_other():
    """Wächter and Biegler's example, on which steps that keep to them cannot converge."""
    rows = lambda x: x[0] ** 2 - x[1] == 1, lambda x: x[0] - x[2] == 0.5
    result = solved(program(lambda x: x[0], 3, *rows, lb=[-np.inf, 0, 0]), [-2, 3, 1])
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


def test_a_start_at_which_the_row_has_no_slope():
    result = solved(program(lambda x: x[0] ** 2 + 4 * x[1] ** 2, 2, lambda x: x[0] * x[1] >= 2))
    assert_allclose(np.abs(result.x), [2, 1], atol=1e-6)


def test_the_search_finds_what_no_path_leads_to():
    """The second player's cost fades as the central path nears (0, 1), which is no minimum."""
    model = sg.Model()
    first, second = model.player(), model.player()
    x, y = first.variable(), second.variable()
    first.minimize((x - 2) ** 2 * (y - 4) ** 4)
    second.minimize((y - 3) ** 2 * x**4)
    first.subject_to(x + y <= 1)
    second.subject_to(2 * x + y <= 2)
    result = solved(model, [0, 0], within=40)
    assert np.abs(result.x - [[2, -2], [-2, 3], [1, 0]]).max(axis=1).min() < 1e-6
    assert "least-squares" in notes(result)


def test_a_fit_with_parameters_of_very_different_sizes():
    """Meyer's thermistor, whose least sum of squares is published by Moré, Garbow and Hillstrom."""
    ohms = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    ohms += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    degrees = 45 + 5 * np.arange(1, 17)
    model = program(lambda x: ca.sumsqr(x[0] * ca.exp(x[1] / (x[2] + degrees)) - ca.DM(ohms)), 3)
    assert solved(model, [0.02, 4000, 250], 300).costs == pytest.approx(87.9458, rel=1e-5)


def test_a_concave_row_that_is_flat_at_the_origin_proves_nothing():
    centres = np.vstack([np.eye(3), -np.eye(3), np.zeros(3)])
    rows = [lambda x, centre=centre: ca.sumsqr(x - centre) >= 0.8 for centre in centres]
    for start in (None, [0.01, 0.02, 0], [1e-9, 0, 0]):
        assert sg.solve(program(lambda x: 0, 3, *rows, lb=-1, ub=1), start).status != "infeasible"


def test_a_price_setter_with_a_linear_cost_gets_a_factorisation():
    result = solved(gallery.gas_market(50, 10, 4, clearing="auctioneer"))
    assert not any(record.krylov_iterations for record in result.history)


def test_a_run_that_recovers_resumes_exactly(tmp_path):
    rows = lambda x: x[0] ** 2 - x[1] == 1, lambda x: x[0] - x[2] == 0.5
    model = program(lambda x: x[0], 3, *rows, lb=[-np.inf, 0, 0])
    whole = sg.solve(model, [-2, 3, 1])
    assert any(record.kind in ("restart", "rewind") for record in whole.history)
    for limit in range(1, whole.iterations + 1):
        part = sg.solve(model, [-2, 3, 1], max_iter=limit, checkpoint=tmp_path / "run.npz")
    assert np.array_equal(part.z, whole.z)


def test_a_membrane_over_an_obstacle():
    """Each node's own minimum is near, but all together sag by thousands of times as much."""
    side = 60
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    Q, load = sparse.kronsum(line, line).tocsr(), np.full(side**2, 240 / side**2)
    result = sg.solve(sg.QuadraticGame([1] * side**2, Q, -load, lb=0, ub=8))
    assert result.success
    assert result.iterations <= 20
    assert_allclose(result.x, np.clip(result.x - (Q @ result.x - load), 0, 8), atol=1e-6)
    assert 0 < np.count_nonzero(result.x > 8 - 1e-6) < side**2
