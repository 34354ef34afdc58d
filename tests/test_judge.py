"""The judge by itself, on points and multipliers that were worked out on paper."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag

import sparsegnep as sg
from sparsegnep.analysis.deviations import _without_traces
from sparsegnep.certify.farkas import conflict
from sparsegnep.certify.optimality import Residuals, assess
from sparsegnep.certify.verdicts import verdict
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.linalg.resources import Resources

TOL = 1e-8


def linear_game(c, A=None, lower=-np.inf, upper=np.inf, *, Q=None, sizes=None, **bounds):
    rows = [] if A is None else [sg.LinearConstraint(A, lower, upper)]
    Q = np.zeros((len(c), len(c))) if Q is None else Q
    return sg.QuadraticGame(sizes or [len(c)], Q, c, constraints=rows, **bounds)


def formula_game(cost, rows=lambda x: [], size=1, **bounds):
    model = sg.Model()
    player = model.player()
    x = player.variable(size, **bounds)
    player.minimize(cost(x))
    for row in rows(x):
        player.subject_to(row)
    return model


def judged(game, x, v=()):
    with np.errstate(all="ignore"):
        return assess(CompiledGame(game).problem, np.array(x, float), np.array(v, float))


def failures(game, x, v=()):
    residuals = vars(judged(game, x, v).residuals)
    return {name for name, value in residuals.items() if not value <= TOL}


CHEAPER = linear_game([1, 2], [[1, 1]], 10, 10, lb=0)
BELOW_ONE = linear_game([-4], [[1]], upper=1, Q=[[2]])  # min (x - 2)², so the multiplier is 2


@pytest.mark.parametrize(
    ("game", "x", "v"),
    [
        (CHEAPER, [10, 0], [-1]),
        (BELOW_ONE, [1], [2]),
        (linear_game([-4], Q=[[2]]), [2], []),
        (linear_game([0], Q=[[2]]), [0], []),  # nothing gives a size
        (linear_game([0, 0], [[1, 1]], 1, 1), [0.3, 0.7], [1e-9]),  # no cost at all
        (linear_game([1, 0], [[0, 1]], upper=5, lb=[1, -9]), [1, 2], [0]),  # one without a cost
        (linear_game([1], lb=1e9), [1e9 - 1e-6], []),  # rounding, at a bound
        (linear_game([1, 2], [[1, 1]], 2e9 + 1, 2e9 + 1, lb=1e9), [1e9 + 1 + 5e-7, 1e9], [-1]),
        (linear_game([1, 1, -1], [[1, -1, 0]], 0, 0, lb=0, ub=5), [1e-15, 0, 5], [0]),
    ],
)
def test_solutions_pass(game, x, v):
    assert not failures(game, x, v)
    assert status(game, x, v) == "solved"


@pytest.mark.parametrize(
    ("failed", "game", "x", "v"),
    [
        ("primal", CHEAPER, [9.999, 0], [-1]),
        ("primal", CHEAPER, [10.001, 0], [-1]),
        ("primal", BELOW_ONE, [2], [0]),
        ("primal", linear_game([1], lb=0, ub=1), [-1e-3], []),
        ("primal", linear_game([-1], lb=0, ub=1), [1.001], []),
        ("primal", linear_game([1], [[1]], lower=1e-15, lb=0), [5e-16], [0]),
        # Large numbers elsewhere hide no violation.
        ("primal", linear_game([0, 0, -1], [[1, -1, 0]], 0, 0, lb=0, ub=1e5), [1e-6, 0, 1e5], [0]),
        (
            "primal",
            linear_game([0, 0, -1], [[1, -1, 0]], 0, 0, Q=1e-6 * np.diag([0, 0, 1])),
            [1e-5, 0, 1e6],
            [0],
        ),
        ("dual", linear_game([-4], Q=[[2]]), [2 + 1e-6], []),
        ("dual", linear_game([-4e-12], Q=[[2]]), [1e-12], []),  # small units
        ("dual", linear_game([0], Q=[[2]]), [1e-12], []),  # which is 1 in another unit
        ("dual", linear_game([-2e15 - 20], Q=[[2]], lb=1e15), [1e15 + 8], []),  # no rounding error
        ("dual", CHEAPER, [0, 10], [-2]),
        ("dual", linear_game([4], [[1]], upper=1, Q=[[2]]), [1], [-6]),  # the wrong sign
        ("dual", linear_game([-1, -1e9], lb=0, ub=[np.inf, 1]), [1e3, 1], []),
        ("dual", linear_game([0, -1e12], Q=np.diag([2, 1e12])), [1e-3, 1], []),
        # Multipliers that cancel buy no tolerance.
        ("dual", linear_game([1, 2], [[1, 1]] * 2, 10, 10), [5, 5], [1e15, -1e15 - 1]),
        ("dual", linear_game([1, 2], [[1, 1]] * 2, 10, 10, lb=0), [5, 5], [1e19, -1e19]),
        ("complementarity", CHEAPER, [5, 5], [-1]),
        ("complementarity", BELOW_ONE, [0.5], [3]),
        ("complementarity", linear_game([1, 2, 1e12], [[1] * 3], 10, 10, lb=0), [9, 1, 0], [-1]),
        # The origin is far away.
        ("complementarity", linear_game([1], [[1]], lower=1e6), [1e6 + 1e-3], [1]),
        ("complementarity", linear_game([1], lb=1e9), [1e9 + 1], []),
        # A small player beside a large one.
        ("complementarity", linear_game([1e-9, -1], lb=0, ub=1, sizes=[1, 1]), [0.5, 1], []),
    ],
)
def test_each_error_is_found(failed, game, x, v):
    assert failed in failures(game, x, v)


def test_one_residual_is_enough_to_refuse():
    for residuals in np.eye(3):
        assert not Residuals(*residuals).within(0.5)


def test_a_force_counts_over_the_way_that_it_would_push():
    """The force is small beside its terms, but nothing stops it."""
    game = linear_game([1, -1 - 1e-3], [[1, -1]], 0, 0, lb=0, ub=10)
    found = judged(game, [1, 1], [-1])
    assert found.length[1] >= 1
    assert found.gains == pytest.approx([1e-3 * found.length[1]])


def test_fees_count_as_paid_but_buy_no_tolerance():
    """The second player, whose own cost is next to nothing, pays for the first one's row."""
    game = linear_game([1, 1e-9], [[1, 1]], 2, 2, lb=0, ub=[9, 1.5], sizes=[1, 1])
    assert judged(game, [0.5, 1.5 - 1e-3], [-1]).cost_scales[1] > 1e-4
    assert judged(game, [0.5, 1.5 - 1e-3], [-1e9]).cost_scales.max() < 2


