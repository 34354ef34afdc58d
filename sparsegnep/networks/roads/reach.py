"""Which links and nodes lie on some route from an origin to one of its destinations."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import entry_rows

BATCH_LINKS = 1_000_000  # copies of links searched at once


def usable_links(
    tail: Vector, head: Vector, through: Vector, origins: Vector, trips: Sparse
) -> tuple[Vector, Vector]:
    """Marks, per origin, those links, and the other nodes that lead to one of its destinations.

    A destination counts even if it is out of reach, so that the solver can report it by name.
    """
    region = _regions(tail, head, through, origins)
    count = int(region.max()) + 1
    pairs, pair = np.unique(
        region[tail].astype(np.int64) * count + region[head], return_inverse=True
    )
    start, end, passable = pairs // count, pairs % count, np.zeros(count, dtype=bool)
    passable[region] = through
    usable = np.empty((len(origins), len(tail)), dtype=bool)
    useful = np.empty((len(origins), len(through)), dtype=bool)
    batch = max(1, BATCH_LINKS // len(pairs))
    for some in (slice(first, first + batch) for first in range(0, len(origins), batch)):
        origin, demand = region[origins[some], None], trips[some]
        at_origin = np.arange(count) == origin
        wanted = np.zeros(at_origin.shape, dtype=bool)
        wanted[entry_rows(demand), region[demand.indices]] = True
        is_open = (passable[start] | (start == origin)) & (end != origin)
        is_open &= _reached(start, end, is_open, at_origin)[:, start]
        leads = _reached(end, start, is_open, wanted)
        usable[some] = (is_open & leads[:, end]).take(pair, axis=1)
        useful[some] = (leads & ~at_origin).take(region, axis=1)
    usable[:, head == tail] = False
    return usable, useful


def on_cycles(tail: Vector, head: Vector, through: Vector, marked: Vector) -> Vector:
    """Those of the marked links round which traffic can circle without using another."""
    marked = marked & through[tail] & through[head]
    links = np.ones(marked.sum()), (tail[marked], head[marked])
    graph = sparse.csr_array(links, (len(through),) * 2)
    component = csgraph.connected_components(graph, connection="strong")[1]
    return np.asarray(marked & (component[tail] == component[head]))


def _regions(tail: Vector, head: Vector, through: Vector, origins: Vector) -> Vector:
    """Labels nodes that all traffic can cross between, so that one search does for them all."""
    free = through.copy()
    free[origins] = False
    inner = free[tail] & free[head]
    graph = sparse.csr_array((np.ones(inner.sum()), (tail[inner], head[inner])), (len(free),) * 2)
    return np.asarray(csgraph.connected_components(graph, connection="strong")[1])


def _reached(tail: Vector, head: Vector, open_links: Vector, starts: Vector) -> Vector:
    """Per origin and node: whether open links lead there from one of `starts`."""
    (count, nodes), order = starts.shape, np.argsort(tail, kind="stable")
    origin, link = np.nonzero(open_links[:, order])
    tails, heads = (origin * nodes + end[order][link] for end in (tail, head))
    size = count * nodes  # one more node leads to all starts
    heads = np.append(heads, np.flatnonzero(starts)).astype(np.int32)
    indptr = np.r_[0, np.cumsum(np.bincount(tails, minlength=size)), len(heads)].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(heads)), heads, indptr), (size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=bool)
    reached[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size].reshape(count, nodes)
