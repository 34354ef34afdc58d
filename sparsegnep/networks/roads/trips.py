"""The trips of a routing game: those of each fleet, and the names of their rows."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import as_number, as_vector
from sparsegnep.networks.labels import as_labels
from sparsegnep.networks.roads.network import RoadNetwork, node_indices

SHARE_ROUNDING = 1e-9  # shares that add up to 1 within this leave no other traffic


def trip_matrix(roads: RoadNetwork, trips: Sequence[Any], name: str) -> Sparse:
    """Nodes x nodes, from (origin, destination, demand), without the trips within a zone."""
    origin, destination, demand = trips
    start = node_indices(roads, as_labels(origin, name), f"{name} origin")
    end = node_indices(roads, as_labels(destination, name), f"{name} destination")
    amount = as_vector(demand, len(start), f"{name} demand")
    if len(end) != len(start) or (amount < 0).any():
        raise ValueError(f"{name} needs a destination and a demand of at least 0 for each origin")
    real = (amount > 0) & (start != end)
    if not real.any():
        raise ValueError(f"{name} has no trip between two different nodes")
    return sparse.csr_array((amount[real], (start[real], end[real])), shape=(len(roads.nodes),) * 2)


def trips_within_zones(roads: RoadNetwork, trips: Sequence[Any]) -> Vector:
    """Per node, from (origin, destination, demand) that have been checked. They use no link."""
    start, end = (node_indices(roads, as_labels(ends, "trips"), "trips") for ends in trips[:2])
    amount = as_vector(trips[2], len(start), "trips")
    return np.bincount(start, amount * (start == end), len(roads.nodes))


def trips_by_fleet(roads: RoadNetwork, fleets: Any) -> list[Sparse]:
    """Each fleet's trips, then those of the remaining traffic."""
    everyone = trip_matrix(roads, (roads.origin, roads.destination, roads.demand), "roads")
    if isinstance(fleets, str) or not isinstance(fleets, Sequence | np.ndarray):
        raise ValueError("fleets must be a list of shares or of (origin, destination, demand)")
    parts, left = [], 1.0
    for index, fleet in enumerate(fleets):
        name = f"fleets[{index}]"
        if isinstance(fleet, Real):
            parts.append(as_number(fleet, name) * everyone)
            left -= float(fleet)
        elif isinstance(fleet, tuple | list) and len(fleet) == 3:
            parts.append(trip_matrix(roads, fleet, name))
        else:
            raise ValueError(f"{name} must be a share, or (origin, destination, demand)")
    if left < -SHARE_ROUNDING:
        raise ValueError(f"the shares in fleets add up to {1 - left:g}, which is more than 1")
    return [
        *parts,
        left * everyone if left > SHARE_ROUNDING else sparse.csr_array(everyone.shape),
    ]


class TripNames(Sequence[str]):
    """Names of the conservation rows. Each commodity has a `prefix`, which names its class."""

    def __init__(
        self,
        prefix: Vector,
        origin: Vector,
        nodes: Vector,
        counts: Vector,
        node: Vector,
        arrivals: Vector,
    ) -> None:
        self._prefix, self._origin, self._nodes = prefix, origin, nodes
        self._ends, self._node, self._arrivals = np.cumsum(counts), node, arrivals

    def __len__(self) -> int:
        return len(self._node)

    def __getitem__(self, row: Any) -> Any:
        node = self._nodes[self._node[row]]
        commodity = np.searchsorted(self._ends, row % len(self), side="right")
        prefix, origin = self._prefix[commodity], self._origin[commodity]
        if self._arrivals[row]:
            return f"the {prefix}trip from {origin} to {node}"
        return f"the balance at node {node} of the {prefix}flow from {origin}"
