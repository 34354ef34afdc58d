"""Firms that ship one good from their own plants, through common warehouses, to many markets."""

import casadi as ca
import numpy as np
from scipy import sparse, spatial

from sparsegnep.gallery.networks.graphs import adding_at
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model


class SupplyChain:
    """A warehouse is supplied by each firm's two nearest plants, and a market by three warehouses.

    Plants have capacities and rising marginal costs, freight is linear in distance, and prices
    fall with total sales. The firms share each warehouse's throughput.
    """

    firms, steepness, plant_limit = 4, 0.02, 300.0

    def __init__(self, size: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        depots = max(10, round(size / (14 * self.firms)))
        markets, plants, side = 4 * depots, depots // 5, np.sqrt(depots)
        spots = side * rng.random((depots, 2))
        last_leg, source = spatial.KDTree(spots).query(side * rng.random((markets, 2)), 3)
        first_legs = [
            spatial.KDTree(side * rng.random((plants, 2))).query(spots, 2)
            for _ in range(self.firms)
        ]
        self.cost = [
            np.append(3 * distance + rng.uniform(10, 25, plants)[plant], 6 * last_leg)
            for distance, plant in first_legs
        ]
        # A firm's flows run into the warehouses, and then out of them.
        inbound = sparse.eye_array(2 * depots, 14 * depots)
        outbound = sparse.eye_array(12 * depots, 14 * depots, k=2 * depots)
        self.making = [adding_at(plant, plants) @ inbound for _, plant in first_legs]
        self.entering = adding_at(np.arange(depots).repeat(2), depots) @ inbound
        self.leaving = adding_at(source, depots) @ outbound
        self.selling = adding_at(np.arange(markets).repeat(3), markets) @ outbound
        self.choke_price = rng.uniform(60, 120, markets)
        self.slope = rng.uniform(1, 3, markets)
        self.capacity = rng.uniform(70, 300, depots)

    def model(self) -> Model:
        """x holds each firm's flows."""
        model = Model()
        firms = [model.player(f"firm {number}") for number in range(self.firms)]
        flows = [firm.variable(self.selling.shape[1], lb=0, name="flow") for firm in firms]
        total = sum(flows)
        sold = model.aggregate(matmul(self.selling, total), name="sold")
        price = model.parameter(self.choke_price, name="choke price") - self.slope * sold
        for firm, flow, making, cost in zip(firms, flows, self.making, self.cost, strict=True):
            made = matmul(making, flow)
            revenue = ca.dot(price, matmul(self.selling, flow))
            firm.maximize(revenue - ca.dot(cost, flow) - self.steepness * ca.sumsqr(made))
            stocked = matmul(self.entering - self.leaving, flow)
            firm.subject_to(stocked == 0, name="conservation")
            firm.subject_to(made <= self.plant_limit, name="plant capacity")
        throughput = matmul(self.entering, total)
        model.subject_to(throughput <= self.capacity, name="warehouse limit")
        return model
