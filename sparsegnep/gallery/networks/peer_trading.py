"""Prosumers who trade energy bilaterally on a small-world graph."""

import casadi as ca
import numpy as np
from scipy import sparse, spatial

from sparsegnep.annotations import Vector
from sparsegnep.gallery.networks.shares import own_family
from sparsegnep.games.model import Model
from sparsegnep.games.partition import partition


class PeerTrading:
    """Each has a surplus or a need, can use more or less at a cost, and pays a friction on trades.

    What one sells, its partner must buy: that shared equality's multiplier is their price. The
    line between two partners has a shared limit. Most partners are near, but a share is `far`.
    """

    periods, friction, far = 6, 0.05, 0.05

    def __init__(self, size: int, seed: int) -> None:
        rng, periods = np.random.default_rng(seed), self.periods
        self.prosumers = count = max(8, round(size / (6.1 * periods)))
        spots = rng.random((count, 2))
        one = np.arange(count).repeat(4)
        neighbour = spatial.KDTree(spots).query(spots, 5)[1][:, 1:].ravel()
        is_far = rng.random(len(one)) < self.far
        other = np.where(is_far, (one + rng.integers(1, count, len(one))) % count, neighbour)
        ends = np.unique(np.sort(np.c_[one, other]), axis=0)
        degree = np.bincount(ends.ravel())
        self.degree = np.sort(degree)  # prosumers are numbered by it
        owner = np.argsort(np.argsort(degree, kind="stable"))[ends.ravel()]
        # Of each prosumer's trades in turn.
        self.line, end = np.divmod(np.argsort(owner, kind="stable"), 2)
        self.sign = 1 - 2 * end
        sun = np.sin(np.pi * (np.arange(periods) + 0.5) / periods)
        self.surplus = rng.uniform(0, 12, (count, 1)) * sun - rng.uniform(1, 5, (count, periods))
        self.surplus -= np.minimum(self.surplus.mean(1, keepdims=True), 0)  # each can get by alone
        self.stiffness = rng.uniform(0.3, 2, count)
        self.limit = rng.uniform(0.4, 2.4, len(ends)).repeat(periods)

    def split(self, ranks: int) -> Vector:
        """Each prosumer's rank."""
        lines = np.ones(len(self.line)), self.line, np.append(0, self.degree.cumsum())
        return partition(sparse.csr_array(lines), ranks, sizes=self.degree + 1)

    def model(self, own: Vector | None = None) -> Model:
        """x holds each prosumer's trades, and then its extra use."""
        model, periods = Model(), self.periods
        peers, own = own_family(model, "prosumer", self.prosumers, own)
        owner = np.arange(self.prosumers).repeat(self.degree)
        own_trades = np.isin(owner, own)
        trades = peers.items(owner[own_trades], "trade")
        sold, used = trades.variable(periods, name="sold"), peers.variable(periods, name="used")
        discomfort = peers.data(self.stiffness[own]) * ca.sumsqr(used)
        peers.minimize(discomfort + self.friction * peers.total(ca.sumsqr(sold)))
        peers.subject_to(peers.total(sold) + used == peers.data(self.surplus[own]), name="balance")
        peers.subject_to(ca.sum1(used) >= -1, name="daily need")
        lines = periods * self.line[own_trades, None] + np.arange(periods)
        model.subject_to(trades.sum(sold, at=lines, size=len(self.limit)) == 0, name="reciprocity")
        flow = trades.sum(
            trades.data(self.sign[own_trades] / 2) * sold, at=lines, size=len(self.limit)
        )
        model.subject_to(flow, lb=-self.limit, ub=self.limit, name="line limit")
        return model
