"""Planted solutions. SPARSEGNEP_RANDOM_GAMES=500 makes the longer run."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted_games import DISGUISES, planted, separable
from random_games import awkward_game

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.kkt import plans
from sparsegnep.linalg import dense_rows, factorization, fill
from sparsegnep.kkt import condensed, groups, primal, reduced, reduced_krylov
from sparsegnep.kkt.preconditioners import iterations, multigrid
from sparsegnep.solver import accelerated
from sparsegnep.solver.start import magnitudes
from sparsegnep.solver.steps import lanes, polish, step_length

SEEDS = int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", "40"))


def assert_found_and_judged(case, **arguments):
    game = case.game()
    result = sg.solve(game, **arguments)
    assert result.success, result.message
    assert_allclose((result.x - case.x) / case.unit, 0, atol=1e-4)
    assert sg.verify(game, result.x, variational=True)
    refusal = sg.verify(game, case.moved, variational=True)
    assert not refusal
    assert refusal.violation <= 1e-6 < refusal.relative_gains.max()
    return result


@pytest.mark.parametrize("seed", range(SEEDS // 8))
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguise_changes_neither_the_answer_nor_a_verdict(disguise, linear, seed):
    case = disguise(planted(seed, linear), np.random.default_rng(seed + 1000))
    result = assert_found_and_judged(case)
    assert sg.verify(case.game(), case.x, variational=True)
    assert sg.verify(case.game(), result.x)


SPARSE = {factorization: {"DENSE_ROWS": 0, "FULL": {True: 9, False: 9}}, plans: {"DENSE_ROWS": 0}}
PLANNED = SPARSE | {
    plans: {"DENSE_ROWS": 0, "UNPLANNED": 0, "REDUCED_FROM": 0},
    fill: {"TAKEN_AS_FULL": 0},
}
NO_FACTOR = {plans: PLANNED[plans] | {"KRYLOV_FLOPS_PER_UNKNOWN": 0, "KRYLOV_FLOPS_OVERHEAD": 0}}
ALL_DENSE = {fill: {"AMD_LEAST_DENSE": 5, "AMD_DENSE": 0}}
LEAVES = {condensed: {"CACHED_ROWS": 0, "LEAF_SHARE": 0}}
KRYLOV, PRIMAL = {"linear_solver": "krylov"}, {"options": sg.Options(elimination="primal")}


def decoupled(seed):
    return separable(seed, shared=False)


def without_own_rows(seed):
    return separable(seed, own=False)


# The thresholds to move, the games, the arguments of `solve`, and what must then be called.
PATHS = {
    "sparse factors": (SPARSE, separable, {}, (factorization.Qdldl, "factor")),
    "sparse LU": (SPARSE, planted, {}, (factorization.SuperLU, "factor")),
    "predicted fill": (PLANNED, planted, {}, (fill, "_separators")),
    "M by slots": (
        PLANNED | {reduced: {"PENDING_FLOATS": 0}},
        separable,
        {},
        (reduced.ReducedDirect, "_multiply_by_slots"),
    ),
    "M as a Gram matrix": (PLANNED, without_own_rows, {}, (reduced.ReducedDirect, "_upper_gram")),
    "Krylov by choice": (PLANNED | NO_FACTOR, separable, {}, (iterations.Gmres, "solve")),
    "a diagonal for S": (
        PLANNED | NO_FACTOR,
        planted,
        KRYLOV,
        (plans.DiagonalCurvature, "solve"),
    ),
    "core": (
        {reduced_krylov: {"PRODUCTS_BEFORE_CORE": 1}},
        separable,
        KRYLOV,
        (reduced_krylov.CorePreconditioner, "solve"),
    ),
    "conjugate gradients": (
        {reduced_krylov: {"CG_ROWS": 0, "CG_ROWS_PER_VARIABLE": 0}},
        separable,
        KRYLOV,
        (reduced_krylov, "conjugate_gradients"),
    ),
    "restarted GMRES": (
        {iterations: {"BASIS_VECTORS": (2, 2)}},
        separable,
        KRYLOV,
        (iterations.Gmres, "solve"),
    ),
    "many groups": (
        {groups: {"GROUP_VARIABLES": 3, "VARIABLES_PER_ROW": 0}},
        separable,
        KRYLOV,
        (groups.Group, "product"),
    ),
    "multigrid": (
        {multigrid: {"COARSEST": 4}},
        planted,
        KRYLOV | PRIMAL,
        (multigrid, "_Level"),
    ),
    "a border on x": ({primal: {"LONG_ROW": 2}}, planted, PRIMAL, (dense_rows.Border, "solve")),
    "a border in LU": (SPARSE | ALL_DENSE, planted, {}, (dense_rows.Bordered, "solve")),
    "condensed leaves": (
        SPARSE | ALL_DENSE | LEAVES,
        separable,
        {},
        (condensed.Condensed, "solve"),
    ),
    "lanes": ({lanes: {"SMALLEST_LANE": 1}}, decoupled, {}, (step_length, "Direction")),
    "clipping": ({lanes: {"PAIRS_PER_OUTLIER": 5}}, planted, {}, (step_length, "clipped")),
    "wide boxes": ({magnitudes: {"MANY_BOXES": 0}}, planted, {}, (magnitudes, "_across_boxes")),
    "polishing in one solve": (
        {polish: {"CHEAP": 0}, accelerated: {"CHEAP": 0}},
        planted,
        {},
        (accelerated, "polished"),
    ),
}


@pytest.mark.parametrize("path", PATHS)
def test_the_paths_of_large_games_on_small_ones(path, monkeypatch):
    thresholds, make, arguments, (owner, name) = PATHS[path]
    for module, values in thresholds.items():
        for threshold, value in values.items():
            monkeypatch.setattr(module, threshold, value)
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or function(*given))
    for seed in range(SEEDS // 5):
        disguise = DISGUISES[seed % len(DISGUISES)]
        # Without polishing, a degenerate x has only half the digits of the tolerance.
        case = disguise(make(seed), np.random.default_rng(seed))
        assert_found_and_judged(case, tol=1e-10, **arguments)
    assert calls


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_awkward_monotone_games(seed):
    game, x, unit = awkward_game(seed)
    result = sg.solve(game)
    assert result.success, result.message
    assert_allclose(result.x / unit, x / unit, atol=1e-4)
    assert sg.verify(game, result.x, variational=True)


@pytest.mark.parametrize("degenerate", [0.0, 0.5])
def test_planted_gallery_game(degenerate):
    planted = gallery.planted_game(300, degenerate=degenerate)
    assert_allclose(sg.solve(planted.game).x, planted.x, atol=1e-6)
