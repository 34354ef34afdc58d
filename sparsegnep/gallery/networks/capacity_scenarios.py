"""Investment under uncertainty: many scenarios, tied by a few first-stage variables."""

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.gallery.networks.graphs import adding_at, planar_links
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model


class CapacityScenarios:
    """Cournot firms build a few plants, whose capacities bound their output in every scenario.

    Scenarios differ in demand and in what share of each plant is available. An operator without a
    cost owns each scenario's angles on a small DC grid, whose balances and limits are shared.
    """

    firms, plants, buses = 4, 3, 8

    def __init__(self, size: int, seed: int) -> None:
        rng, buses, shape = np.random.default_rng(seed), self.buses, (self.firms, self.plants)
        per_scenario = self.firms * (self.plants + buses) + buses - 1
        self.scenarios = scenarios = max(2, round(size / per_scenario))
        lines = planar_links(rng.random((buses, 2)), rng)
        ends = (adding_at(lines.tail, buses) - adding_at(lines.head, buses)).T
        susceptance = sparse.diags_array(rng.uniform(5, 20, ends.shape[0]))
        self.flow = (susceptance @ ends).tocsc()[:, 1:]  # bus 0 is the reference
        self.export = (ends.T @ self.flow).tocsr()[1:]
        self.limit = rng.uniform(8, 35, (ends.shape[0], 1)).repeat(scenarios, 1)
        self.sites = scenarios * rng.integers(buses, size=shape)[..., None] + np.arange(scenarios)
        self.fuel_cost = rng.uniform(5, 35, shape)
        self.building_cost = scenarios * (22 - self.fuel_cost / 2) * rng.uniform(0.8, 1.2, shape)
        self.availability = rng.uniform(0.4, 1, (*shape, scenarios))
        self.choke_price = np.outer(rng.uniform(60, 100, buses), rng.uniform(0.6, 1.4, scenarios))
        self.slope = rng.uniform(1, 3, (buses, 1)).repeat(scenarios, 1)

    def model(self) -> Model:
        """x holds each firm's capacities, output and sales, and then the angles."""
        model, scenarios = Model(), self.scenarios
        firms = model.players(self.firms, "firm")
        operator = model.player("operator")
        capacity = firms.variable(self.plants, lb=0, name="capacity")
        output = firms.variable((self.plants, scenarios), lb=0, name="output")
        sales = firms.variable((self.buses, scenarios), lb=0, name="sales")
        angle = operator.variable((self.buses - 1, scenarios), name="angle")

        sold = firms.sum(sales)
        fed = firms.sum(output, at=self.sites, size=(self.buses, scenarios))
        revenue = ca.dot(self.choke_price - self.slope * sold, sales)
        fuel = ca.dot(firms.data(self.fuel_cost), ca.sum2(output))
        firms.maximize(revenue - fuel - ca.dot(firms.data(self.building_cost), capacity))
        operator.minimize(0)

        available = ca.diag(capacity) @ firms.data(self.availability)
        firms.subject_to(output <= available, name="capacity")
        firms.subject_to(ca.sum1(sales) == ca.sum1(output), name="energy")
        # The balance of bus 0 follows from the others.
        model.subject_to(matmul(self.export, angle) == (fed - sold)[1:, :], name="bus balance")
        flow = matmul(self.flow, angle)
        model.subject_to(flow, lb=-self.limit, ub=self.limit, name="line limit")
        return model
