"""Subscribers at the leaves of a broadband access tree."""

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.gallery.networks.graphs import adding_at
from sparsegnep.gallery.networks.shares import own_family
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model
from sparsegnep.games.partition import partition


def _uneven_groups(members: int, groups: int, rng: np.random.Generator) -> Vector:
    """Each member's group, in ascending order. No group is empty."""
    return np.sort(np.append(np.arange(groups), rng.integers(groups, size=members - groups)))


class AccessTree:
    """Each spreads a data allowance over the day, and suffers from the load of its street cabinet.

    Cabinets hang on an uneven tree of switches. Every link of the tree has a shared limit on all
    the traffic below it.
    """

    periods = 6

    def __init__(self, size: int, seed: int) -> None:
        rng, periods = np.random.default_rng(seed), self.periods
        self.subscribers = count = max(16, round(size / periods))
        self.cabinets = cabinets = count // 8
        self.cabinet = _uneven_groups(count, cabinets, rng)
        levels = [sparse.eye_array(cabinets, format="csr")]
        while (nodes := levels[-1].shape[0]) > 1:
            switches = max(nodes // 4, 1)
            levels.append(adding_at(_uneven_groups(nodes, switches, rng), switches) @ levels[-1])
        self.below = sparse.vstack(levels, format="csr")  # the cabinets under each link
        evening = 1 + 0.5 * np.sin(np.arange(periods) * 2 * np.pi / periods)
        self.value = rng.uniform(4, 12, (count, 1)) * evening
        self.value *= rng.uniform(0.7, 1.3, (count, periods))
        self.satiation = rng.uniform(0.5, 2, count)
        self.allowance = periods * rng.uniform(2, 6, count)
        self.congestion = rng.uniform(0.02, 0.1, (cabinets, 1)).repeat(periods, 1)
        served = self.below @ np.bincount(self.cabinet, minlength=cabinets)
        self.limit = np.outer((1 + served) * rng.uniform(3, 5.5, len(served)), np.ones(periods))

    def split(self, ranks: int) -> Vector:
        """Each subscriber's rank."""
        return partition((self.below @ adding_at(self.cabinet, self.cabinets)).T, ranks)

    def model(self, own: Vector | None = None) -> Model:
        """x holds each subscriber's rates."""
        model, periods = Model(), self.periods
        subscribers, own = own_family(model, "subscriber", self.subscribers, own)
        rate = subscribers.variable(periods, lb=0, name="rate")
        own_cabinet = periods * self.cabinet[own, None] + np.arange(periods)
        load = subscribers.sum(rate, at=own_cabinet, size=(self.cabinets, periods))
        delay = subscribers.take(self.congestion * load, own_cabinet)
        satiation = subscribers.data(self.satiation[own]) * ca.sumsqr(rate) / 2
        subscribers.maximize(ca.dot(subscribers.data(self.value[own]) - delay, rate) - satiation)
        subscribers.subject_to(
            ca.sum1(rate) <= subscribers.data(self.allowance[own]), name="allowance"
        )
        model.subject_to(matmul(self.below, load) <= self.limit, name="link limit")
        return model
