"""The TNTP format of Transportation Networks for Research."""

import logging
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_number
from sparsegnep.networks.roads.network import RoadNetwork, RowError
from sparsegnep.networks.roads.tables import read_nodes
from sparsegnep.storage.text import FileError, FilePath, parse_number, read_text

log = logging.getLogger(__name__)
ROUNDED_TOTAL = 1e-4  # files round their TOTAL OD FLOW by about this share

COLUMNS = (
    "from node",
    "to node",
    "capacity",
    "length",
    "free flow time",
    "B",
    "power",
    "speed",
    "toll",
)
_METADATA = re.compile(r"<([^>]*)>(.*)")
_ORIGIN = re.compile(r"origin(?![a-z-])\s*(\S*)(.*)", re.IGNORECASE)
_ROW = re.compile(r"[\d.+-]+[\s:,;]+[\d.+-]")


@dataclass(frozen=True)
class _File:
    path: FilePath
    metadata: dict[str, tuple[int, str]]
    body: list[tuple[int, str]]
    titles: str  # the last comment above the first row

    def number(self, key: str) -> float | None:
        if key not in self.metadata:
            return None
        line, text = self.metadata[key]
        return parse_number(text.split("~")[0].strip(" \t;"), f"<{key}>", self.path, line)

    def node(self, word: str, what: str, line: int) -> int:
        number = (
            int(word)
            if word.isdecimal() and len(word) < 19
            else parse_number(word, what, self.path, line)
        )
        if number != int(number) or not 0 <= number < 2**62:
            raise FileError(self.path, line, f"{what} is {word[:40]}, which is not a node number")
        return int(number)


def _split(path: FilePath) -> _File:
    metadata: dict[str, tuple[int, str]] = {}
    body: list[tuple[int, str]] = []
    titles = ""
    for line, raw in enumerate(read_text(path).split("\n"), 1):
        text = raw.strip()
        if text.startswith("<") and (match := _METADATA.match(text)):
            key = " ".join(match[1].upper().split())
            if key in metadata and metadata[key][1].strip() != match[2].strip():
                raise FileError(path, line, f"<{key}> was already given on line {metadata[key][0]}")
            metadata[key] = (line, match[2])
        elif text.startswith(("~", "#")):
            titles = titles if body else text.lower()
        else:
            text = text.split("~")[0].strip(" \t;")
            # Anything before the first row or origin is a title.
            if text and (body or _ORIGIN.match(text) or _ROW.match(text)):
                body.append((line, text))
    return _File(path, metadata, body, titles)


def _read_links(file: _File) -> tuple[Vector, Vector]:
    """The links' end nodes, and their numbers from capacity to toll."""
    rows = [(line, text.replace(";", " ").split()) for line, text in file.body]
    if not rows:
        raise FileError(file.path, None, "the file has no links")
    usual = Counter(len(words) for _, words in rows).most_common(1)[0][0]
    ends, numbers = [], []
    for line, words in rows:
        if len(words) < 7:
            cause = f"a link needs 7 fields ({', '.join(COLUMNS[:7])}), but has {len(words)}"
            raise FileError(file.path, line, cause)
        if len(words) != usual:  # an empty field would shift all later ones
            raise FileError(
                file.path, line, f"this link has {len(words)} fields, but most have {usual}"
            )
        ends.append([file.node(words[index], COLUMNS[index], line) for index in (0, 1)])
        named = zip([*words, "0", "0"][2:9], COLUMNS[2:], strict=True)
        numbers.append([parse_number(word, what, file.path, line) for word, what in named])
    declared = file.number("NUMBER OF LINKS")
    if declared is not None and declared != len(rows):
        cause = (
            f"<NUMBER OF LINKS> is {declared:.0f}, but the file has {len(rows)}; is it cut short?"
        )
        raise FileError(file.path, file.metadata["NUMBER OF LINKS"][0], cause)
    return np.array(ends), np.array(numbers)


def _read_trips(file: _File) -> tuple[Vector, Vector]:
    """(line, origin, destination) and the demand of each trip that has any."""
    origin, places, demands = None, [], []
    for line, text in file.body:
        if match := _ORIGIN.match(text):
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
                places.append((line, origin, destination))
                demands.append(demand)
    if not any(start != end for _, start, end in places):
        raise FileError(file.path, None, "the file has no trip between two different zones")
    total, declared = sum(demands), file.number("TOTAL OD FLOW")
    if declared is not None and abs(total - declared) > max(ROUNDED_TOTAL * total, 0.5):
        message = "%s: the trips add up to %g, but <TOTAL OD FLOW> is %g; is the file cut short?"
        log.warning(message, file.path, total, declared)
    return np.array(places), np.array(demands)


def _check_zones(trips: _File, places: Vector, nodes: Vector, zones: float | None) -> None:
    # A declared zone without links is merely out of reach; anything else is a mistake.
    ends = places[:, 1:]
    unknown = ~np.isin(ends, nodes) & ((ends < 1) | (ends > (zones or 0)))
    if unknown.any():
        row, column = np.argwhere(unknown)[0]
        raise FileError(
            trips.path, int(places[row, 0]), f"zone {ends[row, column]} is not in the network"
        )


def read_tntp(
    net_file: FilePath,
    trips_file: FilePath,
    *,
    toll_weight: float = 0,
    distance_weight: float = 0,
    nodes_file: FilePath | None = None,
) -> RoadNetwork:
    """Read a network and its trips. The weights turn tolls and lengths into time."""
    toll_weight = as_number(toll_weight, "toll_weight", closed=True)
    distance_weight = as_number(distance_weight, "distance_weight", closed=True)
    net = _split(net_file)
    ends, numbers = _read_links(net)
    capacity, length, free_flow_time, b, power, _, toll = numbers.T
    if toll_weight and "critical" in net.titles:
        raise FileError(
            net_file, None, "column 9 holds critical speeds, not tolls; set toll_weight to 0"
        )
    nodes, first_through = np.unique(ends), net.number("FIRST THRU NODE")
    if first_through is None:
        log.warning("%s has no <FIRST THRU NODE>; routes may pass through every node", net_file)
    trips = _split(trips_file)
    places, demand = _read_trips(trips)
    _check_zones(trips, places, nodes, net.number("NUMBER OF ZONES"))
    try:
        return RoadNetwork(
            *ends.T,
            free_flow_time=free_flow_time,
            capacity=capacity,
            b=b,
            power=power,
            fixed_cost=toll_weight * toll + distance_weight * length,
            length=length,
            origin=places[:, 1],
            destination=places[:, 2],
            demand=demand,
            no_through=nodes[nodes < (first_through or 0)],
            coordinates=None if nodes_file is None else read_nodes(nodes_file, nodes)[0],
        )
    except RowError as error:
        name, index, cause = error.args
        path, line = (
            (trips_file, places[index, 0]) if name == "demand" else (net_file, net.body[index][0])
        )
        raise FileError(path, int(line), f"{name.replace('_', ' ')} {cause}") from None