def test_little_money_excuses_no_blunt_pair():
    """The second variable is far from its bound, though next to nothing is lost by it."""
    game = linear_game([1, 1e-12], [[1, 0]], lower=1, Q=np.diag([1, 0]), lb=0, ub=2)
    found = judged(game, [1, 0.5], [2])
    assert found.gains < TOL * found.cost_scales
    assert found.residuals.complementarity > TOL


def test_a_violation_counts_times_its_multiplier():
    """Rows that are nearly parallel: a violation of 1e-9 buys a tenth of the cost."""
    game = linear_game([0, 1], [[1, -1e-8], [-1, 0]], upper=[1 - 1e-8, -1], lb=[0, 0])
    assert failures(game, [1, 0.9], [1e8, 1e8]) == {"complementarity"}


def test_what_is_not_defined_does_not_pass():
    game = formula_game(lambda x: ca.sqrt(x - 1), lb=0, ub=2)
    assert failures(game, [0]) == {"primal", "dual", "complementarity"}


def status(game, x, v=()):
    return verdict(judged(game, x, v), TOL, Resources())[0].status


@pytest.mark.parametrize(
    ("game", "x", "v"),
    [
        (linear_game([0], Q=[[-2]], lb=-1, ub=1), [0], []),
        (linear_game([0], Q=[[-2]], lb=-1, ub=0), [0], []),
        (linear_game([0], Q=[[-2]], lb=0, ub=1), [0], []),
        (formula_game(lambda x: x**3, lb=-1, ub=1), [0], []),
        (formula_game(lambda x: -(x**3), lb=-1, ub=1), [0], []),
        (formula_game(lambda x: x[1], lambda x: [ca.sumsqr(x) == 1], 2), [0, 1], [-0.5]),
        (formula_game(lambda x: 1e18 - x**4, lb=-1, ub=1), [0], []),
        # A cost that cannot be avoided hides no maximum.
        (
            linear_game([1, 1e4], [[0, 1]], 1e3, 1e3, Q=np.diag([-2, 0]), lb=0, ub=[1, np.inf]),
            [0.5, 1e3],
            [-1e4],
        ),
        # The steepest way down is blocked by bounds that have no multiplier.
        (
            linear_game(
                [0] * 4,
                Q=block_diag([[1, 9], [9, 1]], [[1, 1.01], [1.01, 1]]),
                lb=[0, 0, -1, -1],
                ub=1,
            ),
            [0] * 4,
            [],
        ),
        # Only a short step gains.
        (formula_game(lambda x: 200 * x**4 - x**2, lb=-1, ub=1), [0], []),
    ],
)
def test_a_stationary_point_that_is_no_minimum(game, x, v):
    assert status(game, x, v) == "not_equilibrium"


