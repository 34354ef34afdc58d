"""Totals that are read only together, or that a row repeats, are one unknown and not several."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import stored_models
from numpy.testing import assert_allclose
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.kkt.choose import Chooser
from sparsegnep.kkt.form import Method, Plan
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.patterns import with_values

READINGS = {  # of two sums of three entries each, and how many entries of y are left
    "added": (lambda a, b, p: ca.sumsqr(a + b), 3),
    "weighted twice": (lambda a, b, p: ca.sumsqr(a - 3 * b) + ca.sumsqr(2 * a - 6 * b - 1), 3),
    "in two ways": (lambda a, b, p: ca.sumsqr(a + b) + ca.sumsqr(a - 2 * b), 6),
    "one also alone": (lambda a, b, p: ca.sumsqr(a + b) + ca.exp(b[0]), 4),
    "one also in a product": (lambda a, b, p: ca.sumsqr(a + b) + a[1] * b[1] / 9, 4),
    "by a parameter": (lambda a, b, p: ca.sumsqr(a + p * b), 6),
    "all in one": (lambda a, b, p: (ca.sum1(a) + ca.sum1(b)) ** 2, 2),
}


def two_families(reading, as_sums):
    """Without `as_sums`, each member is a player and the totals are written out."""
    model, where, wishes = sg.Model(), np.arange(6) % 3, np.linspace(1, 2, 6)
    factor, holders, totals = model.parameter(0.5, name="factor"), [], []
    for name in "ab":
        if as_sums:
            family = model.players(6, name)
            holders.append((family, family.variable(lb=0), family.data(wishes)))
            totals.append(family.sum(holders[-1][1], at=where))
            continue
        players = [model.player() for _ in wishes]
        own = [player.variable(lb=0) for player in players]
        holders += zip(players, own, wishes, strict=True)
        totals.append(ca.vertcat(*own[:3]) + ca.vertcat(*own[3:]))
    for holder, x, wish in holders:
        holder.minimize((x - wish) ** 2 + 0.05 * reading(*totals, factor))
    return model, totals


@pytest.mark.parametrize("name", READINGS)
def test_sums_that_are_only_read_together_are_one_aggregate(name):
    reading, aggregates = READINGS[name]
    (model, totals), (plain, written) = two_families(reading, True), two_families(reading, False)
    result, expected = sg.solve(model, tol=1e-10), sg.solve(plain, tol=1e-10)
    assert result.success
    assert len(result.z) - len(expected.z) == aggregates
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_allclose(result.costs, expected.costs, atol=1e-7)
    assert_allclose(model.value(result, totals[1]), plain.value(expected, written[1]), atol=1e-7)


def test_the_kkt_system_takes_a_released_iterate_with_more_aggregates(samples):
    stored = sg.load(samples / "result_v3_mixed_traffic.npz")
    system = sg.KKTSystem(stored_models.mixed_traffic())
    assert system.size < len(stored.z)
    assert np.abs(system.residual(stored.z)).max() < 1e-6


def limited_totals(rng, n=200, k=30):
    """The rows are multiples of the aggregates in another order, but the last only looks so."""
    B = sparse.random_array((k, n), density=0.05, format="csr", random_state=rng)
    G = sparse.csr_array(sparse.diags_array(rng.uniform(-3, 3, k)) @ B[rng.permutation(k)])
    G.sort_indices()
    G.data[-1] *= 2
    U = sparse.csr_array(B.T.multiply(rng.uniform(0.5, 1.5, (n, 1))))
    S, slack = sparse.eye_array(n, format="csr"), 10.0 ** rng.uniform(-10, 10, k)
    return NewtonMatrix(S, U, B, G, sparse.csr_array((k, k)), G, rng.uniform(0, 1, n), slack)


@pytest.mark.parametrize("seed", range(4))
def test_twins_give_the_step_of_a_dense_solve_also_once_a_pair_has_parted(seed):
    rng = np.random.default_rng(seed)
    matrix = limited_totals(rng)
    (n, k, _), structure = matrix.shape, Structure(matrix, np.arange(200))
    assert len(structure.twins(matrix)[0]) == k - 1
    chooser = Chooser(structure, Context(Resources()), "auto")
    form = chooser.chosen(Plan("reduced", Method.DIAGONAL), matrix)
    for _ in range(2):
        form.factor(matrix, np.ones(n + k))
        rhs = rng.normal(size=n + k) * np.append(np.ones(n), np.sqrt(1 + matrix.slack))
        dense = np.column_stack([matrix.apply(column) for column in np.eye(n + k)])
        assert_allclose(form.solve(rhs, 1e-10), np.linalg.solve(dense, rhs), atol=1e-7)
        assert form.iterations <= k
        parted = with_values(matrix.G, matrix.G.data * np.append(3, np.ones(matrix.G.nnz - 1)))
        matrix = replace(matrix, G=parted, Et=parted)


@pytest.mark.parametrize("name", ["multipath", "gas_seasons", "supply_chain", "access_tree"])
def test_two_regions_do_not_overstate_the_cost_of_the_whole_factor(name, monkeypatch):
    found, first_choice = [], Chooser.first_choice

    def pricing(self, matrix, *rest):
        plan = self.direct_plans(matrix)[0]
        found.append((self.sampled_step_work(plan, matrix, 1.0), self.step_work(plan, matrix)))
        return first_choice(self, matrix, *rest)

    monkeypatch.setattr(Chooser, "first_choice", pricing)
    sg.solve(gallery.network_game(name, 80_000), max_iter=1)
    sampled, counted = found[0]
    assert 0 < sampled < counted
