"""The labels that users give to nodes and firms, and that results give to links."""

from typing import Any

import numpy as np

from sparsegnep.annotations import Vector

AT_LIMIT = 1e-5  # a link this near its limit is called full: an iterate never quite gets there


def _is_whole(item: Any) -> bool:
    return (
        isinstance(item, int | float | np.number)
        and abs(float(item)) < 2**63
        and not float(item) % 1
    )


def as_labels(value: Any, name: str) -> Vector:
    """Node labels as integers if they all are, else as strings."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuU" and value.ndim == 1:
        return value.copy()
    try:
        items = list(value)
    except TypeError:
        raise ValueError(f"{name} must be a sequence of node labels") from None
    if all(_is_whole(item) for item in items):
        return np.array(items, dtype=np.int64)
    return np.array([str(item) for item in items])
