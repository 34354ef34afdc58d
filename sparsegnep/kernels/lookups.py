"""NumPy's indexing, searching and sorting, on threads. Nothing is compiled for them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.entrywise import PASSES, by_chunks, entrywise
from sparsegnep.kernels.workers import CHUNK, is_long, over_chunks, thread_count

RADIX_BYTES = 2  # up to which NumPy sorts by digits, in linear time
KEY_BITS = np.iinfo(np.int64).max.bit_length()
LONG_RUN = 100  # ascending keys, from which merging runs is the fastest sort


def _is_shared_out(vector: Vector) -> bool:
    return is_long(vector) and thread_count() > 1


def indexed(vector: Vector, index: Any) -> Vector:
    """`vector[index]`, for any index."""
    if not isinstance(index, np.ndarray):
        return np.asarray(vector[index])
    if index.dtype == bool:
        if _is_shared_out(index) and index.shape == vector.shape:
            return _where_marked(index, lambda part: vector[part][index[part]])
        return np.asarray(vector[index])
    if not is_long(index):
        return vector.take(index)
    table = np.ascontiguousarray(vector)  # or each chunk would copy it
    return np.asarray(by_chunks(table.take, index))


def marked(marks: Vector) -> Vector:
    """`np.flatnonzero`."""
    if not _is_shared_out(marks):
        return np.flatnonzero(marks)
    return _where_marked(marks, lambda part: np.flatnonzero(marks[part]) + part.start)


def _where_marked(marks: Vector, select: Callable[[slice], Vector]) -> Vector:
    """What `select` gives on each chunk, which is one entry for each mark."""
    counts = [np.count_nonzero(marks[at : at + CHUNK]) for at in range(0, len(marks), CHUNK)]
    starts = np.append(0, np.cumsum(counts))
    found = np.empty(starts[-1], select(slice(0, 0)).dtype)

    def fill(part: slice) -> None:
        chunk = part.start // CHUNK
        found[starts[chunk] : starts[chunk + 1]] = select(part)

    over_chunks(fill, len(marks), PASSES)
    return found


def searched(ascending: Vector, wanted: Vector) -> Vector:
    """`np.searchsorted`."""
    return np.asarray(by_chunks(ascending.searchsorted, wanted))


@entrywise
def keys_of(rows: Vector, columns: Vector, width: int) -> Vector:
    """Numbers that sort like these pairs. All columns are below `width`."""
    return np.asarray(rows.astype(np.int64) * width + columns)


def stable_order(keys: Vector) -> Vector:
    """`np.argsort` of integers that are not negative, which keeps equal ones in their order.

    NumPy merges runs, which is slow for scattered keys. It sorts plain numbers far faster, so
    keys that leave room for their places in one number are sorted with those.
    """
    count, bits = len(keys), len(keys).bit_length()
    if count <= CHUNK or keys.itemsize <= RADIX_BYTES or int(keys.max()) >> (KEY_BITS - bits):
        return np.argsort(keys, kind="stable")
    if np.count_nonzero(keys[1:] < keys[:-1]) < count // LONG_RUN:
        return np.argsort(keys, kind="stable")
    packed = keys_of(keys, np.arange(count), 1 << bits)
    packed.sort()
    packed &= (1 << bits) - 1
    return packed
