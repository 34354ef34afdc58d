"""Linear rows of which most balance flows, stored as the two ends of each variable."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector


@dataclass(frozen=True, eq=False)
class NetworkRows:
    """Balance b is the problem's row `first + b`: inflow minus outflow equals `demand[b]`.

    The `others` are G x <= bound, and then = bound. A game `needs_working_sets`, however small it
    is, if Newton steps on all its arcs are apt to stall.
    """

    tail: Vector  # per variable, the balance that it leaves; -1 for none
    head: Vector
    demand: Vector
    first: int
    others: Vector
    G: Sparse
    bound: Vector
    needs_working_sets: bool = False


def incidence(tail_row: Vector, head_row: Vector, size: int) -> Sparse:
    """Inflow minus outflow for `size` rows, in CSC. An end of -1 has no row."""
    rows = np.column_stack([head_row, tail_row]).ravel()
    stored = rows >= 0
    indptr = np.zeros(len(head_row) + 1, dtype=np.int32)
    np.cumsum(stored[::2].view(np.int8) + stored[1::2], dtype=np.int32, out=indptr[1:])
    values = np.tile([1.0, -1.0], len(head_row))[stored]
    return sparse.csc_array((values, rows[stored], indptr), (size, len(head_row)))
