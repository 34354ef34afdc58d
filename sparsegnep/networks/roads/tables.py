"""Road networks from CSV tables."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import as_number
from sparsegnep.networks.roads.network import RoadNetwork, RowError
from sparsegnep.problem.patterns import entry_rows
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
ENDS = {
    "from": ("tail", "init_node", "from_node", "source"),
    "to": ("head", "term_node", "to_node", "target"),
}
RANGE_COLUMNS = {
    "upper": ("limit", "upper_limit", "upper_bound", "ub", "max"),
    "lower": ("lower_limit", "lower_bound", "lb", "min"),
}
LINK_COLUMNS = ENDS | {
    "free_flow_time": ("t0", "fftt", "time"),
    "capacity": (),
    "b": ("alpha",),
    "power": ("beta",),
    "length": ("distance",),
    "toll": (),
}
TRIP_COLUMNS = {
    "origin": ("from", "o"),
    "destination": ("to", "d"),
    "demand": ("trips", "flow", "volume"),
}
NODE_COLUMNS = {
    "node": ("id", "node_id", "name"),
    "x": ("lon", "longitude"),
    "y": ("lat", "latitude"),
    "through": (),
}
_TRUTH = {"1": True, "true": True, "yes": True, "": True, "0": False, "false": False, "no": False}


def _known_labels(table: Table, column: str, nodes: Vector) -> list[Any]:
    """A column's labels as the network has them."""
    known = {str(node): node for node in nodes.tolist()}
    labels = table.labels(column)
    for line, label in zip(table.lines, labels, strict=True):
        if label not in known:
            raise FileError(table.path, line, f"{column} {label[:40]!r} is not a node of any link")
    return [known[label] for label in labels]


def read_nodes(path: FilePath, nodes: Vector) -> tuple[dict[Any, tuple[float, float]], list[Any]]:
    """The coordinates that the table gives for `nodes`, and those that bar through routes."""
    table, known = (
        read_table(path, NODE_COLUMNS, ["node"]),
        {str(node): node for node in nodes.tolist()},
    )
    labels, place = table.labels("node"), table.numbers("x", "y")
    if not known.keys() & set(labels):
        raise FileError(path, table.lines[0], "none of these nodes is in the network")
    coordinates, barred = {}, []
    for row, label in enumerate(labels):
        through = table.cells["through"][row] if "through" in table.cells else ""
        if through.casefold() not in _TRUTH:
            raise FileError(path, table.lines[row], f"through is {through[:40]!r}; write yes or no")
        if not _TRUTH[through.casefold()]:
            if label not in known:
                raise FileError(
                    path, table.lines[row], f"node {label[:40]!r} is not a node of any link"
                )
            barred.append(known[label])
        if label in known and len(place) == 2:
            coordinates[known[label]] = (float(place["x"][row]), float(place["y"][row]))
    return coordinates, barred


def _link_ends(links: Table) -> tuple[Vector, Vector]:
    labels = links.distinct_labels("from", "to")
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in set(labels))
    ends = np.array([int(label) for label in labels] if whole else labels)
    return ends[: len(links.lines)], ends[len(links.lines) :]


def read_road_tables(
    net_file: FilePath,
    trips_file: FilePath,
    *,
    toll_weight: float = 0,
    distance_weight: float = 0,
    nodes_file: FilePath | None = None,
) -> RoadNetwork:
    """Read links and trips from CSV tables; docs/formats.md lists the columns."""
    weights = {
        "toll": as_number(toll_weight, "toll_weight", closed=True),
        "length": as_number(distance_weight, "distance_weight", closed=True),
    }
    required = ["from", "to", "free_flow_time", "capacity"]
    links = read_table(
        net_file, LINK_COLUMNS, required + [name for name in weights if weights[name]]
    )
    tail, head = _link_ends(links)
    numbers = links.numbers(
        *required[2:], "b", "power", *(name for name in weights if weights[name])
    )
    fixed_cost = sum(weight * numbers[name] for name, weight in weights.items() if weight)
    numbers.pop("toll", None)
    with suppress(FileError):  # without a weight, lengths need not be numbers
        numbers = links.numbers("length") | numbers
    nodes = np.unique(np.concatenate([tail, head]))
    trips = read_table(trips_file, TRIP_COLUMNS, list(TRIP_COLUMNS))
    coordinates, barred = ({}, []) if nodes_file is None else read_nodes(nodes_file, nodes)
    try:
        return RoadNetwork(
            tail,
            head,
            fixed_cost=fixed_cost,
            origin=_known_labels(trips, "origin", nodes),
            destination=_known_labels(trips, "destination", nodes),
            demand=trips.numbers("demand")["demand"],
            no_through=barred,
            coordinates=coordinates or None,
            **numbers,
        )
    except RowError as error:
        name, index, cause = error.args
        table = trips if name == "demand" else links
        raise FileError(table.path, table.lines[index], f"{name} {cause}") from None


