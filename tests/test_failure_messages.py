"""Failures say where, and jumps are not passed over in silence."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from processes import environment, finish, start

import sparsegnep as sg


def test_a_variable_that_runs_off_is_named():
    model = sg.Model()
    miser = model.player("miser")
    hoard, meal = miser.variable(lb=0, name="hoard"), miser.variable(name="meal")
    miser.minimize((meal - 1) ** 2 - hoard)
    result = sg.solve(model)
    assert result.status == "diverged"
    running_off = result.message.split("Running off: ")[1].split(". ")[0]
    assert "hoard" in running_off
    assert "meal" not in running_off


def test_the_constraint_that_a_solve_is_stuck_on_is_named():
    model = sg.Model()
    player = model.player()
    x = player.variable(lb=-1, ub=5)
    player.minimize(x**2)
    model.subject_to(x <= 9, name="harmless")
    model.subject_to(x**2 >= 36, name="out of reach")
    result = sg.solve(model)
    assert result.status == "stalled"
    assert "out of reach" in result.message.split("Most violated: ")[1].split(". ")[0]


def test_a_conflict_names_the_limit_before_the_balances():
    model = sg.Model()
    carrier = model.player()
    flow = carrier.variable(4)
    carrier.minimize(ca.sumsqr(flow))
    model.subject_to(flow[1:] == flow[:-1], name="junction")
    model.subject_to(flow[0] == 5, name="source")
    model.subject_to(flow[3] <= 2, name="bridge")
    assert "bridge" in sg.solve(model).conflict[0]


def test_a_cost_that_jumps_is_verified_only_locally():
    model = sg.Model()
    player = model.player()
    x = player.variable(lb=0, ub=10)
    player.minimize((x - 3) ** 2 + ca.if_else(x > 2, 50, 0))
    assert sg.verify(model, [3]).is_local


def test_a_jump_in_a_parameter_gets_a_warning():
    model = sg.Model()
    player, income = model.player(), model.parameter(5.0)
    x = player.variable()
    player.minimize((x - ca.if_else(income > 5, 2, 1)) ** 2)
    result = sg.solve(model)
    with pytest.warns(RuntimeWarning, match="jump"):
        model.derivative(result, x, income)


def test_the_time_limit_stops_a_set_up_and_leaves_the_model_whole():
    model = sg.Model()
    firms = [model.player() for _ in range(3)]
    outputs = [firm.variable(lb=0) for firm in firms]
    for firm, output in zip(firms, outputs, strict=True):
        firm.maximize(output * (8 - sum(outputs)))
    stopped = sg.solve(model, time_limit=1e-9)
    assert stopped.status == "time_limit"
    assert "set-up" in stopped.message
    assert np.isnan(stopped.x).tolist() == [True] * 3
    assert sg.solve(model).x == pytest.approx([2, 2, 2])


def test_a_constraint_on_prices_alone_binds_them():
    """With an excess supply of x, the answer is the feasible point nearest to 0."""
    model = sg.Model()
    x = model.price(2, lb=0)
    model.clear(x, x)
    model.subject_to(x[0] + 2 * x[1] >= 5)
    assert sg.solve(model).x == pytest.approx([1, 2])


def test_a_row_of_a_matrix_is_named_by_both_indices():
    model = sg.Model()
    player = model.player()
    x = player.variable((2, 3), lb=np.array([[0, 0, 0], [7, 0, 0]]))
    player.minimize(ca.sumsqr(x))
    model.subject_to(x <= 5, name="cap")
    assert sg.solve(model).conflict[0] == "cap [1, 0]"


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    result, path = sg.solve(sg.QuadraticGame([1], [[1.0]], [1.0])), tmp_path / "absent" / "a.npz"
    with pytest.raises(FileNotFoundError) as caught:
        sg.save(path, result)
    assert str(path) in str(caught.value)


def test_no_trade_is_an_equilibrium_only_because_nobody_can_move():
    balance = sg.LinearConstraint([[1, -1]], 0, 0)
    game = sg.QuadraticGame([1, 1], np.eye(2), [1, -5], lb=0, constraints=balance)
    verdict = sg.verify(game, [0, 0])
    assert verdict
    assert "variational=True" in verdict.message
    assert not sg.verify(game, [0, 0], variational=True)


def test_variables_that_the_tolerance_leaves_unsettled_are_named():
    """The bonus all but cancels the fee, which leaves a slight curvature to settle the hours."""
    model = sg.Model()
    worker, employer = model.player("worker"), model.player()
    hours, bonus = worker.variable(lb=0, ub=100, name="hours"), employer.variable()
    worker.minimize((1 - bonus) * hours + 1e-15 * (hours - 40) ** 2)
    employer.minimize((bonus - 1) ** 2)
    with pytest.warns(RuntimeWarning, match="unsettled: worker.hours"):
        result = sg.solve(model, [10, 0])
    assert result.success
    assert "worker.hours" in result.message


def test_data_that_is_not_a_number_is_named():
    firms = sg.Model().players(2)
    with pytest.raises(ValueError, match="data"):
        firms.data([1, np.nan])


CAPPED = """
import resource, sys
import sparsegnep as sg

game = sg.gallery.lattice_game((20, 20, 20))
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + int(sys.argv[1]) * 2**20,) * 2)
result = sg.solve(game, linear_solver="direct")
print(result.status, result.message)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("spare_megabytes", [30, 70])
def test_a_cap_on_memory_ends_with_a_reason(spare_megabytes):
    command = [sys.executable, "-c", CAPPED, str(spare_megabytes)]
    printed = subprocess.check_output(command, text=True, env=environment(), timeout=120)
    assert printed.startswith("out_of_memory")
    assert ": ." not in printed


def test_the_demo_runs_without_compiling():
    """This city is just large enough for the kernels of cheapest paths."""
    assert finish(start("demo", "--side", 10, "--zones", 60, NUMBA_DISABLE_JIT="1")) == 0
