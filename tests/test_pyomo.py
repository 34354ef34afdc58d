"""Pyomo's games, against the same as Models, against HiGHS, and against Pyomo's conventions."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.gdp import Disjunction
from pyomo.opt import TerminationCondition

import sparsegnep as sg
from benchmarks.pyomo_models import cournot_data, cournot_in_pyomo, cournot_model
from sparsegnep.pyomo import verify
from sparsegnep.pyomo.translation import Translation


def solve(model, **keywords):
    return pyo.SolverFactory("sparsegnep").solve(model, **keywords)


def solved(model, players=None, **keywords):
    pyo.assert_optimal_termination(solve(model, players=players, **keywords))
    assert verify(model, players=players)
    return model


def with_duals(model):
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return model


def values(*variables):
    return [member.value for variable in variables for member in variable.values()]


@pytest.fixture
def duopoly():
    """The README's game."""
    m = with_duals(pyo.ConcreteModel())
    m.north, m.south = pyo.Block(), pyo.Block()
    m.north.p, m.south.q = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 8))
    p, q = m.north.p, m.south.q
    m.total = pyo.Expression(expr=p + q)
    m.north.profit = pyo.Objective(expr=p * (10 - m.total) - p**2, sense=pyo.maximize)
    m.south.profit = pyo.Objective(expr=q * (10 - m.total) - 2 * q, sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=m.total <= 3)
    return m


def answer(m):
    return values(m.north.p, m.south.q)


@pytest.mark.parametrize("weights", [None, {"south": 3}])
def test_the_readme_game_as_through_a_model(duopoly, weights):
    model = sg.Model()
    north, south = model.player("north"), model.player("south")
    p, q = north.variable(lb=0), south.variable(lb=0, ub=8)
    total = model.aggregate(p + q)
    north.maximize(p * (10 - total) - p**2)
    south.maximize(q * (10 - total) - 2 * q)
    cap = model.subject_to(total <= 3)
    result = sg.solve(model, weights=weights)
    solved(duopoly, options={"weights": weights})
    assert_allclose(answer(duopoly), result.x, atol=1e-7)
    assert_allclose(duopoly.dual[duopoly.cap], model.multiplier(result, cap), atol=1e-7)
    assert bool(verify(duopoly, variational=True)) == (weights is None)


def test_a_network_cournot_game_as_through_a_model():
    data = cournot_data(400)
    (model, sales, limits, capacity), m = cournot_model(data), with_duals(cournot_in_pyomo(data))
    result = sg.solve(model)
    solved(m)
    ours = [values(firm.sales) for firm in m.firm.values()]
    assert_allclose(ours, model.value(result, sales), atol=1e-6)
    for duals, constraint in (
        ([m.dual[row] for row in m.limit.values()], limits),
        ([m.dual[firm.capacity] for firm in m.firm.values()], capacity),
    ):
        assert max(duals) > 1
        assert_allclose(duals, model.multiplier(result, constraint), atol=1e-6)


def random_program(seed, sense):
    rng, m = np.random.default_rng(seed), with_duals(pyo.ConcreteModel())
    m.x, m.rows = pyo.Var(range(12), bounds=(-1, 2)), pyo.ConstraintList()
    for row in range(12):
        body, half = (
            sum(a * x for a, x in zip(rng.normal(size=6), part, strict=True))
            for part in rng.permutation(np.array([*m.x.values()], dtype=object)).reshape(2, 6)
        )
        forms = (
            body <= 0.3,
            body + 1 >= 0.7,
            body == 0.1,
            (-0.2, body, 0.2),
            body <= half,
            body <= 0,
        )
        m.rows.add(forms[row % 6])
    m.cost = pyo.Objective(expr=sum(rng.normal() * x for x in m.x.values()), sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("loads", [True, False])
def test_duals_have_the_signs_of_highs(sense, loads):
    binding = np.zeros(6, dtype=bool)
    for seed in range(4):
        ours, theirs = random_program(seed, sense), random_program(seed, sense)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(theirs))
        results = solve(ours, load_solutions=loads)
        if not loads:
            assert values(ours.x) == [None] * 12
            ours.solutions.load_from(results)
        duals, expected = ([m.dual[row] for row in m.rows.values()] for m in (ours, theirs))
        assert_allclose(values(ours.x), values(theirs.x), atol=1e-6)
        assert_allclose(duals, expected, atol=1e-6)
        assert_allclose(*([m.rc[x] for x in m.x.values()] for m in (ours, theirs)), atol=1e-6)
        binding |= np.reshape(expected, (2, 6)).any(axis=0)
    assert binding.all()


