"""The gallery's network games against their potentials, and the choice of linear solver on them."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import environment

import sparsegnep as sg
from benchmarks import potentials
from benchmarks.peer_models import program_by_piqp
from sparsegnep import gallery
from sparsegnep.gallery.networks import drawn
from sparsegnep.kkt.form import Method, Plan


def assert_right(name, instance, result):
    assert result.success, result.message
    if name == "multipath":
        assert potentials.multipath_error(instance, result.x) < 1e-6
        return
    program = potentials.PROGRAMS[name](instance)
    assert program.violation(result.x) < 1e-6
    assert program.potential(result.x) == pytest.approx(program_by_piqp(program)(), rel=1e-6)


@pytest.mark.parametrize(("size", "seed"), [(1000, 0), (1000, 1), (1, 2), (7000, 3)])
@pytest.mark.parametrize("name", gallery.NETWORK_GAMES)
def test_the_answer_is_that_of_another_solver(name, size, seed):
    result = sg.solve(gallery.network_game(name, size, seed=seed))
    assert_right(name, drawn(name, size, seed), result)
    assert size < 2000 or len(result.x) == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize("name", ["grid_storage", "multipath"])
def test_a_warm_start_stays_on_the_active_set_while_fewer_pairs_change_sides(name):
    model, rng = gallery.network_game(name, 5000), np.random.default_rng(0)
    before = sg.solve(model)
    for parameter in model._draft.formulas.parameters:
        values = model.value(before, parameter.symbol)
        if len(np.unique(values)) > 2:  # signs and masks stay
            model.set(parameter.symbol, values * rng.uniform(0.99, 1.01, values.shape))
    warm, cold = sg.solve(model, x0=before), sg.solve(model, tol=1e-12)
    assert warm.success
    assert cold.success
    assert {record.kind for record in warm.history[1:]} <= {"active set", "polish"}
    assert_allclose(warm.costs, cold.costs, atol=1e-6 * np.abs(cold.costs).max())


@pytest.mark.parametrize("name", gallery.NETWORK_GAMES)
def test_quadratic_costs_are_recognised_also_through_takes(name):
    assert gallery.network_game(name)._as_game()._affine == (name in potentials.PROGRAMS)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="name must be.*'feeder'"):
        gallery.network_game("fedder")
    with pytest.raises(ValueError, match="size"):
        gallery.network_game("feeder", 0)


def test_small_games_compile_nothing():
    code = """
import sys, sparsegnep as sg
for name in sg.gallery.NETWORK_GAMES:
    assert sg.solve(sg.gallery.network_game(name, 2000)).success
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=environment())


def notes(result):
    return "; ".join(record.note for record in result.history if record.note)


def test_a_cheap_factor_is_chosen_at_once():
    result = sg.solve(gallery.network_game("gas_seasons", 5000))
    assert result.linear_solver.startswith("direct")
    assert not any(record.krylov_iterations for record in result.history)


def test_krylov_solves_give_way_when_they_cost_more_than_a_factor(force, tmp_path):
    force(Plan("reduced", Method.DIAGONAL))
    game = gallery.network_game("access_tree", 3000)
    assert sg.solve(game, linear_solver="krylov").linear_solver.startswith("krylov")
    result = sg.solve(game)
    assert result.success
    assert "products; switched to augmented/ldl" in notes(result)
    for steps in range(1, result.iterations, 2):
        path = tmp_path / f"{steps}.npz"
        sg.solve(game, checkpoint=path, max_iter=steps)
        assert_array_equal(sg.solve(game, checkpoint=path).z, result.z)


@pytest.mark.parametrize("seed", range(3))
def test_no_failure_is_reported_before_a_factor_was_tried(seed):
    """Cycles are a poor preconditioner here, since a few capacities bound all flows."""
    instance = drawn("capacity_scenarios", 1000, seed)
    result = sg.solve(instance.model(), linear_solver="krylov")
    assert_right("capacity_scenarios", instance, result)


def test_a_factor_that_does_not_fit_leaves_the_krylov_solves():
    game = gallery.rate_allocation(8000)
    result = sg.solve(game, options=sg.Options(memory_limit=1e5))
    assert result.success
    assert "does not fit in memory" in notes(result)
    assert result.linear_solver.startswith("krylov")


def test_a_game_without_a_potential_turns_from_ldl_to_lu(force):
    force(Plan("augmented", Method.LDL), Plan("augmented", Method.PIVOTED))
    game = gallery.lattice_game((30, 30), skew=0.9)
    result = sg.solve(game)
    assert "switched to augmented/lu" in notes(result)
    assert sg.verify(game, result.x, variational=True)


@pytest.mark.parametrize("seed", [110, 135])
def test_clipping_does_not_lead_past_the_pole_of_a_delay(seed):
    model = gallery.network_game("multipath", 1000, seed=seed)
    result = sg.solve(model)
    assert result.success
    assert all(record.kind != "restart" for record in result.history)
    assert sg.verify(model, result.x, variational=True)


def test_a_few_commodities_under_limits_are_solved_whole():
    instance = drawn("freight_timetable", 10_000, 0)
    result = sg.solve(instance.model())
    assert_right("freight_timetable", instance, result)
    assert "working set" in result.seconds
    assert "working set" not in notes(result)
