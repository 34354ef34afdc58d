"""Orderings, counts and the supernodal factor, against dense algebra."""

import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sparsegnep import gallery
from sparsegnep.kernels.workers import Pipeline, working
from sparsegnep.linalg import ordering, substitution, supernodes
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.libraries import Outer, Qdldl, Singular
from sparsegnep.linalg.resources import OutOfTime, Resources, TooLarge
from sparsegnep.linalg.symbolic import count_fill, is_narrow, most_flops


def scattered(rng, size):
    return rng.random((size, size)) < rng.uniform(0.5, 6) / size


def tree(rng, size):
    return np.eye(size, dtype=bool)[(np.arange(size) * rng.random(size)).astype(int)]


def dense_rows(rng, size):
    return tree(rng, size) | (rng.random((size, 1)) < 3 / size)


def disconnected(rng, size):
    block = rng.integers(7, size=size)
    return (rng.random((size, size)) < 0.2) & (block == block[:, None]) & (block > 0)


def diagonal(rng, size):
    return np.eye(size, dtype=bool)


def full(rng, size):
    return np.ones((size, size), dtype=bool)


SHAPES = [scattered, tree, dense_rows, disconnected, diagonal, full]
SIZES = [1, 2, 9, 60, 170, 420]


def quasidefinite(shape, size, symmetric):
    """The symmetric part of each sign's block is definite, so that any pivot order works."""
    rng = np.random.default_rng(size)
    A = shape(rng, size) * rng.normal(size=(size, size))
    signs = rng.choice([-1, 1], size)
    alike = signs == signs[:, None]
    A = A + A.T if symmetric else np.where(alike, A, A + A.T)
    np.fill_diagonal(A, signs * (1 + (np.abs(A) * alike).sum(0) + (np.abs(A) * alike).sum(1)))
    return A


def factored(A, symmetric, resources=None):
    context = Context(resources or Resources(), "supernodal")
    factorization = Factorization("quasidefinite" if symmetric else "general", context)
    factorization.factor(sparse.csc_array(sparse.triu(A) if symmetric else A))
    return factorization


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("shape", SHAPES)
def test_counts_are_those_of_a_dense_elimination(shape, size):
    pattern = shape(np.random.default_rng(size), size) | np.eye(size, dtype=bool)
    graph = ordering.graph_of(sparse.csc_array(pattern))
    orders = [ordering.minimum_degree(graph), ordering.minimum_degree(graph, hubs_last=True)]
    orders += [np.random.default_rng(0).permutation(size).astype(np.int32)]
    orders += [ordering.nested_dissection(graph)] if ordering.metis() else []
    for number, order in enumerate(orders):
        with working(1, number % 2 * 10**6):  # with kernels, and without
            fill = count_fill(graph, order)
        assert_array_equal(np.sort(fill.order), np.arange(size))
        L = np.tril((pattern | pattern.T)[fill.order][:, fill.order])
        for column in range(size):
            below = np.flatnonzero(L[:, column])[1:]
            assert fill.parent[column] == (below[0] if below.size else size)
            L[below, below[:1]] = True
        assert_array_equal(fill.counts, L.sum(0))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("shape", SHAPES)
def test_solves_and_inertia_are_those_of_dense_algebra(shape, size, symmetric):
    A, rhs = quasidefinite(shape, size, symmetric), np.random.default_rng(0).normal(size=size)
    factorization = factored(A, symmetric)
    assert_allclose(factorization.solve(rhs), np.linalg.solve(A, rhs), atol=1e-11)
    if symmetric:
        assert (factorization.pivots() < 0).sum() == (np.linalg.eigvalsh(A) < 0).sum()
    factorization.factor(sparse.csc_array(2 * (np.triu(A) if symmetric else A)))
    assert_allclose(2 * factorization.solve(rhs), np.linalg.solve(A, rhs), atol=1e-11)


@pytest.mark.parametrize("symmetric", [True, False])
def test_an_empty_matrix(symmetric):
    assert factored(np.zeros((0, 0)), symmetric).solve(np.zeros(0)).shape == (0,)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_refinement_makes_up_for_zero_pivots(seed, symmetric):
    """Equalities without any regularisation, which have so few entries that they go first."""
    rng, variables, rows = np.random.default_rng(seed), 80, 25
    A = np.eye(rows, variables) + np.eye(variables)[rng.integers(rows, variables, size=rows)]
    H = quasidefinite(full, variables, symmetric)
    np.fill_diagonal(H, 2 * np.abs(H).sum(1))
    K, rhs = np.block([[H, A.T], [A, np.zeros((rows, rows))]]), rng.normal(size=variables + rows)
    factorization, solution = factored(K, symmetric), np.zeros(len(rhs))
    for _ in range(5):
        solution += factorization.solve(rhs - K @ solution)
    assert_allclose(solution, np.linalg.solve(K, rhs), rtol=1e-8, atol=1e-10)


