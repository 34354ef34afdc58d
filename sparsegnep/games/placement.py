"""Deciding which ranks hold each shared row and aggregate.

One that only a single rank's players touch stays on that rank. The others are the *interface*,
of which every rank has a copy. What nobody touches goes to the first rank.
"""

from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.holdings import Holding
from sparsegnep.problem.patterns import transposed, with_values
from sparsegnep.ranks.across import Across


class Footprint(NamedTuple):
    """What one rank's players touch, at any point. It also lists aggregates that no solver sees."""

    adds_to: Vector  # marks the aggregates in which they have a term
    reads: Vector  # and those that their costs read
    nesting: Sparse  # which aggregates each aggregate reads
    in_rows: Vector  # marks the rows in which they have a variable
    rows_by_y: Sparse  # which aggregates each row reads
    shown: Vector  # the aggregates that the solver sees
    has_price: Vector  # marks the prices that this rank sets


def _reached(pattern: Sparse, marks: Vector) -> Vector:
    """Marks the rows with an entry in a marked column."""
    return np.asarray(with_values(pattern, np.ones(pattern.nnz, dtype=bool)) @ marks)


def _closure(pattern: Sparse, marks: Vector) -> Vector:
    """The marks, and all that they reach by any number of steps."""
    while pattern.nnz and (more := _reached(pattern, marks) & ~marks).any():
        marks = marks | more
    return marks


def place(footprint: Footprint, is_shared: Vector, across: Across) -> tuple[Holding, Holding]:
    """The holdings of the rows, and of all aggregates. `is_shared` marks rows."""
    moved = _closure(footprint.nesting, footprint.adds_to)
    is_touched = footprint.in_rows | _reached(footprint.rows_by_y, moved)
    holders = np.ones(len(is_shared))
    holders[is_shared] = across.total(is_touched[is_shared])
    is_held = ~is_shared | is_touched | (holders > 1) | ((holders == 0) & (across.rank == 0))
    rows = Holding(is_held, holders > 1, is_shared, across)

    needed = moved | footprint.reads | _reached(transposed(footprint.rows_by_y), is_held)
    while True:  # a rank that gets an aggregate also needs those that it reads
        needed = _closure(transposed(footprint.nesting), needed)
        holders = across.total(needed)
        given = (holders > 1) | ((holders == 0) & (across.rank == 0))
        if not across.any(given & ~needed):
            return rows, Holding(needed, holders > 1, np.ones(len(needed), dtype=bool), across)
        needed = needed | given