def test_each_player_has_the_duals_of_its_own_sense(duopoly):
    m = duopoly
    m.south.profit.set_value(-m.south.profit.expr)
    m.south.profit.sense = pyo.minimize
    m.cap.deactivate()
    m.north.most, m.south.most = (pyo.Constraint(expr=x <= 1) for x in (m.north.p, m.south.q))
    solved(m)
    assert_allclose([m.dual[m.north.most], m.dual[m.south.most]], [5, -5])


@pytest.mark.parametrize("form", ["list", "names", "objectives"])
def test_players_assigns_the_components_of_a_flat_model(form):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], ["a", "b"], within=pyo.NonNegativeReals)
    m.cost = pyo.Objective([0, 1], rule=lambda m, i: sum((x - 2 - i) ** 2 for x in m.x[i, :]))
    m.own = pyo.Constraint(expr=m.x[0, "a"] + m.x[1, "a"] <= 4)
    m.shared = pyo.Constraint(expr=m.x[0, "b"] + m.x[1, "b"] <= 4)
    groups = [m.cost[0], m.x[0, :], m.own], [m.cost[1], [m.x[1, "a"], m.x[1, "b"]]]
    players = {
        "list": groups,
        "names": dict(zip("AB", groups, strict=True)),
        "objectives": pyo.ComponentMap((group[0], group[1:]) for group in groups),
    }
    assert_allclose(values(solved(m, players[form]).x), [1, 1.5, 3, 2.5], atol=1e-7)
    with pytest.raises(ValueError, match=r"cost\[0\] and cost\[1\].*players="):
        solve(m)
    with pytest.raises(ValueError, match=r"cost\[1\] to nobody"):
        solve(m, players=groups[:1])
    with pytest.raises(ValueError, match=r"x\[0,a\] to both"):
        solve(m, players=[groups[0], [m.cost[1], m.x]])


def test_players_may_be_a_slice_of_blocks():
    m = cournot_in_pyomo(cournot_data(40))
    assert pyo.value(solved(m, m.firm[:]).firm[0].profit) > 0


def test_fixed_variables_parameters_and_deactivated_parts(duopoly):
    m = duopoly
    m.limit = pyo.Param(mutable=True, initialize=1)
    m.south.plant = pyo.Block()
    m.south.plant.most = pyo.Constraint(expr=m.south.q <= m.limit)
    m.south.unused = pyo.Var(within=pyo.Binary)
    m.cap.deactivate()
    assert_allclose(answer(solved(m)), [9 / 4, 1])
    m.limit = 2
    assert_allclose(answer(solved(m)), [2, 2])
    m.south.plant.deactivate()
    assert_allclose(answer(solved(m)), [12 / 7, 22 / 7])
    m.south.q.fix(6)
    assert_allclose(answer(solved(m)), [1, 6])
    assert (m.south.unused.value, m.south.unused.stale, m.north.p.stale) == (None, True, False)
    m.south.plant.activate()
    results = solve(m)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert "south.plant.most" in results.solver.message


def test_rounding_among_fixed_variables_is_no_conflict(duopoly):
    duopoly.known = pyo.Var(range(3), initialize=dict(enumerate([0.1, 0.2, 0.3])))
    duopoly.known.fix()
    a, b, c = duopoly.known.values()
    duopoly.sum = pyo.Constraint(expr=a + b == c)
    assert_allclose(answer(solved(duopoly)), [1.25, 1.75])


@pytest.mark.parametrize("start", [-2, 2])
def test_values_are_the_start(start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    assert_allclose(solved(m).x.value, np.sign(start))


def test_every_function_against_pyomo_itself():
    m, point = pyo.ConcreteModel(), [0.3, 1.7]
    m.x, m.k = pyo.Var(range(2), initialize=dict(enumerate(point))), pyo.Var(initialize=-3)
    m.k.fix()
    u, v = m.x.values()
    names = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh"
    formulas = [getattr(pyo, name)(u * v) for name in names.split()]
    formulas += [pyo.acosh(v), u / v, 2 / v, u / m.k, u**v, 2**u, (u - v) ** m.k, (u + v) ** 2]
    formulas += [abs(m.k) * u, pyo.Expr_if(m.k >= 0, u, v), -(u - 2 * v)]
    m.rows = pyo.Constraint(range(len(formulas)), rule=lambda m, i: formulas[i] <= 0)
    translation = Translation(m, None, 1e-8)
    found = translation.game._rows.values(translation.start, np.empty(0))
    assert_allclose(found, [pyo.value(formula) for formula in formulas])


@pytest.mark.parametrize("form", ["named", "inside a name", "unnamed", "one objective"])
def test_a_total_stays_one_aggregate(form):
    count, m = 300, pyo.ConcreteModel()
    m.firm = pyo.Block(range(count))
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0, None), initialize=1)
    total = sum(firm.q for firm in m.firm.values())
    m.total, m.price = pyo.Expression(expr=total), pyo.Expression(expr=100 / total)
    price = {"inside a name": m.price, "unnamed": 100 / total}.get(form, 100 / m.total)
    if form == "one objective":
        m.cost = pyo.Objective(expr=price + sum(firm.q**2 for firm in m.firm.values()))
        expected = (50 / count**2) ** (1 / 3)
    else:
        for firm in m.firm.values():
            firm.loss = pyo.Objective(expr=firm.q * (1 - price))
        expected = 100 * (count - 1) / count**2
    game = Translation(m, None, 1e-8).game
    assert sum(part.nnz for part in game.jacobian(np.ones(count), np.ones(1))) <= 2 * count
    assert_allclose([firm.q.value for firm in solved(m).firm.values()], expected, rtol=1e-6)


