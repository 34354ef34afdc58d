"""Results in the formats of other tools: links as GeoJSON, and matrices as OMX."""

import json
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.network import coordinates_of, graph_of
from sparsegnep.networks.roads.routing import RoutingGame
from sparsegnep.solver.result import Result
from sparsegnep.storage.atomic import replacing
from sparsegnep.storage.extras import import_extra
from sparsegnep.storage.text import FilePath


def link_columns(game: RoutingGame, result: Result) -> dict[str, Vector]:
    """All that a result says about each link."""
    roads = game.roads
    links = {"from": roads.tail, "to": roads.head, "flow": game.link_flows(result)}
    links |= {"cost": game.link_costs(result), "capacity": roads.capacity}
    links["toll"] = game.tolls(result)
    if game.charges.any():
        links["charge"] = game.charges
    if roads.link_ids is not None:
        links["link_id"] = roads.link_ids
    if game.classes:
        names = (f"vehicles_{name}" for name in game.class_names)
        links |= dict(zip(names, game.class_flows(result), strict=True))
    return links


def geojson(game: RoutingGame, columns: Mapping[str, Vector]) -> bytes:
    """A straight line for each link, or no geometry if an end has no coordinates."""
    tail, head, _ = graph_of(game.roads)
    lines = coordinates_of(game.roads)[np.column_stack([tail, head])]
    is_drawn = np.isfinite(lines).all(axis=(1, 2))
    values = [  # JSON has no infinity
        (
            np.where(np.isfinite(column), column, np.array(None))
            if column.dtype.kind == "f"
            else column
        )
        for column in columns.values()
    ]
    rows = zip(*(column.tolist() for column in values), strict=True)
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line} if drawn else None,
            "properties": dict(zip(columns, row, strict=True)),
        }
        for line, drawn, row in zip(lines.tolist(), is_drawn, rows, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False).encode()


def write_geojson(path: FilePath, game: RoutingGame, result: Result) -> None:
    """Write to `path` the links of a routing `game`, with their flows and costs at `result`."""
    if not game.roads.coordinates:
        raise ValueError("GeoJSON needs the coordinates of nodes, but the network has none")
    content = geojson(game, link_columns(game, result))
    with replacing(Path(path)) as file:
        file.write(content)


def omx(matrices: Mapping[str, Any], zones: Any) -> bytes:
    """An Open Matrix file with the lookup "zone"."""
    h5py, zones, content = import_extra("h5py", "omx"), np.asarray(zones), BytesIO()
    if not (isinstance(matrices, Mapping) and matrices and zones.ndim == 1):
        raise ValueError("matrices must be a dict of arrays by name, and zones a list")
    shape = len(zones), len(zones)
    with h5py.File(content, "w") as file:
        file.attrs.update(OMX_VERSION=np.bytes_("0.2"), SHAPE=np.array(shape, dtype=np.int32))
        file["lookup/zone"] = np.char.encode(zones, "utf-8") if zones.dtype.kind == "U" else zones
        for name, matrix in matrices.items():
            if np.shape(matrix) != shape:
                raise ValueError(f"matrix {name!r} must be {shape}, not {np.shape(matrix)}")
            if not isinstance(name, str) or name in ("", ".") or "/" in name:
                raise ValueError(f"{name!r} cannot name a matrix in an OMX file")
            values = np.asarray(matrix, dtype=float)
            file.create_dataset(f"data/{name}", data=values, compression=1, shuffle=True)
    return content.getvalue()


def write_omx(path: FilePath, matrices: Mapping[str, Any], zones: Any) -> None:
    """Write to `path` some `matrices` by name, such as skims, in the order of these `zones`."""
    content = omx(matrices, zones)
    with replacing(Path(path)) as file:
        file.write(content)
