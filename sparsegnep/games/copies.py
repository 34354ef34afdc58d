"""Finding constraints that several players hold as identical copies."""

import numpy as np

from sparsegnep.annotations import Vector


def first_copies(signature: Vector, owner: Vector) -> Vector:
    """For each row, the first row that it is a copy of (itself, if there is none).

    Rows are copies when their `signature` rows agree to rounding and their owners differ.
    A player's second copy is matched with the other players' second copies.
    """
    mantissa, exponent = np.frexp(signature)
    keys = np.hstack([np.round(mantissa * 2.0**42), exponent]) + 0.0  # + 0.0 unifies -0.0
    keys[~np.isfinite(signature).all(axis=1), 0] = np.nan  # equal to nothing
    group = _first_equal(keys)
    by_owner = _first_equal(np.column_stack([group, owner]))
    order = np.argsort(by_owner, kind="stable")
    repeat = np.empty(len(order), dtype=int)
    repeat[order] = np.arange(len(order)) - np.searchsorted(by_owner[order], by_owner[order])
    return _first_equal(np.column_stack([group, repeat]))


def _first_equal(keys: Vector) -> Vector:
    order = np.lexsort(keys.T)
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    first = np.empty(len(order), dtype=int)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first
