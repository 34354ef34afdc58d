"""Files of trips: TNTP, a list, a square table or OMX, told apart by their content."""

import logging
import re
from array import array
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.games.inputs import as_flag
from sparsegnep.networks.roads.files.omx import is_hdf5, read_omx, split_omx_name
from sparsegnep.networks.roads.files.square_table import read_square_table
from sparsegnep.networks.roads.files.tntp_text import ORIGIN, TntpFile, split_tntp
from sparsegnep.networks.roads.files.trip_list import Places, TripList
from sparsegnep.storage.rows import (
    ANY_TITLE,
    NoHeader,
    plain_title,
)
from sparsegnep.storage.tables import read_table
from sparsegnep.storage.text import FileError, FilePath, parse_number, read_bytes, read_text

log = logging.getLogger(__name__)
ROUNDED_TOTAL = 1e-4  # files round their TOTAL OD FLOW by about this share
SNIFFED = 2**16  # bytes at a file's start that show its format
COLUMNS = {
    "origin": ("from", "o"),
    "destination": ("to", "d"),
    "demand": ("trips", "flow", "volume"),
}
FALLBACKS = {
    "origin": ("o_zone_id", "orig_taz", "origin_zone", "from_zone_id", "from_zone", "orig"),
    "destination": ("d_zone_id", "dest_taz", "destination_zone", "to_zone_id", "to_zone", "dest"),
    "demand": ("total", ANY_TITLE),
}
_TNTP = re.compile(
    rb"<end of metadata>|(^|[\r\n])\W{0,20}?origin[ \t]*\d+[\s:;]+\d+[ \t]*:", re.IGNORECASE
)


def read_trips(trips_file: FilePath, places: Places, drops_strays: bool) -> dict[str, Any]:
    """The trips and zones, as arguments of RoadNetwork."""
    as_flag(drops_strays, "drop_stray_trips")
    return _trip_list(trips_file, places, drops_strays).on_nodes(places, drops_strays)


def _trip_list(trips_file: FilePath, places: Places, drops_strays: bool) -> TripList:
    """The zones in `places` tell a square table's header from any other line."""
    path, names = split_omx_name(trips_file)
    if names or is_hdf5(path):
        return read_omx(path, places, drops_strays, *names)
    data = read_bytes(path)
    if _TNTP.search(data[:SNIFFED].replace(b"\0", b"")):  # without them, UTF-16 reads as ASCII
        return _tntp_trips(split_tntp(path, read_text(path, data=data)))
    text = read_text(path, has_names=True, data=data)
    del data
    try:
        return _listed_trips(path, text)
    except NoHeader as error:
        if square := read_square_table(path, text, places):
            return square
        if Path(path).suffix.lower() == ".tntp" or re.search(r"(?im)^origin\s*\d", text):
            return _tntp_trips(split_tntp(path, text))
        others = "A square table needs the network's zones in its first row and column"
        raise FileError(path, error.args[1], f"{error.args[2]}. {others}") from None


def _tntp_trips(file: TntpFile) -> TripList:
    origin, lines, ends, demands = None, array("q"), array("q"), array("d")
    for line, text in file.body:
        if match := ORIGIN.match(text):
            origin, text = file.node(match[1].rstrip(":;"), "the origin", line), match[2]
        elif origin is None:
            raise FileError(file.path, line, f"expected 'Origin <zone>', but found {text[:40]!r}")
        words = text.replace(":", " : ").replace(";", " ").split()
        if len(words) % 3 or words[1::3].count(":") * 3 != len(words):
            raise FileError(
                file.path, line, f"expected '<zone> : <trips>;', but found {text[:60]!r}"
            )
        for zone, amount in zip(words[::3], words[2::3], strict=True):
            destination = file.node(zone, "a destination", line)
            if demand := parse_number(amount, "a demand", file.path, line):
                lines.append(line)
                ends.extend((origin, destination))
                demands.append(demand)
    if ends[::2] == ends[1::2]:
        raise FileError(file.path, None, "the file has no trip between two different zones")
    total, declared = sum(demands), file.number("TOTAL OD FLOW")
    if declared is not None and abs(total - declared) > max(ROUNDED_TOTAL * total, 0.5):
        message = "%s: the trips add up to %g, but <TOTAL OD FLOW> is %g; is the file cut short?"
        log.warning(message, file.path, total, declared)
    zones, places = np.unique(ends, return_inverse=True)
    labels = [str(zone) for zone in zones.tolist()]
    return TripList(file.path, labels, places.reshape(-1, 2), np.array(demands), lines)


def _listed_trips(path: FilePath, text: str) -> TripList:
    table = read_table(path, COLUMNS, list(COLUMNS), fallbacks=FALLBACKS, text=text)
    table.warn_of_ignored(r"accessibility|dist\w*", "; trips of all rows add up")
    titles = {name: plain_title(title) for name, title in table.titles.items()}
    if titles["demand"] not in ("demand", *COLUMNS["demand"], *FALLBACKS["demand"]):
        log.warning("%s: taking the column %r as the demand", path, table.titles["demand"])
    may_be_empty = titles["origin"] in FALLBACKS["origin"] or titles["demand"] == "volume"
    demand = table.numbers("demand", empty={"demand": 0.0} if may_be_empty else None)["demand"]
    ends = zip(table.labels("origin"), table.labels("destination"), strict=True)
    return TripList.of_labels(path, chain.from_iterable(ends), demand, table.lines)
