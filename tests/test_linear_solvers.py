"""Every elimination and back end against a dense solve, and the choice among them."""

import threading
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.kkt import groups
from sparsegnep.kkt.augmented import Augmented
from sparsegnep.kkt.form import MANY_PRODUCTS, Method, Plan
from sparsegnep.kkt.groups import Group
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg import cholmod as binding
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.resources import Resources
from sparsegnep.networks import RoutingGame


@pytest.mark.parametrize("kind", ["definite", "quasidefinite", "general", "pivoted"])
def test_back_ends_agree_with_a_dense_solve_as_the_pattern_changes(backend, kind):
    rng, size = np.random.default_rng(0), 300
    factorization = Factorization(kind, Context(Resources(), backend))
    for density in (0.005, 0.02, 0.001):
        A = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
        A[-1] = A[:, -1] = 0.01  # a dense row and column
        A = A + A.T if kind.endswith("definite") else A
        signs = np.where((np.arange(size) < 200) | (kind == "definite"), 1, -1)
        A += np.diag(signs * (1 + np.abs(A).sum(axis=1)))
        factorization.factor(sparse.csc_array(np.triu(A) if kind.endswith("definite") else A))
        rhs = rng.normal(size=size)
        assert_allclose(factorization.solve(rhs), np.linalg.solve(A, rhs), atol=1e-10)


GAMES = {
    "rates": gallery.rate_allocation(150),
    "cournot": gallery.cournot_markets(30),
    "lattice": gallery.lattice_game((13, 13)),
    "symmetric lattice": gallery.lattice_game((20, 20), skew=0, budget=False),
    "planted": gallery.planted_game(40).game,
    "roads": RoutingGame(gallery.road_network(4, zones=4)),
}


@pytest.fixture(scope="module")
def answers():
    answers = {name: sg.solve(game, linear_solver="direct").x for name, game in GAMES.items()}
    assert all(sg.verify(GAMES[name], x, variational=True) for name, x in answers.items())
    return answers


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("elimination", ["reduced", "primal", "augmented"])
def test_direct_eliminations_agree(answers, name, elimination, backend):
    options = sg.Options(elimination=elimination, backend=backend)
    result = sg.solve(GAMES[name], linear_solver="direct", options=options)
    assert result.success
    assert_allclose(result.x, answers[name], atol=1e-5 * np.abs(answers[name]).max())
    assert not any(record.delta or record.krylov_iterations for record in result.history)


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("elimination", ["auto", "reduced", "primal", "augmented"])
def test_krylov_eliminations_agree(answers, name, elimination):
    result = sg.solve(
        GAMES[name], linear_solver="krylov", options=sg.Options(elimination=elimination)
    )
    assert result.success
    assert_allclose(result.x, answers[name], atol=1e-4 * np.abs(answers[name]).max())
    assert all(record.linear_residual <= record.delta for record in result.history if record.delta)


@pytest.mark.parametrize(("skew", "budget", "krylov"), [(0.2, True, "gmres"), (0.0, False, "cg")])
def test_a_three_dimensional_lattice_gets_multigrid(skew, budget, krylov):
    result = sg.solve(gallery.lattice_game((20, 20, 20), skew=skew, budget=budget))
    assert result.success
    assert result.linear_solver == f"krylov, primal, {krylov} with pyamg"


def test_many_symmetric_coupling_rows_get_conjugate_gradients():
    result = sg.solve(gallery.rate_allocation(6000), linear_solver="krylov")
    assert result.success
    assert result.linear_solver == "krylov, reduced, cg with diagonal"


def test_cholmod_gets_a_definite_matrix(cholmod):
    game, options = gallery.lattice_game((18, 18, 18), skew=0.02), sg.Options(backend="cholmod")
    result = sg.solve(game, linear_solver="direct", options=options)
    assert result.success
    assert result.linear_solver == "direct, primal, cholmod"


def test_a_missed_residual_brings_a_stronger_preconditioner(force):
    game = RoutingGame(gallery.road_network(9, zones=16).with_demand_scale(3), behavior="wardrop")
    force(Plan("reduced", Method.DIAGONAL), Plan("reduced", Method.SUPERBASIC))
    result = sg.solve(game, linear_solver="krylov")
    assert result.success
    assert any("switched to reduced/superbasic" in record.note for record in result.history)
    assert game.relative_gap(result) < 1e-8


def test_krylov_that_cannot_converge_ends_in_a_direct_solve():
    # Rotation dominates, so the diagonal is no preconditioner.
    n, rng = 600, np.random.default_rng(0)
    turn = sparse.random_array((n, n), density=0.01, random_state=rng)
    Q = 100 * (turn - turn.T) + 1e-3 * sparse.eye_array(n)
    x = rng.normal(size=n)
    result = sg.solve(sg.QuadraticGame(np.ones(n), Q, -(Q @ x)), linear_solver="krylov")
    assert result.linear_solver.startswith("direct")
    assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize("elimination", ["reduced", "primal", "augmented"])
def test_a_budget_shared_by_all_fills_nothing_in(elimination):
    n = 30_000
    wish = np.linspace(1, 2, n)
    budget = sg.LinearConstraint(np.ones((1, n)), ub=n)
    game = sg.QuadraticGame(np.ones(n), sparse.eye_array(n), -wish, lb=0, constraints=[budget])
    result = sg.solve(
        game, linear_solver="direct", options=sg.Options(elimination=elimination, memory_limit=5e7)
    )
    assert_allclose(result.x, wish - 0.5, atol=1e-7)


