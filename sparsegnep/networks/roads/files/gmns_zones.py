"""GMNS's node.csv: which nodes make up each zone."""

import logging
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files import nodes as node_files
from sparsegnep.networks.roads.files.gmns_links import read_gmns_table
from sparsegnep.networks.roads.files.links import as_ids
from sparsegnep.networks.roads.files.stray_trips import has_no_route
from sparsegnep.networks.roads.files.trip_list import Places, plain_id
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.storage.rows import plain_title
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
TITLES = {
    "node": ("node_id", "node", "id"),
    **{axis: (*node_files.FALLBACKS[axis], axis, *node_files.COLUMNS[axis]) for axis in "xy"},
    **{name: (name,) for name in ("zone_id", "node_type", "through")},
}
HARMLESS = (
    r"\w*_id|z_coord|osm_\w+|(ctrl|control|activity)_type|is_boundary|production|attraction"
    r"|activity_\w+"
)
NO_ZONE = ("0", "-1")  # what some tools write for an ordinary node
CONNECTOR = {"capacity": np.inf, "power": 1.0}  # all its other numbers are 0


class GmnsZones:
    """A zone of several nodes gets a new one, a centroid, with free connectors to and from each."""

    def __init__(self, path: FilePath | None, nodes: Vector) -> None:
        self._nodes, self._members = nodes, dict[str, list[Any]]()
        self.coordinates: node_files.Coordinates = {}
        self.barred: list[Any] = []
        self._has_types = False  # whether any node is declared a centroid
        self._come_first = False  # whether the nodes that have a zone do
        if path is not None:
            self._read(path)
        self.are_given = bool(self._members)
        self._number_zones()

    def _read(self, path: FilePath) -> None:
        table = read_gmns_table(path, TITLES, ["node"])
        table.warn_of_ignored(HARMLESS)
        listed, empty = node_files.listed_nodes(table, self._nodes), [""] * len(table.lines)
        self.coordinates = node_files.coordinates(table, listed)
        self.barred = node_files.barred_nodes(table, listed)
        zone_of: dict[Any, str] = {}
        centroids: dict[str, list[Any]] = {}
        zones, kinds = (table.cells.get(name, empty) for name in ("zone_id", "node_type"))
        for line, node, zone, kind in zip(table.lines, listed, zones, kinds, strict=True):
            members = self._members.setdefault(zone := plain_id(zone), [])
            if node is None:
                continue
            if node not in zone_of:
                members.append(node)
            if zone_of.setdefault(node, zone) != zone:
                raise FileError(path, line, f"node {node} is listed before, with another zone")
            if "centroid" in plain_title(kind).split("_") and not kind.casefold().startswith("no"):
                centroids.setdefault(zone, []).append(node)
                self.barred.append(node)
        has_zone = np.array([plain_id(zone) not in ("", *NO_ZONE) for zone in zones])
        self._come_first = bool(has_zone[: np.count_nonzero(has_zone)].all())
        self._has_types = bool(centroids)
        self._members |= centroids
        self._members.pop("", None)
        if self._members.keys() <= set(NO_ZONE):
            self._members = {}

    def _number_zones(self) -> None:
        """Among numbered nodes, the centroid of zone 7 is 1007 if 1000 is beyond them all."""
        if not self.are_given:
            self.places = Places.of_nodes(self._nodes, what="a node, and no node has a zone_id")
            return
        ids = as_ids(list(self._members))
        centroids = [f"zone {zone}" for zone in self._members]
        if self._nodes.dtype.kind != "U":
            first = 10 ** len(str(max(self._nodes.max(), 0)))
            is_counted = ids.dtype.kind != "U" and ids.min() >= 0
            centroids = (first + (ids if is_counted else np.arange(len(ids)))).tolist()
        node_of = {
            zone: members[0] if len(members) == 1 else centroid
            for (zone, members), centroid in zip(self._members.items(), centroids, strict=True)
        }
        self.places = Places(node_of, "the zone_id of any node")

    def joined(self, links: dict[str, Vector], trips: dict[str, Any]) -> dict[str, Any]:
        """All fields of a RoadNetwork. The connectors come after the links."""
        fields = (
            links | trips | {"coordinates": self.coordinates or None, "no_through": self.barred}
        )
        if not self.are_given:
            return fields
        node_of = {
            zone: node
            for zone, node in self.places.node_of.items()
            if zone not in NO_ZONE or node in trips["zones"]
        }
        fields["zones"] = dict(zip(as_ids(list(node_of)).tolist(), node_of.values(), strict=True))
        wide = {node: self._members[zone] for zone, node in node_of.items()}
        wide = {node: members for node, members in wide.items() if len(members) > 1}
        if not wide:
            return fields
        centroids = np.repeat(list(wide), [len(members) for members in wide.values()])
        pairs = np.array([centroids, list(chain.from_iterable(wide.values()))])
        added = dict(zip(("tail", "head"), np.hstack([pairs, pairs[::-1]]), strict=True))
        for name, values in links.items():
            default = "" if name in ("link_ids", "allowed_uses") else CONNECTOR.get(name, 0.0)
            if name == "link_ids" and values.dtype.kind != "U":
                default = -1
            fields[name] = np.append(values, added.get(name, np.full(len(added["tail"]), default)))
        return fields | {"no_through": [*self.barred, *wide]}

    def with_centroids(
        self, path: FilePath, roads: RoadNetwork, through: bool | None
    ) -> RoadNetwork:
        """Bars the zones' nodes if told so, or if they are numbered as some tools do centroids."""
        zones = roads.zones or {}
        if through is not None:
            return roads if through else _with_barred_zones(roads)
        are_nodes = all(str(zone) == str(node) for zone, node in zones.items())
        if self._has_types or not (self.are_given and are_nodes and len(zones) < len(self._nodes)):
            return roads
        barred, trips = _with_barred_zones(roads), (roads.origin, roads.destination, roads.demand)
        is_barred = self._come_first and np.array_equal(
            has_no_route(barred, trips), has_no_route(roads, trips)
        )
        message = (
            "%s: assuming that routes may %spass the %d nodes whose node_id is their zone_id; "
            "if that is wrong, say so with --through-zones %s"
        )
        log.warning(message, path, "not " * is_barred, len(zones), "yes" if is_barred else "no")
        return barred if is_barred else roads


def _with_barred_zones(roads: RoadNetwork) -> RoadNetwork:
    """The same network, on which no route may pass a zone's node."""
    nodes = [*roads.no_through.tolist(), *(roads.zones or {}).values()]
    return replace(roads, no_through=list(dict.fromkeys(nodes)))
