"""The layout of a supernodal factor: runs of columns that share their rows, as dense panels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel
from sparsegnep.kernels.lookups import indexed
from sparsegnep.kernels.native import at
from sparsegnep.linalg.ordering import ranks
from sparsegnep.linalg.symbolic import Fill, subtree_sums
from sparsegnep.linalg.work import FLOPS_PER_ENTRY
from sparsegnep.problem.patterns import entry_rows

WIDEST = 128  # columns of a panel, at which BLAS has reached its speed
PADDING = 8, 0.08  # the zeros worth storing to save a panel: so many, and this share of its entries
SLICE = 2e6  # the work of one call of the kernel: enough to hide Python, and milliseconds long
# A panel with more work than so many slices, and than this share of all, would leave threads idle.
HUB_SLICES, HUB_SHARE = 3, 0.03


class Panels(NamedTuple):
    """Panel s has the columns from `columns[s]`, and is stored by columns from `offsets[s]`.

    Its rows, from `row_starts[s]`, begin with its own columns. Each array ends with the total.
    """

    columns: Vector
    offsets: Vector
    row_starts: Vector
    rows: Vector


class Sources(NamedTuple):
    """What adds up to each panel: entries of the matrix, and updates from earlier panels."""

    places: Vector  # where each stored entry of the matrix lies in the factor
    update_starts: Vector
    updates: Vector  # the earlier panel, its first row among this one's columns, and how many are


class Schedule(NamedTuple):
    """Lists of panels in an order in which none needs a later one."""

    slices: list[Vector]
    slice_of: Vector  # each panel's
    done: Vector  # the share of all work after each slice
    hubs: list[int]  # the slices with a panel that many others update, such as that of dense rows


def panel_shapes(fill: Fill, is_outer: Vector) -> Panels:
    """Relaxed supernodes, without their rows. Their size is known before those take any memory.

    Columns that are marked `is_outer` share no panel with others.
    """
    size = len(fill.order)
    first, entries = np.empty((2, size + 1), dtype=np.int64)
    count = _amalgamate(fill.parent, fill.counts, is_outer, first, entries)
    columns = np.append(first[:count], size)
    width = np.diff(columns)
    height = fill.counts[columns[1:] - 1] - 1 + width
    offsets, row_starts = (np.append(0, np.cumsum(sizes)) for sizes in (width * height, height))
    return Panels(columns, offsets, row_starts, np.empty(0, dtype=np.int32))


@kernel
def _amalgamate(
    parent: Vector, counts: Vector, is_outer: Vector, first: Vector, entries: Vector
) -> int:
    """Each column takes in the panels before it, while they are its children and add few zeros."""
    count = 0
    for column in range(len(parent)):
        start, nonzeros = column, counts[column]
        while count and parent[start - 1] <= column and is_outer[start - 1] == is_outer[column]:
            width = column + 1 - first[count - 1]
            stored = width * (counts[column] - 1) + width * (width + 1) // 2
            zeros = stored - nonzeros - entries[count - 1]
            if width > WIDEST or zeros > PADDING[0] + PADDING[1] * stored:
                break
            count -= 1
            start = first[count]
            nonzeros += entries[count]
        first[count] = start
        entries[count] = nonzeros
        count += 1
    return count


def laid_out(matrix: Sparse, fill: Fill, shapes: Panels, symmetric: bool) -> tuple[Panels, Sources]:
    """The panels with their rows, and the sources, for a CSC pattern.

    Unless the matrix is `symmetric`, what lies above the diagonal goes to a second set of panels.
    """
    rank, count = ranks(fill.order), len(shapes.columns) - 1
    row, column = indexed(rank, matrix.indices), indexed(rank, entry_rows(matrix))
    earlier, later = np.minimum(row, column), np.maximum(row, column)
    owner = _owners(shapes)
    panels = shapes._replace(rows=np.empty(shapes.row_starts[-1], dtype=np.int32))
    places = np.zeros(matrix.nnz, dtype=np.int64)
    if not symmetric:
        places[row < column] = shapes.offsets[-1]
    updates = np.empty((len(panels.rows) - len(rank), 3), dtype=np.int32)
    update_starts, lengths, latest = np.zeros((3, count + 1), dtype=np.int64)
    by_row, tree = _grouped(later, len(rank)), panel_tree(fill, shapes)
    _fill_rows(
        panels, *by_row, earlier, owner, tree, lengths, latest, places, update_starts, updates
    )
    updates = updates[: update_starts[-1]].copy()
    return panels, Sources(places, update_starts, updates)


def _owners(panels: Panels) -> Vector:
    """Each column's panel, and then the number of panels."""
    count = len(panels.columns) - 1
    return np.append(np.arange(count).repeat(np.diff(panels.columns)), count)


def panel_tree(fill: Fill, panels: Panels) -> Vector:
    """Each panel's parent."""
    return np.asarray(_owners(panels)[fill.parent[panels.columns[1:] - 1]])


