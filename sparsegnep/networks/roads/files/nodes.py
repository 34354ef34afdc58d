"""Files of nodes: their coordinates, and whether routes may pass them."""

import re
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files.tntp_text import split_tntp
from sparsegnep.networks.roads.files.trip_list import Places
from sparsegnep.storage.rows import plain_title
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath, read_text

COLUMNS = {
    "node": ("id", "node_id", "name"),
    "x": ("lon", "longitude"),
    "y": ("lat", "latitude"),
    "through": (),
}
FALLBACKS = {"node": ("nodeid",), "x": ("x_coord", "xcoord"), "y": ("y_coord", "ycoord")}
Coordinates = dict[Any, tuple[float, float]]
_NUMBER = r"[+-]?[\d.]+(?:[eE][+-]?\d+)?"
_TNTP_ROW = re.compile(rf"\d+\s+{_NUMBER}\s+{_NUMBER}")


def _tntp_table(path: FilePath, text: str) -> Table | None:
    """Rows of three numbers, with any spacing, and with or without a header."""
    body = split_tntp(path, text).body
    if not body or not all(_TNTP_ROW.fullmatch(row) for _, row in body):
        return None
    above = "\n".join(text.split("\n", body[0][0] - 1)[:-1]).rstrip().rpartition("\n")[2]
    titles = plain_title(above.replace("_", "")).split("_")
    names = [_column_of(title) for title in titles]
    if "through" in names:
        return None
    order = names if sorted(names) == ["node", "x", "y"] else ["node", "x", "y"]
    words = " ".join(row for _, row in body).split()
    cells = {name: words[place::3] for place, name in enumerate(order)}
    return Table(path, [line for line, _ in body], cells, " ")


def _column_of(title: str) -> str:
    fitting = (
        name for name in COLUMNS if title in (name, *COLUMNS[name], *FALLBACKS.get(name, ()))
    )
    return next(fitting, "")


def listed_nodes(table: Table, nodes: Vector) -> list[Any]:
    """Each row's among `nodes`, or None."""
    listed = list(map(Places.of_nodes(nodes).find, table.labels("node")))
    if all(node is None for node in listed):
        raise FileError(table.path, table.lines[0], "none of these nodes is in the network")
    return listed


def coordinates(table: Table, nodes: list[Any]) -> Coordinates:
    """`nodes` has each row's, or None. A node with an empty cell is not drawn."""
    numbers = table.numbers("x", "y", empty={"x": np.nan, "y": np.nan})
    if len(numbers) < 2:
        return {}
    is_given = np.isfinite(numbers["x"]) & np.isfinite(numbers["y"])
    places = zip(numbers["x"].tolist(), numbers["y"].tolist(), strict=True)
    rows = zip(nodes, places, is_given, strict=True)
    return {node: place for node, place, given in rows if given and node is not None}


def barred_nodes(table: Table, nodes: list[Any]) -> list[Any]:
    """Those whose cell `through` says no."""
    rows = np.flatnonzero(~table.truths("through")).tolist()
    for row in rows:
        if nodes[row] is None:
            cause = f"node {table.cells['node'][row][:40]!r} is not a node of any link"
            raise FileError(table.path, table.lines[row], cause)
    return [nodes[row] for row in rows]


def read_nodes(path: FilePath | None, nodes: Vector) -> tuple[Coordinates | None, list[Any]]:
    """The coordinates that the file gives for `nodes`, and those that bar through routes."""
    if path is None:
        return None, []
    text = read_text(path, has_names=True)
    table = _tntp_table(path, text) or read_table(
        path, COLUMNS, ["node"], fallbacks=FALLBACKS, text=text
    )
    table.warn_of_ignored("z(_coord)?", "; only a GMNS folder has zones and types of nodes")
    listed = listed_nodes(table, nodes)
    return coordinates(table, listed) or None, barred_nodes(table, listed)