@pytest.mark.parametrize(
    ("game", "x", "v"),
    [
        (formula_game(lambda x: x**4, lb=-1, ub=1), [0], []),
        (formula_game(lambda x: x**3, lb=0, ub=1), [0], []),
        (formula_game(lambda x: x**3, lambda x: [x >= 0]), [0], [0]),
        (linear_game([0, 0], Q=[[0, 1], [1, 0]], lb=0, ub=1), [0, 0], []),
        (linear_game([0, 0], -np.eye(2), upper=0, Q=[[0, 1], [1, 0]]), [0, 0], [0, 0]),
    ],
)
def test_a_minimum_that_its_hessian_does_not_show(game, x, v):
    assert status(game, x, v) == "solved"


def proves(game, x, weights):
    with np.errstate(all="ignore"):
        problem = CompiledGame(game).problem
        return bool(conflict(problem, np.array(x, float), np.array(weights, float)))


APART = linear_game([0], [[1], [-1]], upper=[1, -2])  # x <= 1 and x >= 2
SUM = {"c": [0, 0], "A": [[1, 1]], "lower": 3, "upper": 3, "lb": 0}


@pytest.mark.parametrize(
    ("game", "x", "weights"),
    [
        (APART, [0], [1, 1]),
        (APART, [7], [1, 1 + 1e-13]),
        (linear_game(**SUM, ub=1), [0.5, 0.5], [-1]),
        (formula_game(lambda x: x, lambda x: [x**2 <= -1]), [1e-9], [1]),
    ],
)
def test_a_farkas_vector_is_accepted(game, x, weights):
    assert proves(game, x, weights)


@pytest.mark.parametrize(
    ("game", "x", "weights"),
    [
        (linear_game([0], [[1], [-1]], upper=[2, -1]), [0], [-1, -1]),  # the wrong sign
        (linear_game([0], [[1], [-1]], upper=[2, -1]), [0], [1, 1]),
        (linear_game(**SUM, ub=2), [0.5, 0.5], [-1]),  # the box has room
        (linear_game(**SUM | {"lower": 1, "upper": 1}, ub=2), [2, 2], [1]),
        # x = 2e9 is feasible, though the slopes nearly cancel.
        (linear_game([0, 0], [[1, -1], [-1 - 1e-9, 1]], upper=[0, -1]), [0, 0], [1, 1]),
        (linear_game([0], [[1], [-1]], upper=[1, -1 - 1e-12]), [1], [1, 1]),  # errors in the data
        (formula_game(lambda x: x, lambda x: [x**2 >= 1]), [0], [1]),
        (formula_game(lambda x: x, lambda x: [x**2 - x**4 / 1e4 <= -1]), [0], [1]),
        (formula_game(lambda x: x, lambda x: [ca.exp(-((x - 777) ** 2)) >= 0.5]), [0], [1]),
    ],
)
def test_anything_else_proves_nothing(game, x, weights):
    assert not proves(game, x, weights)


