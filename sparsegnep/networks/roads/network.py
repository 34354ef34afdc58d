"""A road network and its trips."""

import logging
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_integers, as_number, as_vector
from sparsegnep.networks.labels import as_labels

log = logging.getLogger(__name__)


class RowError(ValueError):
    """A bad entry of an array; file readers turn its index into a line."""

    def __init__(self, name: str, index: int, cause: str) -> None:
        super().__init__(name, index, cause)

    def __str__(self) -> str:
        return "{}[{}] {}".format(*self.args)


def _non_negative(value: Any, size: int, name: str, *, infinite: bool = False) -> Vector:
    vector = np.array(as_vector(value, size, name, infinite=infinite))
    if (vector < 0).any():
        first = int(np.argmax(vector < 0))
        raise RowError(name, first, f"is {vector[first]:g}, but must not be negative")
    return vector


@dataclass(frozen=True, eq=False)
class RoadNetwork:
    """Directed links, and the trips that use them.

    A link costs free_flow_time * (1 + b * (flow / capacity) ** power) + fixed_cost. Each of its
    numbers may be given once for all links. Use `dataclasses.replace` to change any field.

    Attributes:
        tail: Each link's first node. Nodes are integers or strings.
        head: Each link's second node.
        free_flow_time: Its cost when it is empty.
        capacity: The flow that scales its delay. It is no limit by itself.
        origin: Each trip's first node.
        destination: Each trip's last node.
        demand: The flow from that origin to that destination.
        b: The delay at capacity, as a share of the free-flow time.
        power: The exponent of the delay.
        fixed_cost: What is added whatever the flow, such as a weighted toll.
        length: It enters no cost, and serves skims and constraints on distance.
        no_through: Nodes at which routes may start or end, but which they may not pass.
        coordinates: Maps nodes to (x, y), for pictures.
        zones: Maps each zone's label to the node at which its trips begin and end.
        link_ids: A label per link, which output tables repeat.
        allowed_uses: Per link, the kinds of vehicle that may use it, such as "auto, truck". An
            empty text allows all.
    """

    tail: Any
    head: Any
    _: KW_ONLY
    free_flow_time: Any
    capacity: Any
    origin: Any
    destination: Any
    demand: Any
    b: Any = 0.15
    power: Any = 4.0
    fixed_cost: Any = 0.0
    length: Any = None
    no_through: Any = ()
    coordinates: Mapping[Any, tuple[float, float]] | None = None
    zones: Mapping[Any, Any] | None = None
    link_ids: Any = None
    allowed_uses: Any = None

    def __post_init__(self) -> None:
        labels = {
            name: as_labels(getattr(self, name), name)
            for name in ("tail", "head", "origin", "destination", "no_through")
        }
        if any(array.dtype.kind == "U" for array in labels.values()):
            labels = {name: array.astype(str) for name, array in labels.items()}
        for first, second in (("tail", "head"), ("origin", "destination")):
            if len(labels[first]) != len(labels[second]) or not len(labels[first]):
                raise ValueError(f"{first} and {second} must have the same length, at least 1")
        links, trips = len(labels["tail"]), len(labels["origin"])
        numbers = {
            name: _non_negative(getattr(self, name), links, name, infinite=name == "capacity")
            for name in ("free_flow_time", "capacity", "b", "power", "fixed_cost")
        }
        # `replace` hands a file's lengths on to a network with other links, which must still work.
        for name in ("length", "link_ids", "allowed_uses"):
            if np.ndim(given := getattr(self, name)) and len(given) != links:
                log.warning(
                    "%s is dropped: it has %d entries for %d links", name, len(given), links
                )
                object.__setattr__(self, name, None)
        if self.link_ids is not None:
            labels["link_ids"] = as_labels(self.link_ids, "link_ids")
        if self.allowed_uses is not None:
            labels["allowed_uses"] = np.array(self.allowed_uses)
            if labels["allowed_uses"].shape != (links,) or not all(
                isinstance(uses, str) for uses in self.allowed_uses
            ):
                raise ValueError("allowed_uses must have a text for each link")
        if not isinstance(self.zones, Mapping | None):
            raise ValueError(
                f"zones must map labels to nodes, not be a {type(self.zones).__name__}"
            )
        if self.length is not None:
            numbers["length"] = np.array(as_vector(self.length, links, "length", infinite=True))
        numbers["demand"] = _non_negative(self.demand, trips, "demand")
        for name, value in (labels | numbers).items():
            object.__setattr__(self, name, value)
        closed = (self.capacity == 0) & (self.free_flow_time * self.b * self.power > 0)
        if closed.any():
            raise RowError(
                "capacity", int(np.argmax(closed)), "is 0, which makes the delay infinite"
            )

    @cached_property
    def nodes(self) -> Vector:
        """The labels of all nodes, ascending."""
        return np.unique(np.concatenate([self.tail, self.head, self.origin, self.destination]))

    def with_demand_scale(self, demand_scale: float) -> "RoadNetwork":
        """Returns the same network with every trip multiplied by `demand_scale`."""
        return replace(self, demand=as_number(demand_scale, "demand_scale") * self.demand)

    def __repr__(self) -> str:
        return (
            f"RoadNetwork({len(self.nodes)} nodes, {len(self.tail)} links, "
            f"{self.demand.sum():g} trips)"
        )


