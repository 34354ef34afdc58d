"""Networks in the TNTP format of Transportation Networks for Research."""

import logging
from collections import Counter

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files.links import Weights, build_network
from sparsegnep.networks.roads.files.nodes import read_nodes
from sparsegnep.networks.roads.files.stray_trips import without_stray_trips
from sparsegnep.networks.roads.files.tntp_text import TntpFile, split_tntp
from sparsegnep.networks.roads.files.trip_list import Places
from sparsegnep.networks.roads.files.trips import read_trips
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.storage.text import FileError, FilePath, parse_number, read_text

log = logging.getLogger(__name__)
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


def _read_links(file: TntpFile) -> tuple[Vector, Vector]:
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


def read_tntp(
    net_file: FilePath,
    trips_file: FilePath,
    *,
    toll_weight: float = 0,
    distance_weight: float = 0,
    nodes_file: FilePath | None = None,
    drop_stray_trips: bool = False,
) -> RoadNetwork:
    """Read a network in the TNTP format, and its trips.

    Args:
        net_file: The links.
        trips_file: The trips: TNTP, a list, a square table or OMX.
        toll_weight: The time that one unit of toll is worth.
        distance_weight: The time that one unit of length is worth.
        nodes_file: Coordinates for pictures, and nodes that routes may not pass.
        drop_stray_trips: Whether to leave out, with a warning, trips that name an unknown zone
            or have no route.

    Returns:
        The network, with its links in the file's order.
    """
    weights, net = Weights(toll_weight, distance_weight), split_tntp(net_file, read_text(net_file))
    ends, numbers = _read_links(net)
    capacity, length, free_flow_time, b, power, _, toll = numbers.T
    has_tolls = "critical" not in net.titles
    if weights.toll and not has_tolls:
        raise FileError(
            net_file, None, "column 9 holds critical speeds, not tolls; set toll_weight to 0"
        )
    nodes, first_through = np.unique(ends), net.number("FIRST THRU NODE")
    if first_through is None:
        log.warning("%s has no <FIRST THRU NODE>; routes may pass through every node", net_file)
    last_zone = net.number("NUMBER OF ZONES") or 0

    def declared_zone(label: str) -> int | None:
        """One without links is merely out of reach."""
        is_number = label.isdecimal() and len(label) < 19
        return int(label) if is_number and 1 <= int(label) <= last_zone else None

    places = Places.of_nodes(nodes, what="in the network", absent=declared_zone)
    trips = read_trips(trips_file, places, drop_stray_trips)
    trips["zones"] |= {zone: zone for zone in nodes[(nodes >= 1) & (nodes <= last_zone)].tolist()}
    coordinates, barred = read_nodes(nodes_file, nodes)
    roads = build_network(
        net_file,
        [line for line, _ in net.body],
        tail=ends[:, 0],
        head=ends[:, 1],
        free_flow_time=free_flow_time,
        capacity=capacity,
        b=b,
        power=power,
        fixed_cost=weights.fixed_cost(net_file, {"toll": toll * has_tolls, "length": length}),
        length=length,
        no_through=np.union1d(nodes[nodes < (first_through or 0)], np.array(barred, dtype=int)),
        coordinates=coordinates,
        **trips,
    )
    return without_stray_trips(trips_file, roads) if drop_stray_trips else roads
