"""Dealing a routing game's players to ranks."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.roads.reach import usable_links

BATCH_LINKS = 20_000_000  # copies of links that are marked at once, at a byte each


def commodity_sizes(
    tail: Vector, head: Vector, through: Vector, origins: Vector, trips: Sparse
) -> Vector:
    """Each one's number of variables, without building them."""
    batch, sizes = max(BATCH_LINKS // len(tail), 1), []
    for some in (slice(first, first + batch) for first in range(0, len(origins), batch)):
        usable, _ = usable_links(tail, head, through, origins[some], trips[some])
        sizes.append(np.maximum(np.count_nonzero(usable, axis=1), 1))
    return np.concatenate(sizes)


def own_players(sizes: Vector, rank: int, ranks: int) -> slice:
    """Consecutive ones, about as large as each other rank's. Only surplus ranks get none."""
    ends, first = np.append(0, np.cumsum(sizes)), 0
    for current in range(rank + 1):
        aim = ends[first] + (ends[-1] - ends[first]) / (ranks - current)
        most = max(len(sizes) - (ranks - current - 1), first + 1)
        stop = min(max(int(np.argmin(np.abs(ends - aim))), first + 1), most, len(sizes))
        own, first = slice(first, stop), stop
    return own


def digest(data: Iterable[Any]) -> str:
    """Of arrays, sparse or not."""
    hashed = hashlib.sha256()
    for item in data:
        for part in (item.indptr, item.indices, item.data) if sparse.issparse(item) else [item]:
            values = np.asarray(part, dtype="<f8")
            hashed.update(len(values).to_bytes(8) + values.tobytes())
    return hashed.hexdigest()
