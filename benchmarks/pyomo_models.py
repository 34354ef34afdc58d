"""Games that are written both in Pyomo and as Models."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy import sparse

import sparsegnep as sg


def cournot_data(size, reach=10, seed=0):
    """Firms on a ring of markets. Each has a capacity, and sells in `reach` that are near it."""
    rng, firms = np.random.default_rng(seed), size // reach
    markets = max(firms // 2, 2 * reach)
    offsets = rng.permuted(np.tile(np.arange(2 * reach), (firms, 1)), axis=1)[:, :reach]
    return SimpleNamespace(
        at=(np.arange(firms)[:, None] * markets // firms + offsets) % markets,
        cost=rng.uniform(10, 30, (firms, reach)),
        capacity=rng.uniform(20, 80, firms),
        intercept=rng.uniform(80, 120, markets),
        limit=rng.uniform(50, 100, markets),
    )


def cournot_model(data):
    """With the symbol of the sales, the shared limits and the firms' capacities."""
    model = sg.Model()
    firms = model.players(len(data.at), "firm")
    sales = firms.variable(data.at.shape[1], lb=0)
    total = firms.sum(sales, at=data.at, size=len(data.limit))
    price = firms.take(data.intercept - total, data.at)
    firms.maximize(ca.dot(price - firms.data(data.cost), sales) - 0.1 * ca.sumsqr(sales))
    capacity = firms.subject_to(ca.sum1(sales) <= firms.data(data.capacity))
    return model, sales, model.subject_to(total <= data.limit), capacity


def cournot_in_pyomo(data):
    m, markets = pyo.ConcreteModel(), range(len(data.limit))
    m.firm, sold = pyo.Block(range(len(data.at))), [[] for _ in markets]
    for firm, at in zip(m.firm.values(), data.at.tolist(), strict=True):
        firm.sales = pyo.Var(at, within=pyo.NonNegativeReals)
        for market in at:
            sold[market].append(firm.sales[market])
    m.total = pyo.Expression(markets, rule=lambda m, j: sum(sold[j]))
    m.limit = pyo.Constraint(markets, rule=lambda m, j: m.total[j] <= data.limit[j])
    for number, firm in m.firm.items():
        margins = (data.intercept[data.at[number]] - data.cost[number]).tolist()
        profit = sum(
            (margin - m.total[j]) * sale - 0.1 * sale**2
            for margin, (j, sale) in zip(margins, firm.sales.items(), strict=True)
        )
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        firm.capacity = pyo.Constraint(expr=sum(firm.sales.values()) <= data.capacity[number])
    return m


def transport_data(size, reach=8, seed=0):
    """Plants and as many cities on a ring. Demand has an elasticity of 1.5."""
    rng, count = np.random.default_rng(seed), size // (reach + 2)
    plant = np.arange(count).repeat(reach)
    return SimpleNamespace(
        plant=plant,
        city=(plant + np.tile(np.arange(reach), count)) % count,
        cost=rng.uniform(1, 3, len(plant)),
        supply=rng.uniform(20, 60, count),
        demand=rng.uniform(100, 300, count),
    )


def _sums_by(ends):
    return sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends)))))


def _listed_by(ends, shipments):
    lists = [[] for _ in range(max(ends) + 1)]
    for end, shipment in zip(ends, shipments.values(), strict=True):
        lists[end].append(shipment)
    return lists


def transport_model(data):
    """A complementarity problem, in the shipments, the plants' rents and the cities' prices."""
    model, count, routes = sg.Model(), len(data.supply), len(data.cost)
    leaving, arriving = _sums_by(data.plant), _sums_by(data.city)
    shipment, rent = model.price(routes, lb=0), model.price(count, lb=0)
    price = model.price(count, lb=0, start=1)
    model.clear(shipment, sg.matmul(leaving.T, rent) + data.cost - sg.matmul(arriving.T, price))
    model.clear(rent, data.supply - sg.matmul(leaving, shipment))
    model.clear(price, sg.matmul(arriving, shipment) - data.demand * price**-1.5)
    return model


def transport_in_pyomo(data):
    m, places, routes = pyo.ConcreteModel(), range(len(data.supply)), range(len(data.cost))
    m.shipment = pyo.Var(routes, within=pyo.NonNegativeReals)
    m.rent = pyo.Var(places, within=pyo.NonNegativeReals)
    m.price = pyo.Var(places, within=pyo.NonNegativeReals, initialize=1)
    plant, city, cost, supply, demand = (numbers.tolist() for numbers in vars(data).values())
    leaving, arriving = _listed_by(plant, m.shipment), _listed_by(city, m.shipment)

    def no_profit(m, k):
        return complements(m.rent[plant[k]] + cost[k] >= m.price[city[k]], m.shipment[k] >= 0)

    def supply_suffices(m, i):
        return complements(m.rent[i] >= 0, sum(leaving[i]) <= supply[i])

    def demand_is_met(m, j):
        return complements(m.price[j] >= 0, sum(arriving[j]) >= demand[j] * m.price[j] ** -1.5)

    m.no_profit = Complementarity(routes, rule=no_profit)
    m.supply = Complementarity(places, rule=supply_suffices)
    m.demand = Complementarity(places, rule=demand_is_met)
    return m


def shipping_model(data):
    """The linear program of a planner, who must bring each city half of its own plant's supply."""
    model = sg.Model()
    planner, routes = model.player(), len(data.cost)
    shipment = planner.variable(routes, lb=0)
    planner.minimize(ca.dot(data.cost, shipment))
    planner.subject_to(sg.matmul(_sums_by(data.plant), shipment) <= data.supply)
    planner.subject_to(sg.matmul(_sums_by(data.city), shipment) >= data.supply / 2)
    return model


def shipping_in_pyomo(data):
    m, places = pyo.ConcreteModel(), range(len(data.supply))
    m.shipment = pyo.Var(range(len(data.cost)), within=pyo.NonNegativeReals)
    leaving, arriving = _listed_by(data.plant, m.shipment), _listed_by(data.city, m.shipment)
    m.cost = pyo.Objective(expr=pyo.sum_product(dict(enumerate(data.cost.tolist())), m.shipment))
    m.supply = pyo.Constraint(places, rule=lambda m, i: sum(leaving[i]) <= data.supply[i])
    m.demand = pyo.Constraint(places, rule=lambda m, j: sum(arriving[j]) >= data.supply[j] / 2)
    return m
