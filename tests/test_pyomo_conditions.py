"""Pyomo's complementarity conditions, alone and as the prices of a game."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, ComplementarityList, complements
from test_pyomo import solve, solved, values

import sparsegnep as sg
from benchmarks.pyomo_models import transport_data, transport_in_pyomo, transport_model
from sparsegnep.networks import RoadNetwork, RoutingGame
from sparsegnep.pyomo import verify


def test_a_transport_model_as_through_a_model():
    data = transport_data(300)
    m, result = solved(transport_in_pyomo(data)), sg.solve(transport_model(data))
    assert result.success
    assert_allclose(values(m.shipment, m.rent, m.price), result.x, atol=1e-5)


def one_condition(rule, **bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**bounds)
    m.condition = Complementarity(expr=complements(*rule(m.x)))
    return m


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda x: (x >= 1, x + 1 >= 4), 3),
        (lambda x: (x >= 1, x + 4 >= 1), 1),
        (lambda x: (x <= 1, 2 * x <= 6), 1),
        (lambda x: (x <= 5, 6 - 2 * x >= 0), 3),
        (lambda x: (pyo.inequality(0, x, 2), x - 3), 2),
        (lambda x: (pyo.inequality(0, x, 2), x + 3), 0),
        (lambda x: (pyo.inequality(0, x, 2), x - 1), 1),
        (lambda x: (pyo.inequality(0, 2 * x, 2), x - 3), 1),
        (lambda x: (x, x**3 + 0 * x == 8), 2),
        (lambda x: (None, 3 * x == 6), 2),
        (lambda x: (2 * x >= 1, 3 * x >= 6), 2),
        (lambda x: (2 * x <= 1, 3 * x <= 6), 0.5),
    ],
)
def test_each_form_of_a_condition(rule, expected, order):
    m = solved(one_condition(lambda x: rule(x)[::order]))
    assert_allclose(m.x.value, expected, atol=1e-7)


def test_a_bound_that_is_not_the_conditions_may_not_bind():
    def rule(x):
        return x >= 0, x - 3 >= 0

    assert_allclose(solved(one_condition(rule, bounds=(1e-6, 5))).x.value, 3)
    m = one_condition(rule, bounds=(0, 2))
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "x in condition" in results.solver.message
    m.x.value = 2
    assert not verify(m)


@pytest.mark.parametrize("unit", ["fixed", "normalised"])
def test_an_exchange_economy(unit):
    """Each of two people owns one good, and they spend 1/4 and 1/2 on the first."""
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(2), bounds=(1e-6, None), initialize=1)
    spent = m.p[0] / 4 + m.p[1] / 2, 3 * m.p[0] / 4 + m.p[1] / 2
    m.market = Complementarity(
        range(2), rule=lambda m, j: complements(m.p[j] >= 0, spent[j] / m.p[j] <= 1)
    )
    m.dummy = pyo.Objective(expr=0)
    if unit == "fixed":
        m.p[0].fix(0.4)
    else:
        m.simplex = pyo.Constraint(expr=m.p[0] + m.p[1] == 1)
    assert_allclose(values(solved(m).p), [0.4, 0.6], atol=1e-7)


@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("seed", range(6))
def test_plain_equations_go_with_the_variables_that_are_left(seed, curvature):
    """The KKT conditions of a program with a planted solution, in any order and of any sign."""
    rng, (rows, n) = np.random.default_rng(seed), (6, 14)
    A = rng.normal(size=(rows, n)) * (rng.random((rows, n)) < 0.3) + 3 * np.eye(rows, n)
    x, y = rng.uniform(1, 2, n) * (np.arange(n) < rows), rng.normal(size=rows)
    c = A.T @ y - curvature * x + (x == 0)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(n)), pyo.Var(range(rows))
    m.equations, m.conditions = pyo.ConstraintList(), Complementarity(range(n))
    for j in range(n):
        slope = c[j] + curvature * m.x[j] - sum(A[i, j] * m.y[i] for i in A[:, j].nonzero()[0])
        if j < 2:
            m.equations.add(rng.choice([-1, 1]) * slope == 0)
        else:
            m.conditions[j] = complements(m.x[j] >= 0, slope >= 0)
    for i in rng.permutation(rows):
        sign = rng.choice([-1, 1])
        m.equations.add(sum(sign * A[i, j] * m.x[j] for j in A[i].nonzero()[0]) == sign * A[i] @ x)
    solved(m)
    assert_allclose(values(m.x, m.y), np.append(x, y), atol=1e-6)


@pytest.mark.parametrize("unit", [0.01, 1, 100])
def test_traffic_whose_totals_are_variables(unit):
    """Wardrop's conditions on a grid of streets, against the routing game."""
    side, rng = 6, np.random.default_rng(1)
    nodes, ends = range(side**2), [0, side - 1, side**2 - 1]
    streets = [(a, a + side) for a in nodes[:-side]] + [(a, a + 1) for a in nodes if ~a % side]
    links = streets + [(b, a) for a, b in streets]
    free, capacity = dict(zip(links, rng.uniform(1, 2, len(links)), strict=True)), 12 * unit
    m = pyo.ConcreteModel()
    m.x, m.total = pyo.Var(links, ends, bounds=(0, None)), pyo.Var(links, bounds=(0, None))
    m.time, m.routes = pyo.Var(nodes, ends), ComplementarityList()
    m.sum = pyo.Constraint(links, rule=lambda m, a, b: m.total[a, b] == sum(m.x[a, b, :]))
    for end in ends:
        m.time[end, end].fix(0)
        for a, b in links:
            delay = free[a, b] * (1 + 0.15 * (m.total[a, b] / capacity) ** 4)
            m.routes.add(complements(m.x[a, b, end] >= 0, delay + m.time[b, end] >= m.time[a, end]))
        for a in (a for a in nodes if a != end):
            leaving = sum(m.x[a, :, end]) - sum(m.x[:, a, end])
            m.routes.add(complements(m.time[a, end] >= 0, leaving >= unit))
    origin, destination = np.array([(a, end) for end in ends for a in nodes if a != end]).T
    trips = {"origin": origin, "destination": destination, "demand": np.full(len(origin), unit)}
    roads = RoadNetwork(
        *np.transpose(links), free_flow_time=[*free.values()], capacity=capacity, **trips
    )
    game = RoutingGame(roads, behavior="wardrop")
    assert_allclose(values(solved(m).total), game.link_flows(sg.solve(game)), atol=1e-3 * unit)


