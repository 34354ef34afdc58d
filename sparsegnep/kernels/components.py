"""Connected components of a large game, by union and find. SciPy would first transpose."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, uniform


def joined_columns(rows: Sparse, links: Sparse = None) -> Vector:
    """Labels the columns that share a row of a CSR array, or that a square one `links`.

    Labels count up in the order of their first columns.
    """
    parent = np.arange(rows.shape[1], dtype=np.int32)
    _join(uniform(rows.indptr), uniform(rows.indices), False, parent)
    if links is not None:
        _join(uniform(links.indptr), uniform(links.indices), True, parent)
    _number(parent)
    return parent


@kernel
def _root(parent: Vector, vertex: int) -> int:
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


@kernel
def _join(starts: Vector, columns: Vector, has_own_column: bool, parent: Vector) -> None:
    """A root is always the first column of its set."""
    for row in range(len(starts) - 1):
        if starts[row] == starts[row + 1]:
            continue
        first = _root(parent, row if has_own_column else columns[starts[row]])
        for entry in range(starts[row], starts[row + 1]):
            other = _root(parent, columns[entry])
            parent[max(first, other)] = min(first, other)
            first = min(first, other)


@kernel
def _number(parent: Vector) -> None:
    count = 0
    for column in range(len(parent)):
        is_root = parent[column] == column
        parent[column] = count if is_root else parent[parent[column]]
        count += is_root