def _grouped(labels: Vector, count: int) -> tuple[Vector, Vector]:
    """A counting sort: where each label's run starts, and the indices in that order."""
    parts = np.empty(len(labels), dtype=bool), labels, np.arange(len(labels) + 1)
    runs = sparse.csr_array(parts, (len(labels), count)).tocsc()
    return runs.indptr.astype(np.int64, copy=False), runs.indices.astype(np.int64, copy=False)


@kernel
def _fill_rows(
    panels: Panels,
    starts: Vector,
    entries: Vector,
    column_of: Vector,
    owner: Vector,
    parent: Vector,
    lengths: Vector,
    latest: Vector,
    places: Vector,
    update_starts: Vector,
    updates: Vector,
) -> None:
    """Append each row to the panels on the way from its entries to its diagonal."""
    columns, offsets, row_starts, rows = panels
    found = 0
    for target in range(len(parent)):
        for row in range(columns[target], columns[target + 1]):
            rows[row_starts[target] + lengths[target]] = row
            lengths[target] += 1
            for place in range(starts[row], starts[row + 1]):
                column = column_of[entries[place]]
                panel = holder = owner[column]
                while rows[row_starts[panel] + lengths[panel] - 1] != row:
                    if rows[row_starts[panel] + lengths[panel] - 1] < columns[target]:
                        latest[panel] = found
                        update = at(updates, 3 * found)
                        update[0], update[1], update[2] = panel, lengths[panel], 0
                        found += 1
                    at(updates, 3 * latest[panel])[2] += 1
                    rows[row_starts[panel] + lengths[panel]] = row
                    lengths[panel] += 1
                    panel = parent[panel]
                height = row_starts[holder + 1] - row_starts[holder]
                start = offsets[holder] + (column - columns[holder]) * height
                places[entries[place]] += start + lengths[holder] - 1
        update_starts[target + 1] = found


def without_updates_from(sources: Sources, marks: Vector) -> Sources:
    """The sources of a factor in which the marked panels are not eliminated."""
    is_kept = ~marks[sources.updates[:, 0]]
    starts = np.append(0, np.cumsum(is_kept))[sources.update_starts]
    return Sources(sources.places, starts, sources.updates[is_kept])


def schedule(fill: Fill, panels: Panels, sources: Sources) -> Schedule:
    """Subtrees whose work has the same order of magnitude take turns, a slice at a time.

    It also sorts the updates of each panel, so that it can begin before its last sources are done.
    """
    parent, work = panel_tree(fill, panels), _panel_work(panels, sources) / SLICE
    level = np.maximum(np.frexp(subtree_sums(parent, work))[1], 0)
    order = np.argsort(level, kind="stable")
    is_root = (np.append(level, -1)[parent] != level)[order]
    subtree = np.cumsum(is_root) - is_root
    before = np.cumsum(work[order]) - work[order]
    turn = np.floor(before - before[np.append(True, is_root[:-1])][subtree])
    wave = level[order] * (turn.max() + 1) + turn
    by_wave = np.argsort(wave, kind="stable")
    order, subtree, wave = order[by_wave], subtree[by_wave], wave[by_wave]
    done = np.append(0, np.cumsum(work[order]))
    # Small subtrees share a slice.
    cuts = np.flatnonzero((np.diff(subtree, prepend=-1) != 0) | (np.diff(wave, prepend=-1) != 0))
    is_new_wave = np.diff(wave[cuts], prepend=-1) != 0
    cuts = cuts[is_new_wave | (np.diff(np.floor(done[cuts]), prepend=-1) != 0)]
    ends, slice_of = np.append(cuts[1:], len(order)), np.empty(len(order), dtype=np.int32)
    slice_of[order] = np.arange(len(cuts)).repeat(ends - cuts)
    target = np.arange(len(order)).repeat(np.diff(sources.update_starts))
    waiting = np.flatnonzero(level[target] > 0)
    keys = target[waiting] * len(cuts) + slice_of[sources.updates[waiting, 0]]
    sources.updates[waiting] = sources.updates[waiting[np.argsort(keys, kind="stable")]]
    is_hub = done[ends] - done[cuts] > max(HUB_SLICES, HUB_SHARE * done[-1])
    hubs = np.flatnonzero(is_hub).tolist()
    return Schedule(np.split(order, cuts[1:]), slice_of, done[ends] / done[-1], hubs)


def _panel_work(panels: Panels, sources: Sources) -> Vector:
    width, height = np.diff(panels.columns), np.diff(panels.row_starts)
    source, first_row, count = sources.updates.T
    scattered = (height[source] - first_row) * count
    of_updates = np.append(0, np.cumsum(scattered * (1 + 2 * width[source] / FLOPS_PER_ENTRY)))
    of_pivots = height * width * (1 + width / FLOPS_PER_ENTRY)
    return np.asarray(np.diff(of_updates[sources.update_starts]) + of_pivots)