def test_a_redundant_row_leaves_a_consistent_system_solvable():
    laplacian = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    rhs = np.array([1.0, 2, -3])
    assert_allclose(laplacian @ factored(laplacian, True).solve(rhs), rhs)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_zero_column_is_singular(symmetric):
    with pytest.raises(Singular):
        factored(np.diag([1.0, 0, 2]), symmetric)


def mesh(side, skew=0):
    return gallery.lattice_game((side, side, side), skew=skew).Q


@pytest.mark.parametrize("skew", [0, 0.5])
def test_no_bit_depends_on_the_threads(skew, monkeypatch):
    monkeypatch.setattr(supernodes, "SLICE", 2000)
    monkeypatch.setattr(substitution, "LEAST_PIECE", 100)
    A, solutions = mesh(13, skew), []
    for threads in (1, 2, 5):
        with working(threads, 0):
            factorization = factored(A, not skew)
            solutions.append(factorization.solve(A @ np.arange(A.shape[0])))
    assert len(factorization._backend._schedule.slices) > 20
    assert max(len(tier.pieces) for tier in factorization._backend._substitution._tiers) > 5
    assert_allclose(solutions[0], np.arange(A.shape[0]), atol=1e-8)
    assert_array_equal(solutions[1:], [solutions[0]] * 2)


@pytest.mark.parametrize("kind", ["quasidefinite", "general", "pivoted"])
def test_outer_unknowns_get_their_schur_complement(kind):
    class Dense:
        def factor(self, matrix):
            self.matrix = matrix.toarray()
            if kind == "quasidefinite":
                self.matrix += np.triu(self.matrix, 1).T

        def solve(self, rhs):
            return np.linalg.solve(self.matrix, rhs)

    A, rng = mesh(7, 0.5 * (kind != "quasidefinite")), np.random.default_rng(0)
    dense, is_outer = A.toarray(), rng.random(A.shape[0]) < 0.2
    outer = Outer(np.flatnonzero(is_outer), Dense())
    factorization = Factorization(kind, Context(Resources()), outer=outer)
    factorization.factor((sparse.triu(A) if kind == "quasidefinite" else A).tocsc())
    complement = np.linalg.inv(np.linalg.inv(dense)[np.ix_(is_outer, is_outer)])
    assert_allclose(outer.solver.matrix, complement, atol=1e-10)
    rhs = rng.normal(size=len(dense))
    assert_allclose(dense @ factorization.solve(rhs), rhs, atol=1e-10)


@pytest.mark.parametrize("kind", ["quasidefinite", "general", "pivoted"])
def test_a_complement_keeps_its_pattern_when_an_entry_cancels(kind):
    complements = []
    outer = Outer(np.array([1, 2, 3]), SimpleNamespace(factor=complements.append))
    factorization = Factorization(kind, Context(Resources()), outer=outer)
    for coupling in (1.0, 2.0):
        A = np.array([[1, 1, 1, 0], [1, 5, coupling, 0], [1, coupling, 5, 0], [0, 0, 0, 5]])
        factorization.factor(sparse.csc_array(np.triu(A) if kind == "quasidefinite" else A))
    cancelled, full = complements
    assert (cancelled[0, 1], full[0, 1]) == (0, 1)
    assert cancelled.nnz == full.nnz == np.count_nonzero(full.toarray())


@pytest.mark.parametrize("is_first", [True, False])
def test_qdldl_reports_a_zero_pivot_whatever_it_factored_before(is_first):
    backend = Qdldl()
    if not is_first:
        backend.factor(sparse.csc_array([[2.0, 1], [0, 2]]))
    with pytest.raises(Singular):
        backend.factor(sparse.csc_array([[1.0, 1], [0, 1]]))


def test_a_task_that_fails_leaves_none_waiting():
    pipeline, outcomes = Pipeline(3), []

    def task(number):
        if not number:
            time.sleep(0.05)
            raise OutOfTime
        outcomes.append(pipeline.wait_for(0))

    with working(3, 0), pytest.raises(OutOfTime):
        pipeline.run(task)
    assert outcomes == [False, False]


