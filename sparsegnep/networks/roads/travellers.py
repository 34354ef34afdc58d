"""Who travels: the groups of trips, each of one class, and the commodities that they make."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.roads.classes import Vehicles
from sparsegnep.networks.roads.commodities import Commodities, build_commodities, joined
from sparsegnep.networks.roads.network import RoadNetwork, graph_of, node_names
from sparsegnep.networks.roads.sharing import commodity_sizes
from sparsegnep.networks.roads.skims import are_cut_off, zones_and_nodes
from sparsegnep.problem.patterns import entry_rows

NO_FLEET = -1


class Group(NamedTuple):
    """Trips of one class that belong to one fleet, or else each to its origin."""

    vehicle_class: int
    fleet: int
    trips: Sparse  # nodes x nodes, in vehicles


def groups_of(cars: Sequence[Sparse], classes: Sequence[Vehicles]) -> list[Group]:
    """`cars` has the trips of each fleet, and then the remaining ones."""
    fleets = [Group(0, fleet, trips) for fleet, trips in enumerate(cars[:-1])]
    others = [Group(index, NO_FLEET, item.trips) for index, item in enumerate(classes) if index]
    return [*fleets, Group(0, NO_FLEET, cars[-1]), *others]


class Travellers(NamedTuple):
    """A value per commodity, which is the flow of one group from one origin. Fleets come first."""

    vehicle_class: Vector
    source: Vector
    player: Vector
    trips: Sparse  # commodities x nodes, in car units

    @staticmethod
    def of_groups(groups: Sequence[Group], classes: Sequence[Vehicles]) -> "Travellers":
        """The players are the fleets, and then the other commodities."""
        starts = [np.flatnonzero(np.diff(group.trips.indptr)) for group in groups]
        counts = [len(rows) for rows in starts]
        vehicle_class = np.repeat([group.vehicle_class for group in groups], counts)
        player = np.repeat([group.fleet for group in groups], counts)
        is_alone = player == NO_FLEET
        player[is_alone] = player.max() + 1 + np.arange(np.count_nonzero(is_alone))
        trips = [
            classes[group.vehicle_class].pce * group.trips[rows]
            for group, rows in zip(groups, starts, strict=True)
        ]
        return Travellers(
            vehicle_class, np.concatenate(starts), player, sparse.vstack(trips, "csr")
        )

    def among(self, kept: Vector) -> "Travellers":
        """Those that are marked."""
        return Travellers(*(values[kept] for values in self))

    def sizes(self, roads: RoadNetwork, classes: Sequence[Vehicles]) -> Vector:
        """Each one's number of links, without building them."""
        sizes = np.zeros(len(self.source), dtype=int)
        for index, vehicles in enumerate(classes):
            if (own := self.vehicle_class == index).any():
                graph = _open_graph(roads, vehicles)
                sizes[own] = commodity_sizes(*graph, self.source[own], self.trips[own])
        return sizes

    def commodities(self, roads: RoadNetwork, classes: Sequence[Vehicles]) -> Commodities:
        """Their variables and rows."""
        parts = []
        for index, vehicles in enumerate(classes):
            own = self.vehicle_class == index
            part = build_commodities(
                *_open_graph(roads, vehicles), self.source[own], self.trips[own]
            )
            if not vehicles.is_open.all():
                links = np.flatnonzero(vehicles.is_open).astype(np.int32)
                part = replace(part, link=links.take(part.link))
            parts.append(part)
        return joined(parts)


def _open_graph(roads: RoadNetwork, vehicles: Vehicles) -> tuple[Vector, Vector, Vector]:
    tail, head, through = graph_of(roads)
    return tail[vehicles.is_open], head[vehicles.is_open], through


def refuse_if_cut_off(roads: RoadNetwork, vehicles: Vehicles) -> None:
    """Raise if its bans leave a trip no route. One that never had any is for the solver to name."""
    if vehicles.is_open.all():
        return
    origin, destination = entry_rows(vehicles.trips), vehicles.trips.indices
    is_cut = are_cut_off(roads, origin, destination, vehicles.is_open)
    if is_cut.any() and vehicles.is_open.any():
        is_cut &= ~are_cut_off(roads, origin, destination, np.ones_like(vehicles.is_open))
    if is_cut.any():
        first = np.argmax(is_cut)
        start, end = node_names(roads)[[origin[first], destination[first]]]
        others = f", and {is_cut.sum() - 1:,} more" if is_cut.sum() > 1 else ""
        bans = "its bans" if roads.allowed_uses is None else "the links' allowed_uses or its bans"
        raise ValueError(
            f"{bans} leave class {vehicles.name!r} no route for the trip from {start} to {end}"
            + others
        )


def zone_places(roads: RoadNetwork, classes: Sequence[Vehicles]) -> tuple[Vector, Vector, Vector]:
    """The zones' labels and nodes, and for each node its place among them."""
    trips = sum((vehicles.trips for vehicles in classes[1:]), classes[0].trips)
    labels, nodes = zones_and_nodes(roads, trips)
    place = np.full(len(roads.nodes) + len(nodes), -1)
    place[nodes] = np.arange(len(nodes))
    return labels, nodes, place
