"""verify, and the diagnostics."""

import numpy as np
import pytest
from newton_checks import one_copy_per_player
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep import analysis, gallery
from sparsegnep.networks import RoutingGame


def test_gains_are_those_of_the_best_responses():
    # Against 2 and 4, the duopolists' best responses are 6 and 7.
    found = sg.verify(gallery.classic_game("duopoly"), [2, 4])
    assert_allclose(found.gains, [16, 9], atol=1e-6)
    assert not found.is_equilibrium
    assert not found.is_local


def test_nonlinear_gains_are_exact():
    model = sg.Model()
    player = model.player("solo")
    x = player.variable(2)
    player.minimize(x[0] + x[1])
    player.subject_to(x[0] ** 4 + x[1] ** 4 <= 2)
    found = sg.verify(model, [0, 0.5])
    assert found.gains[0] == pytest.approx(2.5, abs=1e-6)
    assert "solo can gain" in str(found)


def test_violations_are_named():
    game = gallery.example_7_1()
    assert "constraints[0] row 0" in sg.verify(game, [1, 1, 1]).message
    assert "x[1] of player 1" in sg.verify(game, [0.5, -0.1, 0.5]).message


def test_a_nonconvex_player_gets_a_local_check():
    game = sg.QuadraticGame([1], [[-2]], [0.5], lb=-1, ub=1)
    found = sg.verify(game, [1])  # -1 is better, but far away
    assert found.is_equilibrium
    assert found.is_local
    assert "local check" in found.message
    assert not sg.verify(game, [0.25])


def test_price_takers_are_judged_by_their_own_inequality():
    roads = gallery.road_network(6, zones=5).with_demand_scale(2)
    nash, wardrop = RoutingGame(roads), RoutingGame(roads, behavior="wardrop")
    strategic, selfish = sg.solve(nash), sg.solve(wardrop)
    assert [
        bool(sg.verify(game, result)) for game in (nash, wardrop) for result in (strategic, selfish)
    ] == [True, False, False, True]
    gap = sg.verify(wardrop, strategic).gains.sum() / wardrop.total_cost(strategic)
    assert gap == pytest.approx(wardrop.relative_gap(strategic), rel=1e-4)


@pytest.mark.parametrize("method", ["accelerated", "linear", "superlinear"])
def test_the_indicator_finds_the_planted_active_set(method):
    planted = gallery.planted_game(60, seed=3)
    found = analysis.active_set(planted.game, sg.solve(planted.game, method=method))
    assert np.array_equal(found.active, planted.active)
    assert_allclose(found.indicator, planted.active - 1.0, atol=1e-3)


def verdicts(game, **arguments):
    report = analysis.check_assumptions(
        game, sg.solve(game, **{"method": "superlinear"} | arguments)
    )
    assert len(str(report).splitlines()) == 8
    return {name: finding.verdict for name, finding in report.items()}


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
def test_example_7_1_meets_all_assumptions(linear_solver):
    for game in (gallery.example_7_1(), one_copy_per_player(gallery.example_7_1())):
        assert set(verdicts(game, linear_solver=linear_solver).values()) == {"holds"}


def test_broken_assumptions_are_flagged():
    assert (
        verdicts(sg.QuadraticGame([1, 1], np.zeros((2, 2)), [1, -1], lb=0, ub=1))["A4"] == "fails"
    )
    no_multiplier = verdicts(gallery.classic_game("degenerate"))
    assert (no_multiplier["A4"], no_multiplier["A5"]) == ("holds", "fails")
    dependent = sg.QuadraticGame(
        [2], np.eye(2), 1, lb=0, constraints=[sg.LinearConstraint([1, 1], lb=0)]
    )
    assert verdicts(dependent)["A5"] == "fails"
    assert verdicts(sg.QuadraticGame([1, 1], [[1, 3], [3, 1]], 1, lb=0))["A6"] == "fails"
    assert verdicts(sg.QuadraticGame([1], [[0]], -1, lb=0), method="accelerated")["A1"] != "holds"


