"""Leaving out the trips that no route serves, as demand models often write a few."""

import logging
from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.network import RoadNetwork, node_indices, node_names
from sparsegnep.networks.roads.skims import are_cut_off
from sparsegnep.networks.roads.uses import CAR, open_links
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
Trips = tuple[Vector, Vector, Vector]


def has_no_route(roads: RoadNetwork, trips: Trips, use: str = CAR) -> Vector:
    """Marks such trips among (origin, destination, demand), on the links for that `use`."""
    start, end = (node_indices(roads, ends, "trips") for ends in trips[:2])
    is_open = open_links(roads.allowed_uses, use, len(roads.tail))
    return np.asarray(are_cut_off(roads, start, end, is_open) & (trips[2] > 0))


def reachable_trips(path: FilePath, roads: RoadNetwork, trips: Trips, use: str = CAR) -> Trips:
    """The others are reported."""
    if not (is_stray := has_no_route(roads, trips, use)).any():
        return trips
    origin, destination, demand = (values[~is_stray] for values in trips)
    if not (demand * (origin != destination)).any():
        raise FileError(path, None, "none of its trips has a route")
    first = np.array([ends[np.argmax(is_stray)] for ends in trips[:2]])
    start, end = node_names(roads)[node_indices(roads, first, "trips")]
    report_dropped(path, trips[2], is_stray, f"without a route, such as from {start} to {end}")
    return origin, destination, demand


def without_stray_trips(path: FilePath, roads: RoadNetwork) -> RoadNetwork:
    """The same network with those of its trips that have a route."""
    trips = roads.origin, roads.destination, roads.demand
    origin, destination, demand = reachable_trips(path, roads, trips)
    return replace(roads, origin=origin, destination=destination, demand=demand)


def report_dropped(path: FilePath, demand: Vector, is_stray: Vector, which: str) -> None:
    """Warn of how many they are."""
    dropped = demand[is_stray].sum()
    trips = "trip" if dropped == 1 else "trips"
    log.warning("%s: dropped %g %s of %g %s", path, dropped, trips, demand.sum(), which)
