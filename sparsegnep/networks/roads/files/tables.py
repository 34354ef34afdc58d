"""Networks as plain tables, in which each row is one link with its whole capacity."""

from contextlib import suppress

import numpy as np

from sparsegnep.networks.roads.files.gmns import is_gmns_header, read_gmns_file
from sparsegnep.networks.roads.files.gmns_links import Conventions
from sparsegnep.networks.roads.files.links import ENDS, Weights, as_ids, build_network
from sparsegnep.networks.roads.files.nodes import read_nodes
from sparsegnep.networks.roads.files.stray_trips import without_stray_trips
from sparsegnep.networks.roads.files.trip_list import Places
from sparsegnep.networks.roads.files.trips import read_trips
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.storage.tables import read_table
from sparsegnep.storage.text import FileError, FilePath, read_text

COLUMNS = ENDS | {
    "free_flow_time": ("t0", "fftt", "time"),
    "capacity": (),
    "b": ("alpha",),
    "power": ("beta",),
    "length": ("distance",),
    "toll": (),
}
_HINT = "; a plain table has no lanes, directions or types. For GMNS, pass the folder"


def read_road_tables(
    net_file: FilePath,
    trips_file: FilePath,
    *,
    toll_weight: float = 0,
    distance_weight: float = 0,
    nodes_file: FilePath | None = None,
    drop_stray_trips: bool = False,
) -> RoadNetwork:
    """Read a network from a CSV table, and its trips.

    Args:
        net_file: The links, with the columns from, to, free_flow_time and capacity, and perhaps
            b, power, length and toll. A file with GMNS's titles is read as `read_gmns` does.
        trips_file: The trips: TNTP, a list, a square table or OMX.
        toll_weight: The time that one unit of toll is worth.
        distance_weight: The time that one unit of length is worth.
        nodes_file: Coordinates for pictures, and nodes that routes may not pass.
        drop_stray_trips: Whether to leave out, with a warning, trips that name an unknown zone
            or have no route.

    Returns:
        The network, with its links in the file's order.
    """
    weights, text = Weights(toll_weight, distance_weight), read_text(net_file, has_names=True)
    if is_gmns_header(text):
        reading = Conventions(weights, drops_strays=drop_stray_trips)
        return read_gmns_file(net_file, trips_file, nodes_file, reading, text)
    required = ["from", "to", "free_flow_time", "capacity"]
    links = read_table(net_file, COLUMNS, required + weights.columns, text=text)
    links.warn_of_ignored(hint=_HINT)
    tail, head = as_ids(links.distinct_labels("from", "to")).reshape(2, -1)
    numbers = links.numbers(*required[2:], "b", "power", *weights.columns)
    for name in ("length", "toll"):
        with suppress(FileError):  # without a weight, they need not be numbers
            numbers = links.numbers(name) | numbers
    fixed_cost = weights.fixed_cost(net_file, numbers)
    numbers.pop("toll", None)
    nodes = np.union1d(tail, head)
    places, (coordinates, barred) = Places.of_nodes(nodes), read_nodes(nodes_file, nodes)
    roads = build_network(
        net_file,
        links.lines,
        tail=tail,
        head=head,
        fixed_cost=fixed_cost,
        no_through=barred,
        coordinates=coordinates,
        **read_trips(trips_file, places, drop_stray_trips),
        **numbers,
    )
    return without_stray_trips(trips_file, roads) if drop_stray_trips else roads