def node_indices(roads: RoadNetwork, labels: Vector, name: str) -> Vector:
    """The place of each label in `roads.nodes`."""
    if roads.nodes.dtype.kind == "U" or labels.dtype.kind == "U":
        labels, known = labels.astype(str), roads.nodes.astype(str)
    else:
        known = roads.nodes
    order = np.argsort(known, kind="stable")
    index = order[np.minimum(np.searchsorted(known[order], labels), len(order) - 1)]
    unknown = known[index] != labels
    if unknown.any():
        first = int(np.argmax(unknown))
        raise RowError(name, first, f"is {labels[first].item()!r}, which is not a node")
    return np.asarray(index)


def graph_of(roads: RoadNetwork) -> tuple[Vector, Vector, Vector]:
    """The places of the links' ends, and the marks of the nodes that may be passed."""
    tail, head = (node_indices(roads, getattr(roads, end), end) for end in ("tail", "head"))
    return tail, head, ~np.isin(roads.nodes, roads.no_through)


def coordinates_of(roads: RoadNetwork) -> Vector:
    """Nodes x 2; NaN for a node that has none."""
    given = {str(node): place for node, place in (roads.coordinates or {}).items()}
    return np.array(
        [given.get(str(node), (np.nan, np.nan)) for node in roads.nodes.tolist()], float
    )


def as_links(links: Any, count: int, name: str) -> Vector:
    """Indices, from those or from a mask."""
    if np.asarray(links).dtype == bool:
        if np.shape(links) != (count,):
            raise ValueError(f"as a mask, {name} must have {count} entries, not {np.size(links)}")
        links = np.flatnonzero(links)
    links = np.atleast_1d(as_integers(links, name)) if np.size(links) else np.zeros(0, dtype=int)
    if links.ndim != 1 or ((links < 0) | (links >= count)).any():
        raise ValueError(f"{name} must list some indices from 0 to {count - 1}")
    return np.asarray(links)


def zone_labels(roads: RoadNetwork) -> dict[int, Any]:
    """By the place of each zone's node in `roads.nodes`. `replace` may have removed some."""
    place = {str(node): index for index, node in enumerate(roads.nodes.tolist())}
    zones = (roads.zones or {}).items()
    return {place[str(node)]: zone for zone, node in zones if str(node) in place}


def node_names(roads: RoadNetwork) -> Vector:
    """For messages. A zone that has a label of its own lends it to its node."""
    names = roads.nodes.astype(object)
    for index, zone in zone_labels(roads).items():
        if str(zone) != str(names[index]):
            names[index] = f"zone {zone}"
    return names
