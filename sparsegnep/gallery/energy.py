"""Energy markets: electric vehicles that charge, and traders who ship gas."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.inputs import as_choice, as_count, as_flag

if TYPE_CHECKING:
    from sparsegnep.games.model import Model

MEAN_LOAD_CAP = 1.4  # per vehicle and slot; low enough to bind in the cheap slots
REFERENCE_LOAD, REFERENCE_PRICE = 12, 0.15  # one point of the square-root price curve
PRODUCTION_CURVATURE = 0.05  # a trader's cost of gas is unit_cost * q + this * q²


@dataclass(frozen=True, eq=False)
class Fleet:
    """The data of `charging_game`."""

    base_load: Vector  # per slot: all other demand, divided by the number of vehicles
    top_rate: Vector  # vehicles × slots; zero while a vehicle is away
    need: Vector  # per vehicle


def draw_fleet(vehicles: int, slots: int, seed: int) -> Fleet:
    """Vehicles that arrive in the first quarter of the slots and leave in the last."""
    vehicles, slots = as_count(vehicles, "vehicles"), as_count(slots, "slots", 4)
    rng, slot = np.random.default_rng(as_count(seed, "seed", 0)), np.arange(slots)
    arrival = rng.integers(0, slots // 4, (vehicles, 1))
    departure = slots - rng.integers(0, slots // 4, (vehicles, 1))
    return Fleet(
        base_load=7 + 2.5 * np.cos(2 * np.pi * slot / slots),
        top_rate=rng.uniform(3, 5, (vehicles, 1)) * ((arrival <= slot) & (slot < departure)),
        need=rng.uniform(0.4, 1.2, vehicles) * slots,
    )


def charging_game(
    vehicles: int = 20, slots: int = 24, *, price_takers: bool = False, seed: int = 0
) -> "Model":
    """Vehicles buy the energy they need at a price that rises with their mean load, under a cap.

    Args:
        vehicles: Their number. A tiny fleet may not fit under the shared cap.
        slots: The number of time slots, at least 4.
        price_takers: Whether each ignores its own effect on the price, as under Wardrop.
        seed: It draws the needs, the rates and the times of stay.

    Returns:
        A Model, whose x holds the charging rates: `x.reshape(vehicles, slots)`.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    price_takers = as_flag(price_takers, "price_takers")
    fleet, model = draw_fleet(vehicles, slots, seed), Model()
    cars = model.players(vehicles, "vehicle", price_taker=price_takers)
    rate = cars.variable(slots, lb=0, ub=fleet.top_rate, name="rate")
    mean_load = model.aggregate(cars.sum(rate) / vehicles, name="mean load")
    price = REFERENCE_PRICE * ca.sqrt((fleet.base_load + mean_load) / REFERENCE_LOAD)
    cars.minimize(ca.dot(price, rate))
    cars.subject_to(ca.sum1(rate) >= cars.data(fleet.need, name="need"), name="need")
    model.subject_to(mean_load <= MEAN_LOAD_CAP, name="load cap")
    return model


@dataclass(frozen=True, eq=False)
class GasNetwork:
    """The data of `gas_market`. Nodes and arcs are listed once for each season in turn."""

    incidence: Sparse  # nodes × arcs: -1 where gas leaves, 1 where it arrives
    home: Vector  # per trader: the node at which it produces
    choke_price: Vector  # per node: the price at which demand ends
    price_slope: Vector  # per node
    unit_cost: Vector  # per trader
    tariff: Vector  # per arc: the operator's cost of carrying one unit
    capacity: Vector  # per arc


def _pipeline_incidence(places: Vector) -> Sparse:
    """Nodes × arcs of a connected network of short pipelines, with an arc in each direction."""
    pipelines = set()
    for node, place in enumerate(places):
        distance = np.linalg.norm(places - place, axis=1)
        neighbours = distance.argsort()[1:3].tolist()
        if node:  # the nearest earlier node too, so that the network is connected
            neighbours.append(int(distance[:node].argmin()))
        pipelines |= {(min(node, other), max(node, other)) for other in neighbours}
    low, high = np.array(sorted(pipelines)).T
    at_node = sparse.eye_array(len(places), format="csc")
    forward = at_node[:, high] - at_node[:, low]
    return sparse.hstack([forward, -forward])


