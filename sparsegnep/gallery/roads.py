"""A generated city."""

import numpy as np

from sparsegnep.games.inputs import as_count
from sparsegnep.networks.roads.network import RoadNetwork


def road_network(side: int = 18, *, zones: int = 48, seed: int = 0) -> RoadNetwork:
    """A generated city: a bent grid of streets with fast arterials.

    Args:
        side: The number of junctions along each side.
        zones: The number of junctions between which there are trips.
        seed: It draws the streets and the trips.

    Returns:
        A RoadNetwork. Its routing game has about 4 * side² * zones variables.
    """
    rng, nodes = np.random.default_rng(seed), as_count(side, "side", 2) ** 2
    if as_count(zones, "zones", 2) > nodes:
        raise ValueError(f"zones must be at most side² = {nodes}, not {zones}")
    row, column = np.divmod(np.arange(nodes), side)
    place = np.column_stack([column, row]) + rng.uniform(-0.25, 0.25, (nodes, 2))
    east, north = np.flatnonzero(column < side - 1), np.flatnonzero(row < side - 1)
    start, end = np.concatenate([east, north]), np.concatenate([east + 1, north + side])
    arterial = np.tile(np.concatenate([row[east], column[north]]) % 4 == 2, 2)
    tail, head = np.concatenate([start, end]), np.concatenate([end, start])
    length = np.linalg.norm(place[tail] - place[head], axis=1)
    zone, people = rng.choice(nodes, zones, replace=False), rng.uniform(0.5, 1.5, zones)
    first, second = np.nonzero(~np.eye(zones, dtype=bool))
    distance = np.linalg.norm(place[zone[first]] - place[zone[second]], axis=1)
    pull = people[first] * people[second] * np.exp(-2 * distance / side)
    return RoadNetwork(
        tail + 1,
        head + 1,
        free_flow_time=length * np.where(arterial, 1.0, 1.8),
        capacity=np.where(arterial, 1800.0, 700.0),
        origin=zone[first] + 1,
        destination=zone[second] + 1,
        demand=min(4000.0 * side, 1600.0 * zones) * pull / pull.sum(),
        coordinates={node + 1: (x, y) for node, (x, y) in enumerate(place.tolist())},
    )