@pytest.mark.parametrize("module", [object(), OSError("libcholmod.so is missing")])
def test_an_unusable_scikit_sparse_is_explained(monkeypatch, module):
    def fake_import(name):
        if isinstance(module, Exception):
            raise module
        return module

    monkeypatch.setattr(binding, "import_module", fake_import)
    binding.cholmod_problem.cache_clear()
    try:
        assert sg.solve(gallery.lattice_game((17, 17, 17), skew=0), linear_solver="direct").success
        with pytest.raises(ValueError, match="pip install 'scikit-sparse<0.6'"):
            sg.solve(gallery.example_7_1(), options=sg.Options(backend="cholmod"))
    finally:
        binding.cholmod_problem.cache_clear()


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    game, workers, factor = RoutingGame(gallery.road_network(8, zones=12)), set(), Group.factor

    def watched(*arguments):
        workers.add(threading.current_thread())
        factor(*arguments)

    def solved(threads):
        workers.clear()
        return sg.solve(game, linear_solver="krylov", options=sg.Options(threads=threads))

    monkeypatch.setattr(groups, "GROUP", 300)
    monkeypatch.setattr(Group, "factor", watched)
    one = solved(1)
    assert workers == {threading.main_thread()}
    three = solved(3)
    assert len(workers - {threading.main_thread()}) > 1
    assert one.success
    assert np.array_equal(one.z, three.z)


@pytest.mark.parametrize("mode", ["krylov", "direct"])
def test_curved_blocks_in_groups_give_the_answer_of_one_factor(mode, monkeypatch):
    model, sizes, factor = gallery.network_game("multipath", 600), set(), Group.factor

    def watched(group, *arguments):
        sizes.add(group.variables.stop - group.variables.start)
        factor(group, *arguments)

    monkeypatch.setattr(groups, "GROUP", 150)
    monkeypatch.setattr(Group, "factor", watched)
    one, three = (
        sg.solve(model, linear_solver=mode, options=sg.Options(elimination="reduced", threads=n))
        for n in (1, 3)
    )
    assert 0 < max(sizes) < 200
    assert one.success
    assert np.array_equal(one.z, three.z)
    assert_allclose(one.x, sg.solve(model, linear_solver="direct").x, atol=1e-5)


def _congested_resources(players, resources, each, uses, seed=0):
    """Which resources each variable uses, and each player's sum."""
    rng, n = np.random.default_rng(seed), players * each
    places = rng.integers(resources, size=n * uses), np.arange(n).repeat(uses)
    load = sparse.csr_array((rng.uniform(0.5, 2, n * uses), places), (resources, n))
    return rng, load, sparse.kron(sparse.eye_array(players), np.ones((1, each)), format="csr")


@pytest.mark.parametrize("is_congested", [True, False])
def test_rows_that_repeat_an_aggregate_or_each_other_are_factored_once(factored_rows, is_congested):
    rng, load, _ = _congested_resources(4000, 400, 5, 1)
    n, even = load.shape[1], load.sum(axis=1)
    limits = sg.LinearConstraint(3 * load, lb=2.9 * even, ub=3.1 * even)
    game = sg.QuadraticGame(
        np.full(4000, 5),
        sparse.eye_array(n),
        -rng.uniform(0, 2, n) - 0.1 * is_congested,
        lb=0,
        constraints=limits,
        aggregate=(1e-3 * load.T, load) if is_congested else None,
    )
    result = sg.solve(game, linear_solver="direct")
    assert result.success
    assert set(factored_rows) == {400}
    options = sg.Options(elimination="reduced")
    reference = sg.solve(game, linear_solver="direct", options=options)
    assert_allclose(result.x, reference.x, atol=1e-4)
    assert_allclose(result.multipliers[0], reference.multipliers[0], atol=1e-6)
    assert (result.multipliers[0] > 1e-4).any()
    assert (result.multipliers[0] < -1e-4).any()


def test_a_row_that_ceases_to_repeat_an_aggregate_is_solved_exactly():
    rng, load, _ = _congested_resources(4000, 400, 5, 1)
    (rows, n), context = load.shape, Context(Resources())
    empty, slack = sparse.csr_array((rows, rows)), rng.uniform(0.1, 1, rows)
    S, U = sparse.eye_array(n, format="csr"), load.T.tocsr()
    twice = 2 * load
    first = NewtonMatrix(S, U, load, twice, empty, twice, np.ones(n), slack)
    bent = load.copy()
    bent.data *= np.where(np.arange(load.nnz) < load.nnz // 2, rng.uniform(1, 2, load.nnz), -1)
    form, rhs = Augmented(first, slack > 0, context, Method.LDL), rng.normal(size=n + rows)
    for matrix in (first, replace(first, G=bent, Et=bent), first):
        form.factor(matrix, np.ones(n + rows))
        assert_allclose(matrix.apply(form.solve(rhs, 0.0)), rhs, atol=1e-9)


def test_a_stronger_preconditioner_waits_while_its_factor_costs_more_than_the_products():
    rng, load, sums = _congested_resources(4000, 3000, 5, 3)
    n, even = load.shape[1], load.sum(axis=1) / 5
    constraints = [
        # Two equalities each, so that these are no flows.
        sg.LinearConstraint(sums, lb=1, ub=1, owner=np.arange(4000)),
        sg.LinearConstraint(sums * np.tile(np.arange(5), 4000), 2, 2, owner=np.arange(4000)),
        sg.LinearConstraint(load, ub=1.2 * even + 0.1),
    ]
    game = sg.QuadraticGame(
        np.full(4000, 5),
        0.5 * sparse.eye_array(n),
        rng.uniform(0, 2, n),
        lb=0,
        constraints=constraints,
        aggregate=(0.1 * load.T, load),
    )
    result = sg.solve(game, linear_solver="krylov", options=sg.Options(working_set=False))
    assert result.success
    plain = takewhile(lambda record: "superbasic" not in record.note, result.history)
    assert sum(record.krylov_iterations > MANY_PRODUCTS for record in plain) > 2
