"""Households with batteries on a radial distribution feeder over a day."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sparsegnep.annotations import Vector
from sparsegnep.gallery.networks.shares import among_all, own_family
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model
from sparsegnep.games.partition import partition


class Feeder:
    """Each household buys at a price that rises with the feeder's total load.

    An operator without a cost owns the flows and squared voltages, which obey shared LinDistFlow
    rows. Their limits leave room for idle batteries, but not for all to charge in the cheap hours.
    """

    hours = 24
    power, energy, retention = 4.0, 20.0, 0.995
    lowest_voltage, highest_voltage = 0.95**2, 1.05**2

    def __init__(self, size: int, seed: int) -> None:
        rng, hours = np.random.default_rng(seed), self.hours
        self.homes = homes = max(4, round(size / (4 * hours)))
        # Line i feeds home i, and line 0 leaves the substation.
        child = np.arange(1, homes)
        parent = (child * rng.random(homes - 1) ** 0.4).astype(int)
        branches = sparse.csc_array((np.ones(homes - 1), (parent, child)), (homes, homes))
        self.tree = sparse.eye_array(homes, format="csc") - branches
        phase = np.arange(hours) * 2 * np.pi / hours
        self.load = rng.uniform(0.6, 1.6, (homes, 1)) * (1.2 - 0.5 * np.sin(phase))
        self.load *= rng.uniform(0.8, 1.2, (homes, hours))
        along_tree = splu(self.tree)
        idle_flow = along_tree.solve(self.load)
        limit = idle_flow.max(1, keepdims=True) * rng.uniform(1.02, 1.25, (homes, 1))
        drop = rng.uniform(0.5, 1.5, (homes, 1)) / limit  # twice the resistance
        drop *= 0.99 * (1 - self.lowest_voltage) / along_tree.solve(drop * idle_flow, "T").max()
        self.limit, self.drop = limit.repeat(hours, 1), drop.repeat(hours, 1)
        self.slope = 2 / homes
        self.tariff = 20 - 8 * np.sin(phase) + 3 * np.cos(2 * phase)
        self.wear = 0.3 * rng.uniform(0.5, 2, homes)

    def split(self, ranks: int) -> Vector:
        """Each home's rank."""
        return partition(self.tree, ranks)

    def model(self, own: Vector | None = None) -> Model:
        """x holds each home's charging rate and charge, then the flows, and the voltages.

        Each rank has an operator for the lines that feed its homes.
        """
        model, hours, shape = Model(), self.hours, self.load.shape
        homes, own = own_family(model, "home", self.homes, own)
        operator = model.player("operator")
        rate = homes.variable(hours, lb=-self.power, ub=self.power, name="rate")
        charge = homes.variable(hours, lb=0, ub=self.energy, name="charge")
        flow = operator.variable((len(own), hours), name="flow")
        voltage = operator.variable((len(own), hours), start=1, name="voltage")
        flow, voltage = (among_all(rows, own, self.homes) for rows in (flow, voltage))

        bought = homes.data(self.load[own]) + rate
        price = self.tariff + self.slope * homes.sum(bought)
        homes.minimize(ca.dot(price, bought) + homes.data(self.wear[own]) * ca.sumsqr(rate))
        operator.minimize(0)

        kept = self.retention * ca.vertcat(charge[-1], charge[:-1])
        homes.subject_to(charge == kept + rate, name="battery")
        drawn = homes.sum(bought, at=np.arange(self.load.size).reshape(shape)[own], size=shape)
        model.subject_to(matmul(self.tree, flow) - drawn, lb=0, ub=0, name="power balance")
        rise = matmul(self.tree.T, voltage - 1)
        model.subject_to(rise + self.drop * flow, lb=0, ub=0, name="voltage drop")
        model.subject_to(flow, lb=-self.limit, ub=self.limit, name="line limit")
        model.subject_to(
            voltage, lb=self.lowest_voltage, ub=self.highest_voltage, name="voltage limit"
        )
        return model
