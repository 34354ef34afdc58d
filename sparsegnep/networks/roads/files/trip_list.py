"""Trips as a file gives them, in any format, and the nodes at which they begin and end."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files.stray_trips import report_dropped
from sparsegnep.storage.text import FileError, FilePath

_WHOLE = re.compile(r"(-?\d{1,18})\.0*")
_AS_NUMPY_SAVES = re.compile(r"\d\.\d{18}e\+\d\d")


def plain_id(label: str) -> str:
    """A table library writes whole numbers as 7.0 in a column that has gaps."""
    if match := _WHOLE.fullmatch(label):
        return match[1]
    return f"{float(label):.15g}" if _AS_NUMPY_SAVES.fullmatch(label) else label


@dataclass(frozen=True)
class Places:
    """What trips may name. `absent` finds a zone that is declared, but has no links."""

    node_of: Mapping[str, Any]
    what: str = "a node of any link"
    absent: Callable[[str], Any] = lambda label: None

    @classmethod
    def of_nodes(cls, nodes: Vector, **details: Any) -> "Places":
        """Where zones are nodes."""
        return cls({str(node): node for node in nodes.tolist()}, **details)

    def find(self, label: str) -> Any:
        """Its node, or None."""
        if label not in self.node_of:
            label = plain_id(label)
        return self.node_of[label] if label in self.node_of else self.absent(label)


@dataclass(frozen=True)
class TripList:
    """`ends` has each trip's origin and destination, as places among the `zones`' labels."""

    path: FilePath
    zones: list[str]
    ends: Vector
    demand: Vector
    lines: Sequence[int] | Vector | None

    @classmethod
    def of_labels(
        cls, path: FilePath, ends: Iterable[str], demand: Vector, lines: Sequence[int]
    ) -> "TripList":
        """From each trip's origin and destination in turn."""
        zones: dict[str, int] = {}
        places = np.fromiter((zones.setdefault(end, len(zones)) for end in ends), np.int32)
        return cls(path, list(zones), places.reshape(-1, 2), demand, lines)

    def _error(self, trip: int, cause: str) -> FileError:
        return FileError(self.path, None if self.lines is None else int(self.lines[trip]), cause)

    def on_nodes(self, places: Places, drops_strays: bool) -> dict[str, Any]:
        """The arguments of RoadNetwork. A zone without any trips need not be in the network."""
        if not (is_sound := (self.demand >= 0) & (self.demand < np.inf)).all():
            trip = int(np.argmin(is_sound))
            start, end = (self.zones[zone] for zone in self.ends[trip])
            cause = f"demand is {self.demand[trip]:g} from {start} to {end}"
            raise self._error(trip, f"{cause}, but must be finite and not negative")
        nodes = [places.find(zone) for zone in self.zones]
        is_known = np.array([node is not None for node in nodes], dtype=bool)
        are_known = is_known[self.ends]
        if (lost := ~are_known & (self.demand > 0)[:, None]).any():
            trip, side = map(int, np.argwhere(lost)[0])
            role, zone = ("origin", "destination")[side], self.zones[self.ends[trip, side]]
            name = f"zone {zone}" if zone.isdecimal() else f"{role} {zone[:40]!r}"
            if not drops_strays:
                hint = "--drop-stray-trips would leave out its trips"
                raise self._error(trip, f"{name} is not {places.what}; {hint}")
            which = f"that name unknown zones: {name} is not {places.what}"
            report_dropped(self.path, self.demand, lost.any(axis=1), which)
        is_kept, known = are_known.all(axis=1), [node for node in nodes if node is not None]
        if not is_kept.any():
            raise FileError(self.path, None, "the file has no trip between two different zones")
        origin, destination = np.array(known)[np.cumsum(is_known)[self.ends[is_kept]] - 1].T
        zones = {node: node for node in known}
        demand = self.demand[is_kept]
        return {"origin": origin, "destination": destination, "demand": demand, "zones": zones}
