"""Sums that get unknowns of their own in the Newton system, against the matrix as it was given."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sparsegnep.gallery.networks.graphs import adding_at
from sparsegnep.kkt.augmented import Augmented
from sparsegnep.kkt.form import Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.resources import Resources

GROUPS, EACH = 800, 8
N = GROUPS * EACH


def csr(matrix):
    return sparse.csr_array(matrix).sorted_indices()


def weighted_sums(rng):
    sums = adding_at(rng.permutation(N) // EACH, GROUPS)
    return csr(sums @ sparse.diags_array(rng.uniform(0.5, 2, N) * rng.choice([-1, 1], N)))


def without_rows(S, rng):
    none = sparse.csr_array((0, N))
    blocks = csr(S), csr(none.T), none, none, sparse.csr_array((0, 0)), none
    return NewtonMatrix(*blocks, rng.uniform(0.1, 1, N), np.zeros(0))


def assert_solves(form, matrix, rng, rtol=0.0):
    rhs = rng.normal(size=sum(matrix.shape[:2]))
    form.factor(matrix, np.ones(len(rhs)))
    step = form.solve(rhs, 0.0)
    assert_allclose(matrix.apply(step), rhs, atol=1e-10 + rtol * np.abs(step).max())


@pytest.mark.parametrize("method", [Method.LDL, Method.LU])
@pytest.mark.parametrize("sign", [1, 0])
def test_the_square_of_a_sum_takes_one_row(factored_rows, method, sign):
    rng = np.random.default_rng(0)
    sums = weighted_sums(rng)
    matrix = without_rows(sums.T @ sums + sparse.diags_array(sign * rng.random(N)), rng)
    form = Augmented(matrix, np.zeros(0, dtype=bool), Context(Resources()), method)
    assert_solves(form, matrix, rng)
    for factor in (3.0, 0.0):
        assert_solves(form, replace(matrix, S=factor * matrix.S), rng)
    assert set(factored_rows) == {GROUPS}


@pytest.mark.parametrize("flaw", ["rank two", "skew", "concave", "overlap"])
@pytest.mark.parametrize("at_first", [True, False])
def test_other_blocks_are_solved_exactly(factored_rows, flaw, at_first):
    rng = np.random.default_rng(1)
    sums = weighted_sums(rng)
    squares = csr(sums.T @ sums)
    other, one = sums.copy(), sums[[0]]
    other.data = rng.random(N)
    flawed = {
        "rank two": squares + other.T @ other,
        "skew": squares + 0.01 * sparse.triu(squares, 1),
        "concave": -0.001 * squares,
        "overlap": squares + (one + sums[[1]]).T @ (one + sums[[1]]) - one.T @ one,
    }[flaw]
    flawed = without_rows(flawed, rng)
    plain = replace(flawed, S=flawed.S.copy())
    plain.S.data = np.asarray(squares[flawed.S.nonzero()])
    first = flawed if at_first else plain
    form = Augmented(first, np.zeros(0, dtype=bool), Context(Resources()), Method.LU)
    for matrix in (first, flawed, plain):
        assert_solves(form, matrix, rng)
    assert factored_rows[1] > GROUPS


@pytest.mark.parametrize(
    ("method", "curvature"), [(Method.LDL, 0.0), (Method.LDL, 0.5), (Method.LU, 0.5)]
)
def test_nested_limits_on_totals_are_not_written_out(method, curvature):
    rng = np.random.default_rng(2)
    B = weighted_sums(rng)
    levels = [adding_at(np.arange(GROUPS) // 2**k, GROUPS // 2**k) for k in range(1, 6)]
    by_y = csr(sparse.vstack(levels))
    rows = by_y.shape[0]
    by_x = csr(sparse.random_array((rows, N), density=1 / N, random_state=rng))
    G, U = csr(by_x + by_y @ B), csr(curvature * B.T)
    if method is Method.LU:
        U.data *= rng.uniform(0.9, 1.1, N)
    matrix = NewtonMatrix(
        *(csr(sparse.eye_array(N)), U, B, G, sparse.csr_array(by_y.shape), G),
        barrier=rng.random(N),
        slack=rng.uniform(0.1, 1, rows),
        rows_as_written=(by_x, by_y),
    )
    form = Augmented(matrix, matrix.slack > 0, Context(Resources()), method)
    # The totals' least pivot leaves an error of its size.
    assert_solves(form, matrix, rng, rtol=1e-5)
    assert_solves(form, replace(matrix, S=2 * matrix.S, U=3 * matrix.U), rng, rtol=1e-5)
    assert form._rewritings[0](matrix).G.nnz < G.nnz / 2