def draw_gas_network(nodes: int, traders: int, seasons: int, seed: int) -> GasNetwork:
    """Nodes scattered over a square. Only their demand differs between the seasons."""
    nodes, traders = as_count(nodes, "nodes", 2), as_count(traders, "traders")
    seasons, rng = as_count(seasons, "seasons"), np.random.default_rng(as_count(seed, "seed", 0))
    incidence = _pipeline_incidence(rng.random((nodes, 2)))
    arcs = incidence.shape[1]
    return GasNetwork(
        incidence=sparse.kron(sparse.eye_array(seasons), incidence, format="csc"),
        home=rng.choice(nodes, traders),
        choke_price=rng.uniform(300, 500, nodes * seasons),
        price_slope=rng.uniform(2, 20, nodes * seasons),
        unit_cost=rng.uniform(20, 80, traders),
        tariff=np.tile(rng.uniform(2, 10, arcs), seasons),
        capacity=np.tile(rng.uniform(20, 150, arcs), seasons),
    )


def gas_market(
    nodes: int = 10, traders: int = 3, seasons: int = 2, *, clearing: str = "shared", seed: int = 0
) -> "Model":
    """Cournot traders produce gas at one node each, and sell it at all nodes.

    They buy pipeline capacity from an operator, at a fee that all take as given.

    Args:
        nodes: Their number, at least 2.
        traders: Their number.
        seasons: Their number.
        clearing: Three forms of the same market. With "shared" the fee is the multiplier of a
            shared equation, shipments == capacity sold. With "price" it is a price that clears that
            market. With "auctioneer" a further player sets it, to maximise fee * excess demand.
        seed: It draws the network, and with it the number of arcs, the demand and the costs.

    Returns:
        A Model. x begins with each trader in turn: its production (seasons), its sales (seasons ×
        nodes) and its shipments (seasons × arcs). The capacity that the operator sells (seasons ×
        arcs) follows.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    clearing = as_choice(clearing, "clearing", ("shared", "price", "auctioneer"))
    network, model = draw_gas_network(nodes, traders, seasons, seed), Model()
    markets, arcs = network.incidence.shape
    firms, operator = model.players(traders, "trader"), model.player("operator")
    produced = firms.variable(seasons, lb=0, name="production")
    sold = firms.variable(markets, lb=0, name="sales")
    shipped = firms.variable(arcs, lb=0, name="shipments")
    capacity_sold = operator.variable(arcs, lb=0, ub=network.capacity, name="capacity sold")
    price = network.choke_price - network.price_slope * firms.sum(sold)
    fee = _pipeline_fee(model, clearing, capacity_sold, firms.sum(shipped))
    operator.maximize(ca.dot(fee - network.tariff, capacity_sold))
    cost = firms.data(network.unit_cost) * ca.sum1(produced)
    cost += PRODUCTION_CURVATURE * ca.sumsqr(produced)
    firms.maximize(ca.dot(price, sold) - ca.dot(fee, shipped) - cost)
    incidence = ca.DM(sparse.csc_matrix(network.incidence))  # CasADi takes no sparse arrays
    at_home = firms.data(network.home[:, None] == np.arange(nodes))
    firms.subject_to(incidence @ shipped + ca.kron(produced, at_home) == sold, name="balance")
    return model


def _pipeline_fee(
    model: "Model", clearing: str, supply: Expression, demand: Expression
) -> Expression:
    import casadi as ca

    if clearing == "shared":
        model.subject_to(demand == supply, name="pipeline market")
        return ca.DM.zeros(supply.numel())  # the multiplier charges it, so the payoffs must not
    if clearing == "price":
        fee = model.price(supply.numel(), name="fee")
        model.clear(fee, supply - demand)
    else:
        auctioneer = model.player("auctioneer")
        fee = auctioneer.variable(supply.numel(), name="fee")
        auctioneer.maximize(ca.dot(fee, demand - supply))
    return fee
