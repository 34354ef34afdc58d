"""Random toll studies, and a check of their results that shares no code with the game."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from sparsegnep.gallery import road_network
from sparsegnep.networks import VehicleClass


def random_study(seed, side=5, zones=6):
    """A city, and arguments of RoutingGame with two more classes."""
    rng = np.random.default_rng(seed)
    roads = road_network(side=side, zones=zones, seed=seed)
    links, trips = len(roads.tail), len(roads.demand)

    def some_trips():
        return roads.origin, roads.destination, roads.demand * 10 ** rng.uniform(-3, -0.5, trips)

    def some_charges():
        return np.where(rng.random(links) < 0.2, 10 ** rng.uniform(-1, 1.5, links), 0)

    is_street = ~np.isin(roads.tail, roads.origin) & ~np.isin(roads.head, roads.destination)
    banned = rng.choice(np.flatnonzero(is_street), 1)
    classes = [
        VehicleClass("van", some_trips(), pce=1.3, value_of_time=rng.uniform(0.3, 4)),
        VehicleClass("lorry", some_trips(), pce=2.5, charges=some_charges(), banned=banned),
    ]
    return roads, {"classes": classes, "charges": some_charges()}


def cheapest(roads, costs, zones):
    """Zones x zones, for a network without parallel links whose nodes are numbers."""
    size = int(roads.nodes.max()) + 1
    start = np.where(np.isin(roads.tail, roads.no_through), roads.tail + size, roads.tail)
    ends = start.astype(np.int32), roads.head.astype(np.int32)
    graph = csr_array((costs, ends), (2 * size, 2 * size))
    origins = np.where(np.isin(zones, roads.no_through), zones + size, zones)
    table = csgraph.dijkstra(graph, indices=origins)[:, zones]
    np.fill_diagonal(table, 0)
    return table


def wardrop_errors(game, result, elasticity=0.0, reference=None):
    """The worst class's gap to shortest paths, and its worst error in trips and in balances."""
    roads, zones, flows = game.roads, game.zones, game.class_flows(result)
    classes = [VehicleClass("car", (roads.origin, roads.destination, roads.demand)), *game.classes]
    total = np.array([item.pce for item in classes]) @ flows
    time = roads.free_flow_time * (1 + roads.b * (total / roads.capacity) ** roads.power)
    errors = []
    for item, flow in zip(classes, flows, strict=True):
        money = item.pce * game.charges if item.charges is None else item.charges
        money = money + item.pce * game.tolls(result)
        paid = time + roads.fixed_cost + money / item.value_of_time
        spent = paid @ flow
        paid[[] if item.banned is None else item.banned] = np.inf
        least, wanted = cheapest(roads, paid, zones), np.zeros((len(zones), len(zones)))
        np.add.at(wanted, tuple(np.searchsorted(zones, item.trips[:2])), item.trips[2])
        given, is_far = wanted.sum(), (wanted > 0) & (least > 0)
        if elasticity:
            base = np.broadcast_to(reference, least.shape)[is_far]
            wanted[is_far] *= np.exp(-elasticity * (least[is_far] / base - 1))
        made = game.trips(result, vehicle_class=item.name)
        surplus = np.bincount(roads.head, flow) - np.bincount(roads.tail, flow)
        surplus[zones] -= made.sum(axis=0) - made.sum(axis=1)
        gap = abs(spent - made[is_far] @ least[is_far]) / (given * least[is_far].mean())
        errors.append([gap, np.abs(made - wanted).sum() / given, np.abs(surplus).max() / given])
    return np.max(errors)
