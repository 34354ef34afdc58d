"""Costs between zones in a list, such as the skims.csv of an earlier run."""

import logging
from collections.abc import Sequence

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files.trip_list import Places
from sparsegnep.networks.roads.files.trips import COLUMNS as TRIP_COLUMNS
from sparsegnep.networks.roads.files.trips import FALLBACKS
from sparsegnep.storage.tables import read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
ENDS = ("origin", "destination")
COLUMNS = {end: TRIP_COLUMNS[end] for end in ENDS} | {"cost": (), "class": ("vehicle_class",)}


def read_skims(path: FilePath, zones: Vector, classes: Sequence[str]) -> Vector:
    """Classes x zones x zones; NaN where the file has no row.

    A file without the column class serves all classes. Other zones and classes are passed over.
    """
    fallbacks = {end: FALLBACKS[end] for end in ENDS}
    table = read_table(path, COLUMNS, [*ENDS, "cost"], fallbacks=fallbacks)
    table.warn_of_ignored()
    cost = table.numbers("cost", empty={"cost": np.inf})["cost"]  # where there is no route
    places = Places({str(zone): place for place, zone in enumerate(zones.tolist())})
    columns = [(table.labels(end), places) for end in ENDS]
    if "class" in table.cells:
        columns.insert(0, (table.labels("class"), Places({c: i for i, c in enumerate(classes)})))
    elif len(classes) > 1:
        log.warning("%s has no column class; taking its costs for every class", path)
    keys = np.array([_places_of(labels, known) for labels, known in columns])
    rows = np.flatnonzero((keys >= 0).all(axis=0))
    if len(rows) < len(cost):
        line = table.lines[np.argmax((keys < 0).any(axis=0))]
        message = "%s: passing over %d rows with an unknown zone or class; the first is on line %d"
        log.warning(message, path, len(cost) - len(rows), line)
    costs = np.full([len(known.node_of) for _, known in columns], np.nan)
    cells = np.ravel_multi_index(tuple(keys[:, rows]), costs.shape)
    costs.flat[cells] = cost[rows]
    if (differs := costs.flat[cells] != cost[rows]).any():
        line = table.lines[rows[np.argmax(differs)]]
        raise FileError(path, line, "this pair of zones is listed again, with another cost")
    return np.broadcast_to(costs, (len(classes), len(zones), len(zones)))


def _places_of(labels: list[str], known: Places) -> list[int]:
    """-1 for those that are not known."""
    found = {label: known.find(label) for label in set(labels)}
    return [-1 if found[label] is None else found[label] for label in labels]
