"""Algorithm 1 against the figures and statements of Dreves's paper."""

from itertools import pairwise

import numpy as np
import pytest
from newton_checks import newton_residual, one_copy_per_player, steps_of
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.analysis import convergence

# Table 7.1: σ, η, t and ‖H‖.
LINEAR = """\
1.00e-01 0.500 1.000 2.46e+02
1.00e-01 0.500 1.000 6.90e+01
1.00e-01 0.500 1.000 1.66e+01
1.00e-01 0.500 1.000 4.01e+00
1.00e-01 0.500 1.000 1.11e+00
1.00e-01 0.500 1.000 2.60e-01
1.00e-01 0.500 0.500 1.48e-01
6.11e-02 0.500 0.500 8.32e-02
3.44e-02 0.500 0.500 4.53e-02
1.84e-02 0.500 0.500 2.40e-02
9.52e-03 0.500 0.500 1.24e-02
4.85e-03 0.500 0.500 6.36e-03
2.45e-03 0.500 0.500 3.22e-03
1.23e-03 0.500 0.500 1.62e-03
6.16e-04 0.500 0.500 8.14e-04
3.08e-04 0.500 0.500 4.08e-04
1.54e-04 0.500 0.500 2.04e-04
7.72e-05 0.500 0.500 1.02e-04
3.86e-05 0.500 0.500 5.10e-05
1.93e-05 0.500 0.500 2.55e-05
9.65e-06 0.500 0.500 1.28e-05
4.83e-06 0.500 0.500 6.38e-06
2.41e-06 0.500 0.500 3.19e-06
1.21e-06 0.500 0.500 1.60e-06
6.03e-07 0.500 0.500 7.98e-07
3.02e-07 0.500 0.500 3.99e-07
1.51e-07 0.500 0.500 1.99e-07
7.54e-08 0.500 0.500 9.97e-08
3.77e-08 0.500 0.500 4.98e-08
1.89e-08 0.500 0.500 2.49e-08
9.43e-09 0.500 0.500 1.25e-08
4.71e-09 0.500 0.500 6.23e-09
2.36e-09 0.500 0.500 3.12e-09
1.18e-09 0.500 0.500 1.56e-09
5.89e-10 0.500 0.500 7.79e-10"""
SUPERLINEAR = """\
1.00e-01 0.500 1.000 2.46e+02
1.00e-01 0.500 1.000 6.90e+01
1.00e-01 0.500 1.000 1.66e+01
1.00e-01 0.500 1.000 4.01e+00
1.00e-01 0.500 1.000 1.11e+00
1.00e-01 0.500 1.000 2.60e-01
1.00e-01 0.500 0.500 1.48e-01
5.84e-02 0.535 0.535 7.90e-02
2.56e-02 0.638 0.638 3.36e-02
7.54e-03 0.743 0.743 1.02e-02
1.30e-03 0.840 0.840 1.91e-03
1.10e-04 0.918 0.918 1.74e-04
3.46e-06 0.969 0.969 5.65e-06
2.75e-08 0.992 0.992 4.53e-08
3.18e-11 0.999 0.999 5.23e-11"""


@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize(
    ("method", "table", "count"),
    [("linear", LINEAR, 34), ("superlinear", SUPERLINEAR, 14)],
    ids=["left", "right"],
)
def test_table_7_1(method, table, count, copies):
    game = one_copy_per_player(gallery.example_7_1()) if copies else gallery.example_7_1()
    result = sg.solve(game, method=method, tol=1e-9, options=sg.Options(merge_copies=False))
    rows = [f"{r.sigma:.2e} {r.eta:.3f} {r.step:.3f} {r.residual:.2e}" for r in result.history]
    assert rows == table.splitlines()
    assert result.iterations == count
    assert_allclose(result.x, np.array([6, 2, 5]) / 13, atol=1e-8)