def test_a_factorisation_reports_its_progress_and_stops_between_slices():
    resources, shown = Resources(), []
    resources.show_progress = shown.append
    factored(mesh(20), True, resources)
    shares = [int(line.split()[-1].rstrip("%")) for line in shown]
    assert len(shares) > 3
    assert shares == sorted(shares)

    def expire(line):
        shown.append(line)
        resources.deadline = time.perf_counter()

    resources.show_progress, shown[:] = expire, []
    with pytest.raises(OutOfTime):
        factored(mesh(20), True, resources)
    assert len(shown) == 1
    resources = Resources()
    resources.show_progress = lambda line: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        factored(mesh(20), True, resources)


def test_memory_is_checked_before_it_is_taken():
    backend = factored(mesh(16), True)._backend
    taken = backend._factor.values.nbytes + sum(
        part.nbytes for part in (*backend._panels, *backend._sources)
    )
    factored(mesh(16), True, Resources(memory_limit=1.3 * taken))
    with pytest.raises(TooLarge, match="4,096 rows"):
        factored(mesh(16), True, Resources(memory_limit=0.9 * taken))


@pytest.mark.parametrize("has_metis", [True, False])
def test_a_dear_factor_is_dissected_if_metis_is_there(has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setattr(ordering, "metis", lambda: None)
    elif not ordering.metis():
        pytest.skip("this platform has no pymetis")
    upper = sparse.triu(mesh(24), format="csc")
    factorization = Factorization("definite", Context(Resources(), steps=100))
    by_degree = factorization.analyse(upper).flops
    factorization.factor(upper)
    assert (factorization.analyse(upper).flops < 0.7 * by_degree) == has_metis
    assert_allclose(factorization.solve(mesh(24) @ np.ones(24**3)), 1)


@pytest.mark.parametrize(("steps", "dissections"), [(1, 0), (300, 1)])
def test_a_second_thread_dissects_ahead_only_if_one_would(steps, dissections, monkeypatch):
    if not ordering.metis():
        pytest.skip("this platform has no pymetis")
    upper, dissect, events = sparse.triu(mesh(33), format="csc"), ordering.nested_dissection, []
    monkeypatch.setattr(
        ordering, "nested_dissection", lambda graph: events.append("dissected") or dissect(graph)
    )
    orders = []
    for threads in (1, 2):
        with working(threads, 10**6):
            factorization = Factorization("definite", Context(Resources(), steps=steps))
            analysis = factorization.analyse(upper, is_wanted=True)
            assert len(events) == (threads - 1) * dissections
            analysis.dissect()
        orders.append(analysis.fill.order)
        assert len(events) <= 1
        events.clear()
    assert np.array_equal(*orders)


def test_the_envelope_of_a_shuffled_band_is_found():
    size, width = 2000, 5
    band = sparse.diags_array([1.0] * width, offsets=range(1, width + 1), shape=(size, size))
    order = np.random.default_rng(0).permutation(size)
    graph = ordering.graph_of(band.tocsc()[order][:, order])
    assert is_narrow(graph, 1.01 * size * width**2)
    assert not is_narrow(graph, 0.99 * size * width**2)


def test_only_near_forests_pass_for_cheap_without_a_count():
    rng, size = np.random.default_rng(0), 3000
    forest = sparse.csc_array(tree(rng, size))
    assert most_flops(ordering.graph_of(forest)) == 0
    tangle = sparse.csc_array(scattered(rng, size)) + forest
    graph = ordering.graph_of(tangle)
    assert most_flops(graph) > count_fill(graph, ordering.minimum_degree(graph)).flops > 1e6


@pytest.mark.parametrize("symmetric", [True, False])
def test_dense_rows_take_their_updates_early_and_give_the_same_bits(symmetric):
    size, rng = 40_000, np.random.default_rng(0)
    right, below = rng.uniform(size=(2, size, 24)) / size
    blocks = [[sparse.eye_array(size), right], [(right if symmetric else below).T, np.eye(24)]]
    matrix, solutions = sparse.block_array(blocks, format="csc"), []
    for threads in (1, 3):
        kind = "quasidefinite" if symmetric else "general"
        factorization = Factorization(kind, Context(Resources(), "supernodal"))
        with working(threads, 0):
            factorization.factor(sparse.triu(matrix, format="csc") if symmetric else matrix)
        assert factorization._backend._schedule.hubs
        solutions.append(factorization.solve(matrix @ np.ones(size + 24)))
    assert_allclose(solutions[0], 1, rtol=1e-12)
    assert np.array_equal(*solutions)
