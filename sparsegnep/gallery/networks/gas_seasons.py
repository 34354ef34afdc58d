"""Cournot traders who ship gas over a planar pipeline network through a year."""

import casadi as ca
import numpy as np

from sparsegnep.gallery.networks.graphs import adding_at, planar_links
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model


class GasSeasons:
    """Each buys at the fields at a rising cost, pays for pipes and storage, and sells everywhere.

    Gas is conserved for each trader, node and month, and the year is a cycle. The capacities of
    the pipes, in each direction, and of the stores are shared.
    """

    traders, months = 4, 12
    retention, rent, steepness = 0.99, 0.5, 0.05

    def __init__(self, size: int, seed: int) -> None:
        rng, months = np.random.default_rng(seed), self.months
        self.nodes = nodes = max(8, round(size / (4.25 * self.traders * months)))
        tail, head, length = planar_links(np.sqrt(nodes) * rng.random((nodes, 2)), rng)
        self.pipes = adding_at(np.r_[head, tail], nodes) - adding_at(np.r_[tail, head], nodes)
        sites = nodes // 8
        fields, stores = rng.permutation(nodes)[: 2 * sites].reshape(2, -1)
        self.fields, self.stores = adding_at(fields, nodes), adding_at(stores, nodes)
        season = 1 + 0.35 * np.cos(np.arange(months) * 2 * np.pi / months)
        self.choke_price = np.outer(rng.uniform(60, 100, nodes), season)
        self.slope = rng.uniform(1, 4, (nodes, 1)).repeat(months, 1)
        self.tariff = np.tile(0.5 + 2 * length, 2)
        self.cost = rng.uniform(10, 25, (self.traders, sites))
        self.pipe_limit = np.tile(rng.uniform(10, 70, len(length)), 2)[:, None].repeat(months, 1)
        self.store_limit = rng.uniform(30, 150, (sites, 1)).repeat(months, 1)

    def model(self) -> Model:
        """x holds what each trader sells, ships, stores and buys."""
        model = Model()
        traders = model.players(self.traders, "trader")
        sales = traders.variable(self.slope.shape, lb=0, name="sales")
        shipped = traders.variable(self.pipe_limit.shape, lb=0, name="shipped")
        stored = traders.variable(self.store_limit.shape, lb=0, name="stored")
        bought = traders.variable(self.store_limit.shape, lb=0, name="bought")

        price = self.choke_price - self.slope * traders.sum(sales)
        supply = ca.dot(traders.data(self.cost), ca.sum2(bought))
        supply += self.steepness * ca.sumsqr(bought)
        fees = ca.dot(self.tariff, ca.sum2(shipped)) + self.rent * ca.sum1(ca.sum2(stored))
        traders.maximize(ca.dot(price, sales) - supply - fees)

        withdrawn = self.retention * ca.horzcat(stored[:, -1], stored[:, :-1]) - stored
        arriving = matmul(self.fields, bought) + matmul(self.pipes, shipped)
        arriving += matmul(self.stores, withdrawn)
        traders.subject_to(arriving == sales, name="conservation")
        model.subject_to(traders.sum(shipped) <= self.pipe_limit, name="pipe limit")
        model.subject_to(traders.sum(stored) <= self.store_limit, name="store limit")
        return model
