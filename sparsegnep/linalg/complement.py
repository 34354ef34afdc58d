"""The Schur complement that a supernodal factor leaves in the panels of its outer unknowns."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.linalg.ordering import ranks
from sparsegnep.linalg.supernodes import Panels, panel_tree
from sparsegnep.linalg.symbolic import Fill
from sparsegnep.problem.patterns import with_values


def complement_places(
    pattern: Sparse, fill: Fill, panels: Panels, is_outer: Vector, second_side: int
) -> Sparse:
    """Where the factor of a CSC `pattern` stores the complement in the marked panels, in CSC.

    The unknowns keep their order in the matrix. Without a `second_side`, it is the upper triangle.
    """
    panel = np.flatnonzero(is_outer).repeat(np.diff(panels.columns)[is_outer])
    columns = np.flatnonzero(is_outer.repeat(np.diff(panels.columns)))
    within, height = columns - panels.columns[panel], np.diff(panels.row_starts)[panel]
    column = np.arange(len(columns)).repeat(height - within)
    below = np.arange(len(column)) - (np.cumsum(height - within) - height)[column]
    number, by_unknown = np.zeros(len(fill.order), dtype=np.int32), np.argsort(fill.order[columns])
    number[columns] = ranks(by_unknown)
    i, j = number[panels.rows[panels.row_starts[panel][column] + below]], number[columns][column]
    places = (panels.offsets[panel] + within * height)[column] + below
    if second_side:
        places = np.append(places, second_side + places[i != j])
        i, j = np.append(i, j[i != j]), np.append(j, i[i != j])
    else:
        i, j = np.minimum(i, j), np.maximum(i, j)
    # The panels also have room for fill among the outer unknowns, which does not come about.
    kept = _entries(pattern, fill, panels, is_outer, columns[by_unknown])[i, j]
    by_rows = sparse.coo_array((places[kept], (i[kept], j[kept])), 2 * columns.shape)
    by_rows.has_canonical_format = True  # converting twice sorts faster than SciPy's own sort
    return by_rows.tocsr().tocsc()


def _entries(
    pattern: Sparse, fill: Fill, panels: Panels, is_outer: Vector, columns: Vector
) -> Sparse:
    """Marks the pattern's among these columns of the factor, and all that an inner subtree joins.

    Values would not tell. Some cancel in one step only, and a resumed run would order differently.
    """
    unknowns = fill.order[columns]
    given = with_values(pattern, np.ones(pattern.nnz, dtype=bool))[:, unknowns][unknowns]
    is_root = ~is_outer & np.append(is_outer, False)[panel_tree(fill, panels)]
    marks = np.ones(len(panels.rows), dtype=bool), panels.rows, panels.row_starts
    borders = sparse.csr_array(marks, (len(is_outer), len(fill.order)))[is_root][:, columns]
    return (given + borders.T @ borders).tocsr()  # which sorts them, for quick look-ups