def random_game(seed):
    """Bounds on both sides, shared and own rows, an equality and an aggregate."""
    rng = np.random.default_rng(seed)
    base = gallery.planted_game(5, size=3, shared=3, seed=seed).game
    B = rng.uniform(0, 1, (2, 15))
    own = sg.LinearConstraint(
        np.eye(15)[[0, 4]] + np.eye(15)[[1, 5]], [0.5, 1], [3, 1], owner=[0, 1]
    )
    shared = sg.LinearConstraint(rng.uniform(0.1, 1, (3, 15)), ub=rng.uniform(3, 6, 3))
    return sg.QuadraticGame(
        base.sizes, base.Q, base.c, lb=0, ub=4, constraints=[shared, own], aggregate=(0.2 * B.T, B)
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("elimination", ["auto", "reduced", "primal", "augmented"])
@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
def test_steps_solve_the_assembled_system(seed, elimination, linear_solver):
    game = random_game(seed)
    options = sg.Options(elimination=elimination)
    result, steps = steps_of(
        game, method="superlinear", linear_solver=linear_solver, options=options
    )
    assert result.success
    system = sg.KKTSystem(game)
    for step in steps:
        rho, H, root = newton_residual(system, 15, step)
        assert np.linalg.norm(root * rho) <= max(step.delta, 1e-9) * np.linalg.norm(root * H)
    assert linear_solver == "krylov" or not any(step.delta for step in steps)


@pytest.mark.parametrize("seed", range(6))
def test_a_shared_row_stored_once_gives_the_iterates_of_copies(seed):
    game = random_game(seed)
    once, steps = steps_of(game, method="linear", tol=1e-5)
    apart, copied = steps_of(
        one_copy_per_player(game), method="linear", tol=1e-5, options=sg.Options(merge_copies=False)
    )
    assert once.success
    assert_allclose([step.x for step in steps], [step.x for step in copied], atol=1e-7)
    for name in ("residual", "potential", "sigma"):
        assert_allclose(
            *([getattr(record, name) for record in run.history] for run in (once, apart)), rtol=1e-5
        )


@pytest.mark.parametrize("c_tilde", [1.0, 0.05])
def test_inexact_steps_obey_a7_and_a8(c_tilde):
    game = one_copy_per_player(gallery.cournot_markets(120))
    result, steps = steps_of(
        game, method="superlinear", linear_solver="krylov", options=sg.Options(c_tilde=c_tilde)
    )
    assert result.success
    system, n, shares = sg.KKTSystem(game), len(game.c), []
    m, copies = len(system.multiplicity), game.constraints[1].A
    _, first, same = np.unique(copies @ np.arange(n) ** 1.5, return_index=True, return_inverse=True)
    assert len(first) >= 50
    for step in steps:
        rho, H, _ = newton_residual(system, n, step)
        shares.append(np.linalg.norm(rho) / np.linalg.norm(H))
        assert shares[-1] <= step.delta
        assert step.floored or step.delta <= c_tilde * H[n : n + 2 * m].min() * (1 + 1e-12)
        for end in (n + m, n + 2 * m):  # (A7) for ρ₂, and the same for ρ₃
            of_copies = rho[end - len(same) : end]
            assert np.array_equal(of_copies, of_copies[first][same])
    assert max(shares) > 1e-5
    assert sum(record.krylov_iterations for record in result.history) > len(steps)


def test_the_accelerated_method_can_obey_a8():
    game = gallery.cournot_markets(120)
    result, steps = steps_of(game, linear_solver="krylov", options=sg.Options(strict_forcing=True))
    assert result.success
    system, n = sg.KKTSystem(game), len(game.c)
    m = len(system.multiplicity)
    for step in steps:
        H = system.residual(step.z)
        assert step.floored or step.delta <= H[n + m : n + 2 * m].min() * (1 + 1e-12)
        assert step.record.linear_residual <= step.delta


@pytest.mark.parametrize("linear_solver", ["direct", "krylov"])
@pytest.mark.parametrize(
    "game", [gallery.example_7_1(), gallery.planted_game(250).game], ids=["7.1", "1000"]
)
def test_rates_of_theorems_4_12_and_5_2(game, linear_solver):
    linear = sg.solve(game, method="linear", linear_solver=linear_solver, tol=1e-9)
    found = convergence(game, linear)
    assert found.rate < 0.51
    assert linear.iterations <= found.iteration_bound
    fast = sg.solve(game, method="superlinear", linear_solver=linear_solver, tol=1e-9)
    last = [record.residual for record in fast.history[-3:]]
    assert all(after <= 1.05 * before**1.4 for before, after in pairwise(last))
    assert convergence(game, fast).order >= 1.4 - 1e-3  # Table 7.1 itself ends at 1.3999


def test_potential_falls_and_is_the_papers():
    game = gallery.example_7_1()
    result, steps = steps_of(game, method="linear")
    H = sg.KKTSystem(one_copy_per_player(game)).residual(np.r_[np.zeros(3), np.full(12, 10.0)])
    assert result.history[0].potential == pytest.approx(9 * np.log(H @ H) - np.log(H[3:]).sum())
    assert sg.KKTSystem(game).potential(steps[3].z) == pytest.approx(result.history[3].potential)
    assert (np.diff([record.potential for record in result.history]) < 0).all()
    assert np.isnan(sg.KKTSystem(game).potential(-steps[0].z))


def test_jacobian_is_the_derivative_of_the_residual():
    system = sg.KKTSystem(gallery.classic_game("oligopoly"))
    assert list(system.multiplicity) == [1, 1, 1, 1, 1, 5]
    z = np.random.default_rng(0).uniform(1, 2, system.size)
    differences = [
        (system.residual(z + e) - system.residual(z - e)) / 2e-6 for e in 1e-6 * np.eye(len(z))
    ]
    assert_allclose(system.jacobian(z).toarray(), np.transpose(differences), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 1},
        {"eta": 0},
        {"sigma0": 1.5},
        {"c_hat": 0},
        {"zeta": 6},
        {"zeta": 12},
        {"delta": 0.5},
        {"c_tilde": -1},
    ],
)
def test_parameters_outside_the_papers_ranges(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sg.solve(gallery.example_7_1(), method="superlinear", options=sg.Options(**options))
