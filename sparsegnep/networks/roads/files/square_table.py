"""Trips as a square table: destinations across the first row, and origins down the first column."""

import logging
from array import array
from collections import Counter
from itertools import islice

import numpy as np

from sparsegnep.networks.roads.files.trip_list import Places, TripList, plain_id
from sparsegnep.storage.numerals import Numerals, begins_as_a_number
from sparsegnep.storage.rows import Header, plain_title, possible_headers, rows_below
from sparsegnep.storage.spreadsheets import unescaped
from sparsegnep.storage.tables import TOTAL
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)


def read_square_table(path: FilePath, text: str, places: Places) -> TripList | None:
    """None if no line is such a table's header."""
    widest: Counter[str] = Counter()  # of the lines above, by delimiter
    for header in possible_headers(text):
        width, above = sum(map(bool, header.titles)), widest[header.delimiter]
        widest[header.delimiter] = max(width, above)
        if width <= above and begins_as_a_number(next(iter(header.titles), "")):
            continue  # a row in the midst of some other table
        if zones := _destinations(path, text, header, places):
            if plain_title(header.titles[0]).split("_")[0] in ("d", "dest", "destination", "to"):
                message = "%s: taking the rows as origins, though the corner says %r"
                log.warning(message, path, header.titles[0][:40])
            return _trips(path, text, header, zones, places)
    return None


def _is_total(label: str, places: Places) -> bool:
    return bool(TOTAL.fullmatch(label)) and places.find(label) is None


def _destinations(path: FilePath, text: str, header: Header, places: Places) -> list[str]:
    """Any row of numbers looks like a header. Unless its corner is a word, the rows must agree."""
    titles = [unescaped(title) for title in header.titles]
    while titles and not titles[-1]:
        titles.pop()
    if sum(places.find(title) is not None for title in titles) < max(2, len(titles) / 2 - 1):
        return []
    rows = list(islice(rows_below(path, text, header), 1))
    if not rows or len(rows[0][1]) < len(titles):
        return []
    if places.find(titles[0]) is None and not begins_as_a_number(titles[0]):
        return titles[1:]

    def zones_of(labels: list[str]) -> list[str]:
        return sorted(plain_id(label) for label in labels if not _is_total(label, places))

    below = islice(rows_below(path, text, header), len(titles) + 2)
    origins = zones_of([unescaped(cells[0]) for _, cells in below])
    return next((zones for zones in (titles, titles[1:]) if zones_of(zones) == origins), [])


def _trips(path: FilePath, text: str, header: Header, zones: list[str], places: Places) -> TripList:
    """Only the cells that hold trips are kept."""
    place = {zone: column for column, zone in enumerate(zones)}
    if len(place) < len(zones):
        raise FileError(path, header.line, "a zone heads two columns")
    columns = [column for column, zone in enumerate(zones) if not _is_total(zone, places)]
    lines, ends, amounts, origins = array("q"), array("i"), list[str](), set[str]()
    for line, (label, *cells) in rows_below(path, text, header):
        if _is_total(origin := unescaped(label), places):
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
