"""NumPy's indexing and searching, a chunk at a time on threads. Nothing is compiled for them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import CHUNK, LEAST_SHARE, over_chunks

PASSES = 2  # over a vector, which a lookup at scattered places takes at least


def _entry_by_entry(lookup: Callable[[Vector], Vector], given: Vector) -> Vector:
    if given.ndim != 1 or len(given) <= LEAST_SHARE * CHUNK:
        return lookup(given)
    found = np.empty(len(given), lookup(given[:0]).dtype)

    def fill(part: slice) -> None:
        found[part] = lookup(given[part])

    over_chunks(fill, len(given), PASSES)
    return found


def indexed(vector: Vector, index: Any) -> Vector:
    """`vector[index]`, for any index."""
    if isinstance(index, np.ndarray) and index.dtype != bool:
        return _entry_by_entry(vector.take, index)
    return np.asarray(vector[index])


def searched(ascending: Vector, wanted: Vector) -> Vector:
    """`np.searchsorted`."""
    return _entry_by_entry(ascending.searchsorted, wanted)
