"""The parts of a derivative that belong to one player, found without dense products."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.lookups import indexed, keys_of, searched
from sparsegnep.problem.patterns import entry_rows, keep_entries

SHARED = -1


def own_entries(matrix: Sparse, row_owner: Vector, player: Vector) -> Sparse:
    """Keep, in each row, the columns of its owner; shared rows keep everything."""
    owner = np.repeat(row_owner, np.diff(matrix.indptr))
    return keep_entries(matrix, (owner == SHARED) | (owner == player[matrix.indices]))


def split_by_player(matrix: Sparse, player: Vector) -> tuple[Sparse, Vector, Vector]:
    """One row per (row, player) pair that has entries; also each pair's row and player."""
    rows, players = entry_rows(matrix), player[matrix.indices]
    # Sorted indices and contiguous players make each pair one run of entries.
    new_pair = np.ones(matrix.nnz, dtype=bool)
    new_pair[1:] = (rows[1:] != rows[:-1]) | (players[1:] != players[:-1])
    first = np.flatnonzero(new_pair)
    indptr = np.append(first, matrix.nnz).astype(matrix.indices.dtype)
    parts = sparse.csr_array(
        (matrix.data, matrix.indices, indptr), shape=(len(first), matrix.shape[1])
    )
    return parts, rows[first], players[first]


def own_chain(
    outer: Sparse, inner: Sparse, row_owner: Vector, player: Vector
) -> tuple[Sparse, Sparse]:
    """Two factors whose product is `outer @ inner` restricted to each row's owner.

    The full product has players x players entries per aggregate, so each player gets
    its own copy of the aggregate instead. Shared rows come out empty.
    """
    parts, part_row, part_player = split_by_player(inner, player)
    stride = int(player[-1]) + 2
    keys = np.append(keys_of(part_row, part_player, stride), np.iinfo(np.int64).max)
    wanted = keys_of(outer.indices, np.repeat(row_owner, np.diff(outer.indptr)), stride)
    position = searched(keys, wanted)
    found = indexed(keys, position) == wanted
    kept = keep_entries(outer, found)
    left = sparse.csr_array(
        (kept.data, position[found], kept.indptr), shape=(outer.shape[0], parts.shape[0])
    )
    return left, parts


def own_gradients(
    by_x: Sparse, by_y: Sparse, aggregate: Sparse, row_owner: Vector, player: Vector
) -> Sparse:
    """The transpose of the paper's E: each row's gradient in its holders' variables."""
    direct = own_entries(by_x, row_owner, player)
    if not by_y.nnz:
        return direct
    shared = keep_entries(by_y, np.repeat(row_owner, np.diff(by_y.indptr)) == SHARED)
    total = (direct + shared @ aggregate).tocsr()
    if shared.nnz < by_y.nnz:
        left, right = own_chain(by_y, aggregate, row_owner, player)
        total = (total + left @ right).tocsr()
    total.sort_indices()
    return total
