"""Tables that give some links of a network a limit or a charge."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import leave_room
from sparsegnep.networks.roads.files.links import ENDS, GMNS_ENDS
from sparsegnep.networks.roads.files.trip_list import plain_id
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.problem.patterns import entry_rows
from sparsegnep.storage.rows import Titles
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
RANGE_COLUMNS = {
    "upper": ("limit", "upper_limit", "upper_bound", "ub", "max"),
    "lower": ("lower_limit", "lower_bound", "lb", "min"),
}


def read_link_table(path: FilePath, columns: Titles, required: list[str]) -> Table:
    """One whose rows name a link by from and to. What `--out` writes beside them is no news."""
    table = read_table(path, {**ENDS, "link_id": (), **columns}, required, fallbacks=GMNS_ENDS)
    table.warn_of_ignored("flow(_before)?")
    return table


def _known_labels(table: Table, column: str, nodes: Vector) -> list[Any]:
    """A column's labels as the network has them."""
    known = {str(node): node for node in nodes.tolist()}
    labels = table.labels(column)
    for line, label in zip(table.lines, labels, strict=True):
        if label not in known:
            raise FileError(table.path, line, f"{column} {label[:40]!r} is not a node of any link")
    return [known[label] for label in labels]


def links_in_rows(table: Table, roads: RoadNetwork) -> Sparse:
    """Marks, for each row of a table, the links between its nodes, or only that of its link_id."""
    between: dict[tuple[Any, Any], list[int]] = {}
    for link, pair in enumerate(zip(roads.tail.tolist(), roads.head.tolist(), strict=True)):
        between.setdefault(pair, []).append(link)
    ends = (_known_labels(table, name, roads.nodes) for name in ("from", "to"))
    links, starts = [], [0]
    ids = table.cells.get("link_id", [""] * len(table.lines))
    for line, label, tail, head in zip(table.lines, ids, *ends, strict=True):
        if (tail, head) not in between:
            raise FileError(table.path, line, f"there is no link {tail} -> {head}")
        meant = between[tail, head]
        if label and len(meant) > 1 and roads.link_ids is None:
            log.warning("%s, line %d: ignoring link_id, as the network has none", table.path, line)
        elif label and len(meant) > 1:
            meant = [link for link in meant if str(roads.link_ids[link]) == plain_id(label)]
            if not meant:
                raise FileError(table.path, line, f"no link {tail} -> {head} has this link_id")
        links += meant
        starts.append(len(links))
    return sparse.csr_array(
        (np.ones(len(links)), links, starts), (len(starts) - 1, len(roads.tail))
    )


def read_links(path: FilePath, roads: RoadNetwork) -> Vector:
    """The indices of those that a table of from and to lists."""
    return np.unique(links_in_rows(read_link_table(path, {}, list(ENDS)), roads).indices)


def read_link_limits(path: FilePath, roads: RoadNetwork) -> Vector:
    """Read limits on the links' flows.

    Args:
        path: A table of from, to and limit. Parallel links each get their row's limit.
        roads: The network.

    Returns:
        A limit per link, infinite for those not listed, as `RoutingGame` takes `link_limits`.
    """
    table = read_link_table(path, {"limit": ()}, [*ENDS, "limit"])
    links, values = links_in_rows(table, roads), table.numbers("limit", empty={"limit": np.inf})
    table.require(values["limit"] >= 0, "the limit is negative")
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
    """Read charges on links.

    Args:
        path: A table of from, to and charge.
        roads: The network.

    Returns:
        A charge per link, 0 for those not listed, as `RoutingGame` takes `charges`.
    """
    table = read_link_table(path, {"charge": ("charges",)}, [*ENDS, "charge"])
    links, values = link_values(table, roads, {"charge": 0.0})
    given = table.numbers("charge", empty={"charge": 0.0})["charge"]
    table.require(np.isfinite(given), "the charge is infinite")
    charges = np.zeros(len(roads.tail))
    charges[links] = values["charge"]
    return charges


def read_chargeable_links(path: FilePath, roads: RoadNetwork, most: float) -> dict[str, Vector]:
    """A table of from, to and perhaps lower and upper, as the arguments of `best_charges`."""
    table = read_link_table(path, RANGE_COLUMNS, list(ENDS))
    links, values = link_values(table, roads, {"lower": 0.0, "upper": most})
    lb, ub = values["lower"], np.minimum(values["upper"], most)
    if (empty := ~leave_room(lb, ub)).any():
        link = links[np.argmax(empty)]
        raise FileError(
            path,
            None,
            f"no charge on link {roads.tail[link]} -> {roads.head[link]} meets its bounds",
        )
    return {"links": links, "lb": lb, "ub": ub}
