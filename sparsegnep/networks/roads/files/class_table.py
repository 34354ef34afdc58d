"""A table of vehicle classes, which names the files of their trips, charges and bans."""

from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.networks.roads.classes import VehicleClass
from sparsegnep.networks.roads.files.link_data import read_charges, read_links
from sparsegnep.networks.roads.files.omx import split_omx_name
from sparsegnep.networks.roads.files.stray_trips import reachable_trips
from sparsegnep.networks.roads.files.trip_list import Places
from sparsegnep.networks.roads.files.trips import read_trips
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.storage.rows import plain_title
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath

COLUMNS = {
    "class": ("name", "vehicle_class", "class_name"),
    "trips": ("trips_file", "demand", "matrix"),
    "pce": ("pcu", "car_units"),
    "value_of_time": ("vot",),
    "charges": ("charges_file",),
    "banned": ("banned_file", "bans"),
    "use": (),
}
FILES = ("trips", "charges", "banned")


def _table(path: FilePath) -> Table:
    return read_table(path, COLUMNS, ["class", "trips"])


def _file(table: Table, column: str, row: int) -> str:
    """Paths count from the table's folder. An empty cell names none."""
    cell = table.cells[column][row] if column in table.cells else ""
    return cell and str(Path(table.path).parent / cell)


def named_files(path: FilePath) -> list[str]:
    """All that the table names."""
    table = _table(path)
    files = (_file(table, column, row) for column in FILES for row in range(len(table.lines)))
    return [str(split_omx_name(file)[0]) for file in files if file]


def class_uses(path: FilePath) -> list[str]:
    """What each class of the table is called among a network's allowed_uses."""
    table = _table(path)
    names = table.labels("class")
    return [use or name for use, name in zip(table.cells.get("use", names), names, strict=True)]


def read_classes(
    path: FilePath, roads: RoadNetwork, *, drop_stray_trips: bool = False
) -> list[VehicleClass]:
    """Read vehicle classes, and the files that they name.

    Args:
        path: A table of class and trips, and perhaps pce, value_of_time, charges, banned and use.
        roads: The network.
        drop_stray_trips: Whether to leave out, with a warning, trips that name an unknown zone
            or have no route.

    Returns:
        The classes in the table's order, as `RoutingGame` takes `classes`.
    """
    table, places, classes = _table(path), _places(roads), list[VehicleClass]()
    table.warn_of_ignored()
    names, defaults = table.distinct_labels("class"), {"pce": 1.0, "value_of_time": 1.0}
    numbers = table.numbers(*defaults, empty=defaults)
    table.labels("trips")  # none may be empty
    for row, (line, name) in enumerate(zip(table.lines, names, strict=True)):
        if name in names[:row]:
            raise FileError(path, line, f"class {name[:40]!r} is listed twice")
        trips_file, charges_file, banned_file = (_file(table, column, row) for column in FILES)
        arguments: dict[str, Any] = {key: float(values[row]) for key, values in numbers.items()}
        use = plain_title(table.cells["use"][row]) if "use" in table.cells else ""
        try:
            trips = read_trips(trips_file, places, drop_stray_trips)
            listed = trips["origin"], trips["destination"], trips["demand"]
            if drop_stray_trips:
                listed = reachable_trips(trips_file, roads, listed, use or name)
            arguments["charges"] = read_charges(charges_file, roads) if charges_file else None
            arguments["banned"] = read_links(banned_file, roads) if banned_file else None
        except FileError as error:
            raise FileError(path, line, f"for class {name[:40]!r}, {error}") from None
        try:
            classes.append(VehicleClass(name, listed, use=use or None, **arguments))
        except ValueError as error:
            raise FileError(path, line, str(error)) from None
    return classes


def _places(roads: RoadNetwork) -> Places:
    """Where zones have labels of their own, a node's label would be mistaken for one."""
    zones = {str(zone): node for zone, node in (roads.zones or {}).items()}
    if all(zone == str(node) for zone, node in zones.items()):
        return Places.of_nodes(np.asarray(roads.nodes))
    return Places(zones, "a zone of the network")