def _integer(m):
    m.south.q.domain = pyo.Integers


def _unowned(m):
    m.tax = pyo.Var()
    m.rule = pyo.Constraint(expr=m.tax == m.total)


def _shared(formula):
    return lambda m: m.add_component("odd", pyo.Constraint(expr=formula(m) <= 9))


def _external(m):
    m.f = pyo.ExternalFunction(lambda x: x)
    return m.f(m.total)


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (_integer, "south.q is an integer"),
        (_unowned, "no player owns tax"),
        (_shared(lambda m: pyo.floor(m.total)), "odd: floor is not supported"),
        (_shared(lambda m: abs(m.total)), "odd: abs is not supported"),
        (_shared(lambda m: pyo.Expr_if(m.total >= 1, 1, 2)), "odd: Expr_if"),
        (_shared(lambda m: np.nan * m.total), "odd: .* nan"),
        (_shared(_external), "odd: the ExternalFunction f"),
        (lambda m: m.south.q.fix(), "south.q is fixed, but has no value"),
        (lambda m: m.south.q.setlb(9), "south.q: lb = 9"),
        (lambda m: m.add_component("all", pyo.Objective(expr=m.total)), "deactivate all"),
        (lambda m: m.add_component("d", Disjunction(expr=[[m.total <= 1]] * 2)), "d is a Disj"),
    ],
)
def test_refusals_use_pyomo_names(duopoly, spoil, named):
    spoil(duopoly)
    with pytest.raises(ValueError, match=named):
        solve(duopoly)


def test_an_infeasible_model_keeps_its_values(duopoly, caplog):
    duopoly.north.p.value = 7
    duopoly.floor = pyo.Constraint(expr=duopoly.total >= 4)
    results = solve(duopoly)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert all(name in caplog.text for name in ("cap", "floor"))
    assert answer(duopoly) == [7, None]
    with pytest.raises(ValueError, match="south.q has no value"):
        verify(duopoly)


def test_limits_options_and_tee(duopoly, capsys):
    solver = pyo.SolverFactory("sparsegnep", options={"threads": 1})
    solver.options["max_iter"] = 1
    ends = [
        solver.solve(duopoly, **keywords).solver.termination_condition
        for keywords in ({}, {"timelimit": 0}, {"options": {"max_iter": 50}}, {"warmstart": True})
    ]
    assert ends[:3] == ["maxIterations", "maxTimeLimit", "optimal"]
    assert solver.options["max_iter"] == 1
    assert "solved: " not in capsys.readouterr().out
    solver.solve(duopoly, tee=True, options_string="max_iter=50 method=linear")
    assert "solved: " in capsys.readouterr().out
    with pytest.raises(ValueError, match="no option 'tolerance'"):
        solver.solve(duopoly, options={"tolerance": 1e-3})
    with pytest.raises(ValueError, match="takes no tol"):
        solver.solve(duopoly, tol=1e-3)


def test_verify_names_who_gains(duopoly):
    duopoly.north.p.value = duopoly.south.q.value = 0.5
    report = verify(duopoly)
    assert not report
    assert "south can gain 9" in report.message


def test_the_pyomo_command_finds_the_solver(tmp_path):
    lines = "import pyomo.environ as p", "model = p.ConcreteModel()", "model.x = p.Var()"
    cost = "model.cost = p.Objective(expr=(model.x - 7.25) ** 2)"
    (tmp_path / "problem.py").write_text("\n".join([*lines, cost]))
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=sparsegnep"]
    flags = ["--solver-options=tol=1e-9", "--results-format=json", "problem.py"]
    subprocess.run([*command, *flags], cwd=tmp_path, check=True, capture_output=True)
    assert '"Value": 7.2' in (tmp_path / "results.json").read_text()