@pytest.fixture
def farms():
    m = pyo.ConcreteModel()
    m.price, m.farm = pyo.Var(), pyo.Block([1, 2])
    for number, farm in m.farm.items():
        farm.crop = pyo.Var(bounds=(0, None))
        farm.loss = pyo.Objective(expr=farm.crop**2 / (2 * number) - m.price * farm.crop)
    supply = sum(farm.crop for farm in m.farm.values())
    m.market = Complementarity(expr=complements(m.price >= 0, supply >= 8 - m.price))
    return m


def test_conditions_as_the_prices_of_a_game(farms):
    solved(farms)
    assert_allclose(values(farms.price, farms.farm[1].crop, farms.farm[2].crop), [2, 2, 4])
    farms.farm[2].deactivate()
    farms.farm[2].crop.fix(0)
    assert_allclose(solved(farms).price.value, 4)


def test_conditions_that_make_no_equilibrium_problem_are_refused(farms):
    first, second = (farm.crop for farm in farms.farm.values())
    farms.either = Complementarity(expr=complements(first >= 0, second >= 0))
    with pytest.raises(ValueError, match="either has no variable of its own"):
        solve(farms)
    m = one_condition(lambda x: (x >= 0, x - 1 >= 0))
    m.cost = pyo.Objective(expr=m.x)
    with pytest.raises(ValueError, match="condition .* MPEC"):
        solve(m)
    with pytest.raises(ValueError, match="condition must have exactly two finite bounds"):
        solve(one_condition(lambda x: (x >= 0, x - 1)))
    m = one_condition(lambda x: (x >= 0, x - 1 >= 0))
    m.z = pyo.Var()
    m.limit = pyo.Constraint(expr=m.z <= m.x)
    with pytest.raises(ValueError, match="nothing determines z"):
        solve(m)