def links_in_rows(table: Table, roads: RoadNetwork) -> Sparse:
    """Marks, for each row of a table, the links between its nodes from and to."""
    between: dict[tuple[Any, Any], list[int]] = {}
    for link, pair in enumerate(zip(roads.tail.tolist(), roads.head.tolist(), strict=True)):
        between.setdefault(pair, []).append(link)
    ends = (_known_labels(table, name, roads.nodes) for name in ("from", "to"))
    links, starts = [], [0]
    for line, tail, head in zip(table.lines, *ends, strict=True):
        if (tail, head) not in between:
            raise FileError(table.path, line, f"there is no link {tail} -> {head}")
        links += between[tail, head]
        starts.append(len(links))
    return sparse.csr_array(
        (np.ones(len(links)), links, starts), (len(starts) - 1, len(roads.tail))
    )


def read_link_limits(path: FilePath, roads: RoadNetwork) -> Vector:
    """A limit per link from a table of from, to and limit; parallel links each get it."""
    columns = ENDS | {"limit": ()}
    table = read_table(path, columns, list(columns))
    links, values = links_in_rows(table, roads), table.numbers("limit", empty={"limit": np.inf})
    if (negative := values["limit"] < 0).any():
        raise FileError(path, table.lines[np.argmax(negative)], "the limit is negative")
    limits = np.full(len(roads.tail), np.inf)
    np.minimum.at(limits, links.indices, values["limit"][entry_rows(links)])
    return limits


def link_values(
    table: Table, roads: RoadNetwork, defaults: Mapping[str, float]
) -> tuple[Vector, dict[str, Vector]]:
    """The links that a table lists, and their numbers; `defaults` stand for what is left out.

    One row serves all parallel links, or else each has its own row, in the network's order.
    """
    marks, numbers = links_in_rows(table, roads), table.numbers(*defaults, empty=defaults)
    rows, pair, parallel = (
        entry_rows(marks),
        marks.indices[marks.indptr[:-1]],
        np.diff(marks.indptr),
    )
    listed, order = np.bincount(pair)[pair], np.argsort(pair, kind="stable")
    repeat = np.empty(len(pair), dtype=int)
    repeat[order] = np.arange(len(pair)) - np.searchsorted(pair[order], pair[order])
    if (wrong := (repeat > 0) & (listed != parallel)).any():
        row = int(np.argmax(wrong))
        cause = f"this link is listed {listed[row]} times, but the network has {parallel[row]} such"
        raise FileError(table.path, table.lines[row], cause)
    is_meant = (listed == 1)[rows] | (np.arange(marks.nnz) - marks.indptr[rows] == repeat[rows])
    values = {
        name: numbers.get(name, np.full(len(pair), value)) for name, value in defaults.items()
    }
    return marks.indices[is_meant], {name: each[rows[is_meant]] for name, each in values.items()}


def read_charges(path: FilePath, roads: RoadNetwork) -> Vector:
    """Read a table of from, to and charge. Returns a charge per link, 0 for those not listed."""
    table = read_table(path, ENDS | {"charge": ("charges",)}, [*ENDS, "charge"])
    links, values = link_values(table, roads, {"charge": 0.0})
    if (infinite := np.isinf(table.numbers("charge", empty={"charge": 0.0})["charge"])).any():
        raise FileError(path, table.lines[np.argmax(infinite)], "the charge is infinite")
    charges = np.zeros(len(roads.tail))
    charges[links] = values["charge"]
    return charges


def read_chargeable_links(path: FilePath, roads: RoadNetwork, most: float) -> dict[str, Vector]:
    """A table of from, to and perhaps lower and upper, as the arguments of `best_charges`."""
    table = read_table(path, ENDS | RANGE_COLUMNS, list(ENDS))
    if table.ignored:
        log.warning("%s: ignoring the columns %s", path, ", ".join(map(repr, table.ignored)))
    links, values = link_values(table, roads, {"lower": 0.0, "upper": most})
    lb, ub = values["lower"], np.minimum(values["upper"], most)
    if (empty := (lb > ub) | (lb == np.inf) | (ub == -np.inf)).any():
        link = links[np.argmax(empty)]
        raise FileError(
            path,
            None,
            f"no charge on link {roads.tail[link]} -> {roads.head[link]} meets its bounds",
        )
    return {"links": links, "lb": lb, "ub": ub}
