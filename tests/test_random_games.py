"""Planted solutions. SPARSEGNEP_RANDOM_GAMES=500 makes the longer run."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted_games import DISGUISES, planted, separable
from random_games import awkward_game

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.kkt import augmented, groups, primal, reduced, reduced_krylov
from sparsegnep.kkt.form import Method, Plan
from sparsegnep.linalg import dense_rows, krylov, multigrid, ordering
from sparsegnep.solver import accelerated
from sparsegnep.solver.start import magnitudes
from sparsegnep.solver.steps import active_set, independent_blocks, step_length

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


KRYLOV, PRIMAL = {"linear_solver": "krylov"}, {"options": sg.Options(elimination="primal")}
SUPERLU, SUPERNODAL = ({"options": sg.Options(backend=name)} for name in ("superlu", "supernodal"))


def decoupled(seed):
    return separable(seed, shared=False)


def without_own_rows(seed):
    return separable(seed, own=False)


def assert_all_found(make, **arguments):
    results = []
    for seed in range(SEEDS // 5):
        disguise = DISGUISES[seed % len(DISGUISES)]
        # Without polishing, a degenerate x has only half the digits of the tolerance.
        case = disguise(make(seed), np.random.default_rng(seed))
        results.append(assert_found_and_judged(case, tol=1e-10, **arguments))
    return results


# A plan, the games, the back end, and the name that the solver must then have.
PLANS = [
    (Plan("augmented", Method.LDL), separable, "qdldl", "direct, augmented, qdldl"),
    (Plan("augmented", Method.LDL, True), separable, "supernodal", "augmented, supernodal ldl"),
    (Plan("augmented", Method.LU), planted, "superlu", "direct, augmented, superlu"),
    (Plan("augmented", Method.LU), planted, "supernodal", "direct, augmented, supernodal lu"),
    (Plan("primal", Method.LU), planted, "auto", "direct, primal"),
    (Plan("reduced", Method.LDL), separable, "auto", "direct, reduced"),
    (Plan("reduced", Method.LDL), without_own_rows, "auto", "direct, reduced"),
    (Plan("reduced", Method.DIAGONAL), separable, "auto", "reduced, gmres with diagonal"),
    (Plan("reduced", Method.SUPERBASIC), separable, "auto", "gmres with superbasic variables"),
    (Plan("augmented", Method.DIAGONAL), planted, "auto", "gmres with diagonal curvature"),
]


@pytest.mark.parametrize(
    ("plan", "make", "backend", "name"),
    PLANS,
    ids=[f"{plan}, {make.__name__}, {backend}" for plan, make, backend, _ in PLANS],
)
def test_each_plan_solves_small_games(plan, make, backend, name, force):
    force(plan, Plan("augmented", Method.PIVOTED))
    mode = "direct" if plan.is_direct else "krylov"
    results = assert_all_found(make, linear_solver=mode, options=sg.Options(backend=backend))
    assert 2 * sum(name in result.linear_solver for result in results) >= len(results)


# The sizes to move, the games, the arguments of `solve`, and what must then be called.
PATHS = {
    "M in several pieces": (
        {reduced: {"BASIS_FLOATS": 0}},
        separable,
        {"options": sg.Options(elimination="reduced")},
        (reduced.ReducedDirect, "_multiply_by_slots"),
    ),
    "conjugate gradients": (
        {reduced_krylov: {"SMALL_MATRIX": 0}},
        separable,
        KRYLOV,
        (reduced_krylov, "conjugate_gradients"),
    ),
    "restarted GMRES": (
        {krylov: {"BASIS_VECTORS": (2, 2)}},
        separable,
        KRYLOV,
        (krylov.Gmres, "solve"),
    ),
    "many groups": (
        {groups: {"GROUP": 3}},
        separable,
        KRYLOV,
        (groups.Group, "respond"),
    ),
    "multigrid": (
        {multigrid: {"TINY_MATRIX": 4}},
        planted,
        KRYLOV | PRIMAL,
        (multigrid, "_Level"),
    ),
    "a border on x": ({primal: {"SMALL_MATRIX": 4}}, planted, PRIMAL, (dense_rows.Border, "solve")),
    "a border in LU": (
        {ordering: {"AMD_DENSE": 1}},
        planted,
        SUPERLU,
        (dense_rows.Bordered, "solve"),
    ),
    "folded rows and condensed leaves": (
        {augmented: {"CHUNK": 0, "SMALL_MATRIX": 0}},
        separable,
        SUPERNODAL,
        (augmented, "find_leaves"),
    ),
    "independent blocks": (
        {independent_blocks: {"SMALLEST_BLOCK": 1}},
        decoupled,
        {},
        (step_length, "Direction"),
    ),
    "clipping": (
        {independent_blocks: {"PAIRS_PER_OUTLIER": 5}},
        planted,
        {},
        (step_length, "clipped"),
    ),
    "wide boxes": ({magnitudes: {"MANY_BOXES": 0}}, planted, {}, (magnitudes, "_across_boxes")),
    "polishing in one solve": (
        {active_set: {"CHEAP": 0}, accelerated: {"CHEAP": 0}},
        planted,
        {},
        (accelerated, "polishes"),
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
    assert_all_found(make, **arguments)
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