def test_what_is_too_large_is_undecided():
    found = verdicts(gallery.planted_game(200).game, method="accelerated", linear_solver="krylov")
    assert [found[name] for name in ("A4", "A5", "A6", "A8")] == [
        "holds",
        "undecided",
        "undecided",
        "fails",
    ]


def test_convergence_plot():
    results = [
        sg.solve(gallery.example_7_1(), method=method) for method in ("linear", "accelerated")
    ]
    lines = analysis.plot_convergence(*results).axes[0].lines
    assert [len(line.get_ydata()) for line in lines] == [len(result.history) for result in results]


class Callbacks(sg.Game):
    """Costs x_i y + x_i⁴ with y the total, in a shared ball; `wrong` spoils one entry."""

    def __init__(self, wrong=""):
        self.wrong = wrong
        ball = sg.NonlinearConstraint(
            1, lambda x, y: [x @ x], self.ball_jacobian, self.ball_hessian, ub=1
        )
        super().__init__([1] * 5, constraints=[ball], aggregate=np.ones((1, 5)))

    def spoiled(self, name, values):
        values.flat[3] += self.wrong == name
        return values

    def costs(self, x, y):
        return self.spoiled("costs", np.ones(5)) * x * y + x**4 - 9 * x

    def gradient(self, x, y):
        return y + x + 4 * x**3 - 9

    def jacobian(self, x, y):
        return self.spoiled("S", np.diag(1 + 12 * x**2)), self.spoiled("U", np.ones((5, 1)))

    def ball_jacobian(self, x, y):
        return self.spoiled("G", 2 * x[None]), None

    def ball_hessian(self, x, y, v):
        return self.spoiled("hessian", 2 * v[0] * np.eye(5)), None


def test_a_callback_game():
    assert analysis.check_derivatives(Callbacks()) == []
    assert_allclose(sg.solve(Callbacks()).x, 5**-0.5)


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ("costs", "gradient (player, variable): entry (3, 3)"),
        ("S", "jacobian by x: entry (0, 3) is 1,"),
        ("U", "jacobian by y: entry (3, 0) is 2,"),
        ("G", "constraints' jacobian by x: entry (0, 3)"),
        ("hessian", "constraints' hessian by x: entry (0, 3)"),
    ],
)
def test_the_wrong_entry_is_named(wrong, named):
    (mismatch,) = analysis.check_derivatives(Callbacks(wrong))
    assert str(mismatch).startswith(named)


@pytest.mark.parametrize(("unused", "is_equilibrium"), [(5e-15, True), (0.5, False)])
def test_a_slight_violation_counts_against_the_whole_cost(unused, is_equilibrium):
    # The first player can move only its cheap variable. No common multiplier fits the second row.
    rows = sg.LinearConstraint([[0, 1, 0, 1, 0], [0, 0, 1, 0, 1]], lb=[2, -np.inf], ub=2)
    costs = [3e-4, -5, -5, -5, -2]
    game = sg.QuadraticGame([2, 2, 1], np.zeros((5, 5)), costs, lb=0, ub=2, constraints=[rows])
    assert bool(sg.verify(game, [unused, 1 + 2e-7, 1, 1, 1])) == is_equilibrium


@pytest.mark.parametrize("split", [0.5, 0.3], ids=["common multipliers", "others"])
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_trace_of_a_player_who_uses_nothing_refutes_no_equilibrium(split, unit):
    """Two players split a resource. The third would use nothing, and has no other cost."""
    resource = sg.LinearConstraint([[1, 1, 0]], ub=unit)
    game = sg.QuadraticGame(
        [1, 1, 1], np.eye(3), [-unit, -unit, unit], lb=0, constraints=[resource]
    )
    assert sg.verify(game, unit * np.array([split, 1 - split, 1e-30]))
    assert "player 2" in sg.verify(game, unit * np.array([split, 1 - split, 1e-4])).message
