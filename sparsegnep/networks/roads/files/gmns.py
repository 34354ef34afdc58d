"""Networks in the General Modeling Network Specification (GMNS), a folder of tables."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from sparsegnep.games.inputs import as_choice, as_flag, as_number
from sparsegnep.networks.roads.files.gmns_links import Conventions, GmnsLinks
from sparsegnep.networks.roads.files.gmns_units import given_units
from sparsegnep.networks.roads.files.gmns_zones import GmnsZones
from sparsegnep.networks.roads.files.links import ENDS, GMNS_ENDS, Weights, build_network
from sparsegnep.networks.roads.files.stray_trips import without_stray_trips
from sparsegnep.networks.roads.files.trips import SNIFFED, read_trips
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.storage.rows import plain_title, possible_headers
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
DEMAND = ("demand.csv", "demand.omx")
READ = ("link.csv", "node.csv", "config.csv", *DEMAND)
# Lists of zones, turns, signals, lanes, times of day, other tools' settings, and further demand
_NOT_APPLIED = re.compile(
    r"(zone|movement|turn|segment|signal|lane|use_|(link|mode|agent)_type|time_set|settings|\w*demand)"
    r"\w*\.(csv|ya?ml|omx)|\w+_tod\.csv"
)


def read_gmns(
    folder: FilePath,
    trips_file: FilePath | None = None,
    *,
    lane_capacity: float | None = None,
    toll_weight: float = 0,
    distance_weight: float = 0,
    nodes_file: FilePath | None = None,
    drop_stray_trips: bool = False,
    units: str | None = None,
    capacity_per: str | None = None,
    through_zones: bool | None = None,
    uses: Sequence[str] = (),
) -> RoadNetwork:
    """Read a GMNS network and its trips. Logged warnings say what was assumed or not applied.

    Args:
        folder: It holds link.csv, and perhaps node.csv, config.csv and demand.csv. A single
            file of links will do too.
        trips_file: The trips, in place of demand.csv: TNTP, a list, a square table or OMX.
        lane_capacity: The capacity per lane of links that have none.
        toll_weight: The minutes that one unit of toll is worth.
        distance_weight: The minutes that one unit of length is worth.
        nodes_file: In place of node.csv.
        drop_stray_trips: Whether to leave out, with a warning, trips that name an unknown zone
            or have no route.
        units: Those of length and speed, such as "ft,mph", in place of config.csv.
        capacity_per: Whether the column capacity is per "lane" or per "link". By default the
            file's header decides.
        through_zones: Whether routes may pass a zone's node, unless it is declared a centroid.
            By default node.csv decides.
        uses: Kinds of vehicle, such as "truck", whose links are kept even if cars may not use them.

    Returns:
        The network, with times in minutes. Its links are those for cars in the file's order,
        then the way back of each undirected one, then the connectors of zones with many nodes.
    """
    if not isinstance(folder, str | os.PathLike):
        raise ValueError(f"folder must be a string or a path, not {type(folder).__name__}")
    if lane_capacity is not None:
        lane_capacity = as_number(lane_capacity, "lane_capacity")
    if capacity_per is not None:
        as_choice(capacity_per, "capacity_per", ("lane", "link"))
    if through_zones is not None:
        as_flag(through_zones, "through_zones")
    uses = [uses] if isinstance(uses, str) else uses
    if not (isinstance(uses, Sequence) and all(isinstance(use, str) for use in uses)):
        raise ValueError(f"uses must be a list of words, not {uses!r}")
    if Path(folder).is_dir():
        if "link.csv" not in (files := _files_in(Path(folder))):
            raise FileError(folder, None, "a GMNS folder needs a link.csv, but this has none")
        folder = files["link.csv"]
    reading = Conventions(
        Weights(toll_weight, distance_weight),
        lane_capacity,
        None if units is None else given_units(units),
        capacity_per,
        through_zones,
        uses,
        drop_stray_trips,
    )
    return read_gmns_file(folder, trips_file, nodes_file, reading)


def _files_in(folder: Path) -> dict[str, Path]:
    try:
        return {path.name.lower(): path for path in sorted(folder.iterdir())}
    except OSError as error:
        raise FileError(folder, None, f"cannot be read: {error.strerror}") from None


def _files_beside(link_file: Path) -> dict[str, Path]:
    """Only under this name is it part of a folder."""
    return _files_in(link_file.parent) if link_file.name.lower() == "link.csv" else {}


def is_gmns_header(text: str) -> bool:
    """Whether a table of links has GMNS's titles for their ends, and not the plain ones."""
    lines = [set(map(plain_title, header.titles)) for header in possible_headers(text)]
    is_plain = any(all(titles & {end, *ENDS[end]} for end in ENDS) for titles in lines)
    return not is_plain and any(all(t & set(GMNS_ENDS[end]) for end in ENDS) for t in lines)


def is_gmns(path: Path) -> bool:
    """Whether it is a folder, or a file of links with GMNS's titles."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:  # without NULs, UTF-16 reads as ASCII
                start = file.read(SNIFFED).replace(b"\0", b"").decode("ascii", "ignore")
            return is_gmns_header(start.replace("\r\n", "\n").replace("\r", "\n"))
    return os.path.isdir(path)


def gmns_inputs(path: Path) -> list[Path]:
    """The files that are read for this folder or link.csv; none for any other path."""
    if os.path.isdir(path):
        files = _files_in(path)
    elif path.name.lower() == "link.csv" and is_gmns(path):
        files = _files_in(path.parent)
    else:
        return []
    return [files[name] for name in READ if name in files]


def read_gmns_file(
    link_file: FilePath,
    trips_file: FilePath | None,
    nodes_file: FilePath | None,
    reading: Conventions,
    text: str | None = None,
) -> RoadNetwork:
    """`text` is the file's, if it has been read."""
    files = _files_beside(Path(link_file))
    links = GmnsLinks(link_file, text, files.get("config.csv"), reading)
    nodes = np.union1d(links.fields["tail"], links.fields["head"])
    zones = GmnsZones(files.get("node.csv") if nodes_file is None else nodes_file, nodes)
    if assumed := links.assumed + ([] if zones.are_given else ["that the zones are nodes"]):
        log.warning("%s: assuming %s", link_file, "; ".join(assumed))
    unused = [name for name in files if _NOT_APPLIED.fullmatch(name)]
    if trips_file is None:
        if not (demand := [name for name in DEMAND if name in files]):
            raise FileError(link_file, None, "there is no demand.csv with it; name a file of trips")
        trips_file = files[demand[0]]
        unused.remove(demand[0])
    else:
        unused = [name for name in unused if "demand" not in name]
    if unused:
        log.warning("%s: not applying %s", Path(link_file).parent, ", ".join(unused))
    trips = read_trips(trips_file, zones.places, reading.drops_strays)
    roads = build_network(link_file, links.lines, **zones.joined(links.fields, trips))
    roads = zones.with_centroids(link_file, roads, reading.through_zones)
    return without_stray_trips(trips_file, roads) if reading.drops_strays else roads
