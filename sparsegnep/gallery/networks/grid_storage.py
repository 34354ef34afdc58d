"""Cournot firms on a planar DC grid over a day."""

import casadi as ca
import numpy as np
from scipy import sparse, spatial

from sparsegnep.annotations import Vector
from sparsegnep.gallery.networks.graphs import adding_at, planar_links
from sparsegnep.gallery.networks.shares import among_all, own_family
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model
from sparsegnep.games.partition import partition


class GridStorage:
    """Each firm runs two ramp-limited generators and a leaky battery, and sells at four buses.

    Prices fall with total sales. An operator without a cost owns the angles. Bus balances and
    line limits are shared.
    """

    hours = 24
    most_output, ramp = 60.0, 8.0
    power, energy, retention = 10.0, 40.0, 0.99
    wear = 0.05

    def __init__(self, size: int, seed: int) -> None:
        rng, hours = np.random.default_rng(seed), self.hours
        self.firms = max(3, round(size / (11 * hours)))
        self.buses = buses = 3 * self.firms
        spots = rng.random((buses, 2))
        lines = planar_links(spots, rng)
        ends = (adding_at(lines.tail, buses) - adding_at(lines.head, buses)).T
        nearby = spatial.KDTree(spots).query(rng.random((self.firms, 2)), 7)[1]
        susceptance = sparse.diags_array(rng.uniform(5, 20, ends.shape[0]))
        self.flow = (susceptance @ ends).tocsc()[:, 1:]  # bus 0 is the reference
        self.export = (ends.T @ self.flow).tocsr()[1:]
        daily = 1 - 0.3 * np.cos(np.arange(hours) * 2 * np.pi / hours)
        self.choke_price = np.outer(rng.uniform(60, 100, buses), daily)
        # Each firm's buses and hours: two for its generators, one for its battery, four to sell at.
        self.sites = hours * rng.permuted(nearby, axis=1)[:, :, None] + np.arange(hours)
        self.cost = rng.uniform(10, 40, (self.firms, 2))
        self.slope = rng.uniform(1, 3, (buses, 1)).repeat(hours, 1)
        self.limit = rng.uniform(8, 35, (ends.shape[0], 1)).repeat(hours, 1)

    def split(self, ranks: int) -> Vector:
        """The rank of each firm, and then of each bus but the first."""
        buses = self.sites[:, :, 0] // self.hours
        firms = np.arange(self.firms).repeat(buses.shape[1])
        at_buses = adding_at(firms, self.firms) @ adding_at(buses, self.buses).T
        touches = sparse.vstack([at_buses[:, 1:], self.export.T])
        sizes = np.append(np.full(self.firms, 8), np.ones(self.buses - 1))
        return partition(touches, ranks, sizes=sizes)

    def model(self, own: Vector | None = None) -> Model:
        """x holds each firm's output, release, sales and charge, and then the angles.

        Each rank has an operator for its buses.
        """
        model, hours, buses = Model(), self.hours, np.arange(self.buses - 1)
        if own is not None:
            own, buses = own[own < self.firms], own[own >= self.firms] - self.firms
        firms, own = own_family(model, "firm", self.firms, own)
        operator = model.player("operator")
        output = firms.variable((2, hours), lb=0, ub=self.most_output, name="output")
        release = firms.variable((1, hours), lb=-self.power, ub=self.power, name="release")
        sales = firms.variable((4, hours), lb=0, name="sales")
        charge = firms.variable((1, hours), lb=0, ub=self.energy, name="charge")
        angle = operator.variable((len(buses), hours), name="angle")
        angle = among_all(angle, buses, self.buses - 1)

        plants, markets = self.sites[own, :3], self.sites[own, 3:]
        sold = firms.sum(sales, at=markets, size=(self.buses, hours))
        fed = firms.sum(ca.vertcat(output, release), at=plants, size=(self.buses, hours))
        price = firms.take(self.choke_price - self.slope * sold, markets)
        fuel = ca.dot(firms.data(self.cost[own]), ca.sum2(output))
        wear = self.wear * (ca.sumsqr(output) + ca.sumsqr(release))
        firms.maximize(ca.dot(price, sales) - fuel - wear)
        operator.minimize(0)

        kept = self.retention * ca.horzcat(charge[-1], charge[:-1])
        firms.subject_to(ca.sum1(sales) == ca.sum1(output) + release, name="energy")
        firms.subject_to(charge == kept - release, name="battery")
        firms.subject_to(output[:, 1:] - output[:, :-1], lb=-self.ramp, ub=self.ramp, name="ramp")
        # The balance of bus 0 follows from the others.
        unbalanced = matmul(self.export, angle) - (fed - sold)[1:, :]
        model.subject_to(unbalanced, lb=0, ub=0, name="bus balance")
        flow = matmul(self.flow, angle)
        model.subject_to(flow, lb=-self.limit, ub=self.limit, name="line limit")
        return model
