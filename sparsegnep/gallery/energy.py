"""Energy markets: electric vehicles that charge, and traders who ship gas."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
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
    """Vehicles buy the energy they need at a price that rises with their mean load.

    They share a cap on that load in each of at least four time `slots`. With `price_takers`,
    each ignores its own effect on the price, which gives the Wardrop equilibrium. `seed` draws
    the needs, the rates and the times of stay; a tiny fleet may not fit under the cap.

    x begins with the charging rates: `x[: vehicles * slots].reshape(vehicles, slots)`.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    price_takers = as_flag(price_takers, "price_takers")
    fleet, model = draw_fleet(vehicles, slots, seed), Model()
    players = [model.player(f"vehicle {index}") for index in range(vehicles)]
    rates = [
        player.variable(slots, lb=0, ub=top_rate, name="rate")
        for player, top_rate in zip(players, fleet.top_rate, strict=True)
    ]
    mean_load = model.aggregate(sum(rates) / vehicles, name="mean load")
    price = REFERENCE_PRICE * ca.sqrt((fleet.base_load + mean_load) / REFERENCE_LOAD)
    if price_takers:
        # A price that another player posts is a constant to each vehicle.
        market = model.player("market")
        posted_price = market.variable(slots, name="price")
        market.minimize(ca.sumsqr(posted_price - price))
        price = posted_price
    for player, rate, need in zip(players, rates, fleet.need, strict=True):
        player.minimize(ca.dot(price, rate))
        player.subject_to(ca.sum1(rate) >= need, name=f"need of {player.name}")
    model.subject_to(mean_load <= MEAN_LOAD_CAP, name="load cap")
    return model


@dataclass(frozen=True, eq=False)
class GasNetwork:
    """The data of `gas_market`. Nodes and arcs are listed once for each season in turn."""

    incidence: Sparse  # nodes × arcs: -1 where gas leaves, 1 where it arrives
    wells: list[Sparse]  # per trader, nodes × seasons: 1 where its production enters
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
    each_season, at_node = sparse.eye_array(seasons), sparse.eye_array(nodes, format="csc")
    return GasNetwork(
        incidence=sparse.kron(each_season, incidence, format="csc"),
        wells=[
            sparse.kron(each_season, at_node[:, [home]], format="csc")
            for home in rng.choice(nodes, traders)
        ],
        choke_price=rng.uniform(300, 500, nodes * seasons),
        price_slope=rng.uniform(2, 20, nodes * seasons),
        unit_cost=rng.uniform(20, 80, traders),
        tariff=np.tile(rng.uniform(2, 10, arcs), seasons),
        capacity=np.tile(rng.uniform(20, 150, arcs), seasons),
    )


def gas_market(
    nodes: int = 10, traders: int = 3, seasons: int = 2, *, clearing: str = "shared", seed: int = 0
) -> "Model":
    """Cournot `traders` produce gas at one node each, and sell it at all `nodes` (at least two).

    In each of the `seasons` they buy pipeline capacity from an operator, at a fee that all take
    as given. With `clearing="shared"` the fee is the multiplier of a shared equation, shipments
    == capacity sold. With `"auctioneer"` a further player sets it, to maximise fee * excess
    demand. Both describe the same market. `seed` draws the network, the demand and the costs.

    x begins with each trader in turn: its production (seasons), its sales (seasons × nodes) and
    its shipments (seasons × arcs). The capacity that the operator sells (seasons × arcs) follows.
    The number of arcs depends on the seed.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    clearing = as_choice(clearing, "clearing", ("shared", "auctioneer"))
    network, model = draw_gas_network(nodes, traders, seasons, seed), Model()
    markets, arcs = network.incidence.shape
    players = [model.player(f"trader {index}") for index in range(traders)]
    production = [player.variable(seasons, lb=0, name="production") for player in players]
    sales = [player.variable(markets, lb=0, name="sales") for player in players]
    shipments = [player.variable(arcs, lb=0, name="shipments") for player in players]
    operator = model.player("operator")
    capacity_sold = operator.variable(arcs, lb=0, ub=network.capacity, name="capacity sold")
    total_sales = model.aggregate(sum(sales), name="total sales")
    price = network.choke_price - network.price_slope * total_sales
    if clearing == "shared":
        fee = ca.DM.zeros(arcs)  # the multiplier charges it, so the payoffs must not
        model.subject_to(sum(shipments) == capacity_sold, name="pipeline market")
    else:
        auctioneer = model.player("auctioneer")
        fee = auctioneer.variable(arcs, name="fee")
        auctioneer.maximize(ca.dot(fee, sum(shipments) - capacity_sold))
    operator.maximize(ca.dot(fee - network.tariff, capacity_sold))
    incidence = ca.DM(sparse.csc_matrix(network.incidence))  # CasADi takes no sparse arrays
    for player, produced, sold, shipped, well, unit_cost in zip(
        players, production, sales, shipments, network.wells, network.unit_cost, strict=True
    ):
        cost = unit_cost * ca.sum1(produced) + PRODUCTION_CURVATURE * ca.sumsqr(produced)
        player.maximize(ca.dot(price, sold) - ca.dot(fee, shipped) - cost)
        supply = incidence @ shipped + ca.DM(sparse.csc_matrix(well)) @ produced
        player.subject_to(supply == sold, name=f"balance of {player.name}")
    return model
