"""Which of the entries that a member reads are moved by those that it adds to.

A table has a row of entries per member, or a single row that holds for all.
"""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.symbolic.scope import runs
from sparsegnep.problem.patterns import entry_rows


def matched(read: Vector, links: Sparse, added: Vector) -> tuple[Vector, Vector, Vector]:
    """The pairs of columns (i, j) for which some member has links[read[i], added[j]].

    Returns each pair's i, its j, and a table of those links, with 0 where a member has none.
    """
    if not (len(read) and len(added)):  # a rank may have no member
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((1, 0), dtype=int)
    read, added = (table[:1] if (table == table[0]).all() else table for table in (read, added))
    members, by_rows, by_columns = max(len(read), len(added)), links.tocsr(), links.T.tocsr()
    if _reach(read, by_rows) <= _reach(added, by_columns):
        member, i, j, link = _joined(read, by_rows, added, members)
    else:
        member, j, i, link = _joined(added, by_columns, read, members)
    pairs, pair = np.unique(i * added.shape[1] + j, return_inverse=True)
    table = np.zeros((members, len(pairs)), dtype=int)
    table[member, pair] = link
    return pairs // added.shape[1], pairs % added.shape[1], table


def _reach(table: Vector, links: Sparse) -> float:
    """The number of links from one member's entries, on average."""
    return float(np.diff(links.indptr)[table].sum() / len(table))


def _joined(near: Vector, links: Sparse, far: Vector, members: int) -> tuple[Vector, ...]:
    """Follow the links from `near`, and look up where they end in the same member's `far`."""
    linked = links[np.broadcast_to(near, (members, near.shape[1])).ravel()]
    member, column = np.divmod(entry_rows(linked).astype(np.int64), near.shape[1])
    stride = links.shape[1] if len(far) > 1 else 0
    keys, wanted = (np.arange(len(far))[:, None] * stride + far).ravel(), member * stride
    wanted += linked.indices
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    hit = np.repeat(np.arange(len(wanted)), last - first)
    found = order[runs(first, last - first)] % far.shape[1]
    return member[hit], column[hit], found, linked.data[hit]
