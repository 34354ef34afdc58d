"""Files of trips: TNTP, a list, a square table or OMX, told apart by their content."""

import logging
import re
from array import array
from itertools import chain, islice
from pathlib import Path

import numpy as np

from sparsegnep.networks.roads.files.omx import is_hdf5, read_omx, split_omx_name
from sparsegnep.networks.roads.files.tntp_text import ORIGIN, TntpFile, split_tntp
from sparsegnep.networks.roads.files.trip_list import Places, TripList
from sparsegnep.storage.numerals import Numerals
from sparsegnep.storage.rows import (
    ANY_TITLE,
    Header,
    NoHeader,
    plain_title,
    possible_headers,
    rows_below,
)
from sparsegnep.storage.spreadsheets import unescaped
from sparsegnep.storage.tables import TOTAL, read_table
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
    rb"(^|[\r\n])\W{0,20}?(origin[ \t]*\d+[ \t:;]*([\r\n~]|\d+\s*:)|<end of metadata>)",
    re.IGNORECASE,
)


def read_trips(trips_file: FilePath, places: Places) -> TripList:
    """The zones in `places` tell a square table's header from any other line."""
    path, names = split_omx_name(trips_file)
    if names or is_hdf5(path):
        return read_omx(path, places, *names)
    data = read_bytes(path)
    if _TNTP.search(data[:SNIFFED].replace(b"\0", b"")):  # without them, UTF-16 reads as ASCII
        return _tntp_trips(split_tntp(path, read_text(path, data=data)))
    text = read_text(path, has_names=True, data=data)
    del data
    try:
        return _listed_trips(path, text)
    except NoHeader as error:
        for header in possible_headers(text):
            if zones := _square_zones(path, text, header, places):
                return _square_trips(path, text, header, zones, places)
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


def _square_zones(path: FilePath, text: str, header: Header, places: Places) -> list[str]:
    """The destinations, if this is the header of a square table. It may lack the corner."""
    titles = [unescaped(title) for title in header.titles]
    while titles and not titles[-1]:
        titles.pop()
    known = [places.find(title) is not None for title in titles]
    if sum(known) < max(2, len(titles) / 2 - 1):
        return []
    for _, cells in islice(rows_below(path, text, header), 1):
        if any(cells[len(titles) :]):
            return titles
        if len(cells) >= len(titles) and not known[0]:
            return titles[1:]
    return []


def _square_trips(
    path: FilePath, text: str, header: Header, zones: list[str], places: Places
) -> TripList:
    """Origins are its rows. Only the cells that hold trips are kept."""

    def is_total(label: str) -> bool:
        return bool(TOTAL.fullmatch(label)) and places.find(label) is None

    place = {zone: column for column, zone in enumerate(zones)}
    if len(place) < len(zones):
        raise FileError(path, header.line, "a zone heads two columns")
    columns = [column for column, zone in enumerate(zones) if not is_total(zone)]
    lines, ends, amounts, origins = array("q"), array("i"), list[str](), set[str]()
    for line, (label, *cells) in rows_below(path, text, header):
        if is_total(origin := unescaped(label)):
            continue
        if len(cells) <= columns[-1] or any(cells[len(zones) :]):
            cause = f"the row has {len(cells)} values, but the header {len(zones)} zones"
            raise FileError(path, line, cause)
        if origin in origins or not origin:
            cause = f"zone {origin[:40]} already has a row" if origin else "the row names no zone"
            raise FileError(path, line, cause)
        origins.add(origin)
        row = place.setdefault(origin, len(place))
        used = [column for column in columns if cells[column] not in ("", "0", "0.0")]
        lines.extend([line] * len(used))
        ends.extend(end for column in used for end in (row, column))
        amounts += [cells[column] for column in used]
    if len(origins) < len(columns):
        message = "%s has rows for %d zones, but columns for %d; is the file cut short?"
        log.warning(message, path, len(origins), len(columns))
    demand = Numerals(path, lines, {"demand": amounts}, header.delimiter).column("demand", None)
    kept = demand != 0
    pairs = np.array(ends).reshape(-1, 2)[kept]
    return TripList(path, list(place), pairs, demand[kept], np.array(lines)[kept])
