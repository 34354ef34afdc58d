"""The elimination tree and the exact column counts of a factor, without computing that factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, unsigned
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.lookups import indexed, marked, stable_order
from sparsegnep.kernels.workers import is_game_large
from sparsegnep.linalg.ordering import as_sparsity, degrees, graph_of, ranks
from sparsegnep.problem.patterns import entry_rows


@dataclass(frozen=True, eq=False)
class Fill:
    """The shape of the Cholesky factor L, when a graph's vertices are eliminated in this `order`.

    The tree is in postorder, and the `parent` of a root is the number of columns.
    """

    order: Vector
    parent: Vector
    counts: Vector  # the entries in each column of L, with its diagonal

    @cached_property
    def entries(self) -> float:
        """The entries of L."""
        return float(self.counts.sum())

    @cached_property
    def flops(self) -> float:
        """The operations that compute L."""
        return float(np.square(self.counts, dtype=float).sum())

    @cached_property
    def leaf_flops(self) -> float:
        """Those of the tree's leaves, which as single columns gain nothing from BLAS."""
        is_leaf = np.bincount(self.parent, minlength=len(self.parent) + 1)[:-1] == 0
        return float(np.sum(self.counts[is_leaf].astype(float) ** 2))

    def flops_of(self, vertices: Vector) -> float:
        """Those of these vertices' columns."""
        return float(np.square(self.counts[np.isin(self.order, vertices)], dtype=float).sum())

    @property
    def root_flops(self) -> float:
        """Those of the full triangle with which L ends."""
        is_full = self.counts == np.arange(len(self.counts), 0, -1)
        return float(np.count_nonzero(is_full) ** 3 / 3)


def full_fill(size: int) -> Fill:
    """That of a dense matrix, in any order."""
    columns = np.arange(size, dtype=np.int32)
    return Fill(columns, columns + 1, size - columns.astype(np.int64))


def most_flops(graph: Sparse) -> float:
    """A quick bound for the minimum degree order, tight only for small blocks and near-forests.

    Vertices with up to two neighbours cost next to nothing. What they leave of a connected
    component has at most twice as many vertices as independent cycles.
    """
    _, component = csgraph.connected_components(graph.T, directed=False)
    vertices = np.bincount(component)
    cycles = np.bincount(component, np.diff(graph.indptr)) - vertices + 1
    return float(np.sum(np.minimum(vertices, 2 * cycles) ** 3) / 3)


def is_narrow(graph: Sparse, flops: float) -> bool:
    """Whether so many flops do for a band factor, which minimum degree undercuts."""
    # Half of a hub's neighbours share a level, and SciPy would sort them in quadratic time.
    if (0.5 * degrees(graph).max()) ** 3 / 3 > flops:
        return False
    order = csgraph.reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    place, first = ranks(order), np.arange(len(order), dtype=np.int32)
    ends = place[graph.indices], place[entry_rows(graph)]
    np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
    widths = np.cumsum(np.bincount(first, minlength=len(order)) - 1.0)
    return bool(widths @ widths < flops)


def count_fill(graph: Sparse, order: Vector) -> Fill:
    """The fill of an order, in time nearly proportional to the graph's edges."""
    size = len(order)
    parent = _elimination_tree(graph_of(graph, ranks(order)))
    postorder = _postorder(parent)
    parent = np.append(ranks(postorder), np.int32(size))[parent[postorder]]
    order = order[postorder]
    return Fill(order, parent, _column_counts(graph_of(graph, ranks(order)), parent))


def _elimination_tree(graph: Sparse) -> Vector:
    size = graph.shape[0]
    if not is_game_large():
        parent = np.array(as_sparsity(graph).etree(), dtype=np.int32)
        return np.where(parent < 0, np.int32(size), parent)
    parent, ancestor = np.full((2, size), size, dtype=np.int32)
    _link_subtrees(unsigned(graph.indptr), unsigned(graph.indices), parent, ancestor)
    return parent


@kernel
def _link_subtrees(starts: Vector, rows: Vector, parent: Vector, ancestor: Vector) -> None:
    """Liu's algorithm, with path compression."""
    for column in range(len(parent)):
        for entry in range(starts[column], starts[column + 1]):
            vertex = np.int32(rows[entry])
            while vertex < column:
                above = ancestor[vertex]
                ancestor[vertex] = column
                if above > column:
                    parent[vertex] = column
                vertex = above


def _postorder(parent: Vector) -> Vector:
    """The reverse of a depth-first search that takes later children first.

    SciPy's search is quadratic in a vertex's children, so it gets only the last child and the
    previous sibling of each.
    """
    size = len(parent)
    children = stable_order(parent)
    is_last = np.append(np.diff(parent[children]) != 0, True)
    links = np.full((size + 1, 2), size, dtype=np.int32)  # a link to the common root is no link
    links[parent[children[is_last]], 0] = children[is_last]
    links[children[1:], 1] = np.where(is_last[:-1], size, children[:-1])
    starts = np.arange(0, links.size + 1, 2, dtype=np.int32)
    tree = sparse.csr_array((np.ones(links.size), links.ravel(), starts), (size + 1, size + 1))
    return np.asarray(csgraph.depth_first_order(tree, size, return_predecessors=False)[:0:-1])


def _column_counts(graph: Sparse, parent: Vector) -> Vector:
    """Gilbert, Ng and Peyton's method: a row of L is the union of its entries' paths up the tree.

    Each entry adds 1 to all its ancestors, and 1 is taken off from where its path meets the next
    entry's, or passes the row's own vertex.
    """
    size, entries = len(parent), graph.indices
    filled = np.flatnonzero(np.diff(graph.indptr))
    following = np.roll(entries, -1)
    following[graph.indptr[filled + 1] - 1] = filled
    taken_off = np.append(_common_ancestors(parent, entries, following), parent)
    change = 1 + np.bincount(entries, minlength=size)
    return subtree_sums(parent, change - np.bincount(taken_off, minlength=size + 1)[:size])


@entrywise
def _binary_logarithm(gaps: Vector) -> Vector:
    return np.asarray(np.frexp(gaps)[1].astype(np.int8) - 1)


def _common_ancestors(parent: Vector, earlier: Vector, later: Vector) -> Vector:
    """In postorder, the lowest one of two vertices is the largest of `parent[earlier:later]`."""
    ancestors, scale = np.empty_like(earlier), _binary_logarithm(later - earlier)
    largest = parent  # of each run of `span` vertices
    for power in range(scale.max(initial=-1) + 1):
        span, pairs = 1 << power, marked(scale == power)
        runs = indexed(earlier, pairs), indexed(later, pairs) - span
        ancestors[pairs] = np.maximum(*(indexed(largest, starts) for starts in runs))
        largest = np.maximum(largest[:-span], largest[span:])
    return ancestors


def subtree_sums(parent: Vector, values: Vector) -> Vector:
    """The sum of the values over each vertex and its descendants, for a tree in postorder."""
    size = len(parent)
    first = np.arange(size + 1)  # child, and in the end descendant
    np.minimum.at(first, parent, np.arange(size))
    while not np.array_equal(deeper := first[first], first):
        first = deeper
    totals = np.append(0, np.cumsum(values))
    return np.asarray(totals[1:] - totals[first[:size]])