@pytest.mark.parametrize("limit", [1.0, 1e-6])
def test_a_row_without_variables_is_its_own_proof(limit):
    game = linear_game([1, 1], [[0, 0], [1, 1]], [limit, 1], lb=0, ub=[1, 1e9])
    assert sg.solve(game).status == "infeasible"


def planted_with_fixed_variables(size, seed):
    """An x, the forces that hold some of it on 0, and bounds that fix a fifth of it."""
    rng = np.random.default_rng(seed)
    force = rng.uniform(0.5, 2, size) * (rng.random(size) < 0.4)
    x, is_fixed = rng.uniform(0.5, 2, size) * (force == 0), rng.random(size) < 0.2
    return x, force, {"lb": x * is_fixed, "ub": np.where(is_fixed, x, 9)}


@pytest.mark.filterwarnings("ignore:The tolerance leaves")
@pytest.mark.parametrize("seed", range(4))
def test_a_fixed_neighbour_shrinks_no_scale_where_its_multiplier_is_not_given(seed):
    x, force, bounds = planted_with_fixed_variables(200, seed)
    Q = 3 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
    game = linear_game(force - Q @ x, Q=Q, sizes=[1] * 200, **bounds)
    problem, near = CompiledGame(game).problem, x + 1e-15 * (bounds["ub"] > x)
    multipliers = -force[bounds["lb"] == bounds["ub"]]
    with_them, without = (assess(problem, near, v) for v in (multipliers, 0 * multipliers))
    is_free = bounds["lb"] < bounds["ub"]
    assert np.allclose(without.cost_scales[is_free], with_them.cost_scales[is_free], atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_fixed_variable_is_on_no_pole(seed):
    """The forces on many cancel only to rounding, and so seem to be about to cease."""
    x, force, bounds = planted_with_fixed_variables(300, seed)
    model = sg.Model()
    players = model.players(300, "player")
    own = players.variable(**bounds)
    players.minimize(ca.exp(own) + own * players.data(force - np.exp(x) - 0.7))
    model.subject_to(players.sum(own) <= x.sum())
    problem = CompiledGame(model).problem
    multipliers = np.append(0.7, -force[bounds["lb"] == bounds["ub"]])
    assert assess(problem, x, multipliers).residuals.within(TOL)


def test_rounding_beside_a_bound_is_no_pole():
    """Both x[1] and z are degenerate, and a trace of z would outweigh one of x[1]."""
    model = sg.Model()
    first, second = model.player(), model.player()
    x, z = first.variable(2, lb=0), second.variable(lb=0)
    first.minimize(-x[0] - x[1] + x[1] ** 2 / 2 - 10 * x[1] * z)
    second.minimize(ca.exp(z) - 2 * z)
    model.subject_to(x[0] + x[1] + z <= 1)
    assert judged(model, [1, 0, 0], [1 - 2e-16]).residuals.within(TOL)


def test_best_responses_lose_only_the_slopes_that_vanish():
    game = formula_game(ca.sum1, lambda x: [x[0] + x[1] + x[2] ** 2 <= 1], size=3, lb=0)
    found = replace(judged(game, [1, 0, 1e-12], [0]), length=np.array([1, 1e-10, 1]))
    slopes = found.problem.rows.derivatives(found.x, np.zeros(0)).own
    assert slopes.nnz == 3
    assert _without_traces(found, slopes).toarray().tolist() == [[1, 1, 0]]
