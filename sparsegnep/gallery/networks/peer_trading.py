"""Prosumers who trade energy bilaterally on a small-world graph."""

import casadi as ca
import numpy as np
from scipy import spatial

from sparsegnep.games.model import Model


class PeerTrading:
    """Each has a surplus or a need, can use more or less at a cost, and pays a friction on trades.

    What one sells, its partner must buy: that shared equality's multiplier is their price. The
    line between two partners has a shared limit.
    """

    periods, friction = 6, 0.05

    def __init__(self, size: int, seed: int) -> None:
        rng, periods = np.random.default_rng(seed), self.periods
        self.prosumers = count = max(8, round(size / (6.1 * periods)))
        spots = rng.random((count, 2))
        one = np.arange(count).repeat(4)
        neighbour = spatial.KDTree(spots).query(spots, 5)[1][:, 1:].ravel()
        is_far = rng.random(len(one)) < 0.05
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

    def model(self) -> Model:
        """x holds each prosumer's trades, and then its extra use."""
        model, periods = Model(), self.periods
        mismatch = flow = 0
        for degree in np.unique(self.degree).tolist():  # a family's members are of one size
            members = self.degree == degree
            trades = members.repeat(self.degree)
            peers = model.players(int(members.sum()), f"degree {degree}")
            sold = peers.variable((degree, periods), name="sold")
            used = peers.variable((1, periods), name="used")
            discomfort = peers.data(self.stiffness[members]) * ca.sumsqr(used)
            peers.minimize(discomfort + self.friction * ca.sumsqr(sold))
            surplus = peers.data(self.surplus[members]).T
            peers.subject_to(ca.sum1(sold) + used == surplus, name="balance")
            peers.subject_to(ca.sum2(used) >= -1, name="daily need")
            lines = periods * self.line[trades].reshape(-1, degree, 1) + np.arange(periods)
            sign = ca.diag(peers.data(self.sign[trades].reshape(-1, degree)))
            mismatch += peers.sum(sold, at=lines, size=self.limit.size)
            flow += peers.sum(sign @ sold / 2, at=lines, size=self.limit.size)
        model.subject_to(mismatch == 0, name="reciprocity")
        model.subject_to(flow, lb=-self.limit, ub=self.limit, name="line limit")
        return model
