"""Fill-reducing orderings. Each takes a graph as the strict upper triangle of its CSC pattern."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.lookups import indexed
from sparsegnep.problem.patterns import entry_rows, keep_entries, row_reduce

AMD_DENSE = 10  # times √n: the degree from which AMD orders a vertex last
# Eliminating a vertex of so few neighbours adds hardly more edges than it removes. Those of twice
# as many are also peeled before a dissection, while a round takes this share of the graph.
FEW_NEIGHBOURS, PEELED_NEIGHBOURS, WORTH_PEELING = 4, 8, 0.05


def graph_of(matrix: Sparse, rank: Vector | None = None) -> Sparse:
    """The graph of A + Aᵀ, perhaps with vertex i renamed to `rank[i]`."""
    ends = matrix.indices, entry_rows(matrix)
    if rank is not None:
        ends = indexed(rank, ends[0]), indexed(rank, ends[1])
    is_edge = ends[0] != ends[1]
    edges = indexed(np.minimum(*ends), is_edge), indexed(np.maximum(*ends), is_edge)
    by_rows = sparse.coo_array((np.ones(len(edges[0]), dtype=bool), edges), matrix.shape)
    by_rows.has_canonical_format = True  # converting twice sorts faster than SciPy's own sort
    graph = by_rows.tocsr().tocsc()
    graph.sum_duplicates()
    return graph


def ranks(order: Vector) -> Vector:
    """The inverse of a permutation."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank


def is_dense(degree: Vector) -> Vector:
    """Marks the vertices that are best left to the end, where they fill nothing in."""
    return np.asarray(degree > AMD_DENSE * np.sqrt(len(degree)))


def as_sparsity(graph: Sparse) -> Any:
    """The pattern in CasADi, which reads lists thirty times as fast as arrays."""
    import casadi

    # One Python integer for each vertex takes far less memory than one for each edge.
    vertices = np.arange(graph.shape[0]).astype(object)
    return casadi.Sparsity(*graph.shape, graph.indptr.tolist(), vertices[graph.indices].tolist())


def minimum_degree(graph: Sparse, *, hubs_last: bool = False) -> Vector:
    """The approximate minimum degree (AMD) order.

    Its time is quadratic in a hub's degree. With `hubs_last` it is spared those, at some risk.
    """
    size, last = graph.shape[0], np.zeros(graph.shape[0], dtype=bool)
    if hubs_last:
        degree = degrees(graph)
        last = degree > max(np.sqrt(size), AMD_DENSE * degree.mean())
        last &= np.count_nonzero(last) <= np.sqrt(size)
    rest = np.flatnonzero(~last)
    upper = as_sparsity(graph[:, rest][rest] if last.any() else graph)
    # CasADi works in the room that the diagonal leaves, and without one writes past its array.
    whole = upper + upper.T + upper.diag(len(rest))
    return np.append(rest[whole.amd()], np.flatnonzero(last)).astype(np.int32)


def degrees(graph: Sparse) -> Vector:
    """Each vertex's number of neighbours."""
    return np.asarray(np.diff(graph.indptr) + np.bincount(graph.indices, minlength=graph.shape[0]))


def busiest_part(graph: Sparse, size: int) -> Sparse:
    """The subgraph of so many vertices with the most neighbours."""
    busiest = np.sort(np.argsort(-degrees(graph), kind="stable")[:size])
    return graph[:, busiest][busiest]


def by_distance(graph: Sparse, vertex: int) -> Vector:
    """The vertices that are connected with this one, nearest first."""
    order = csgraph.breadth_first_order(graph, vertex, directed=False, return_predecessors=False)
    return np.asarray(order)


def region(graph: Sparse, size: int) -> Sparse:
    """The subgraph of at most so many vertices that are nearest to the middle one."""
    inside = np.sort(by_distance(graph, graph.shape[0] // 2)[:size])
    return graph[:, inside][inside]


@cache
def metis() -> Any:
    """pymetis, or None on the platforms that lack it."""
    try:
        return import_module("pymetis")
    except ImportError:
        return None


def core_entries(graph: Sparse) -> int:
    """The vertices and edges that are left without the vertices of few neighbours."""
    is_core = degrees(graph) > FEW_NEIGHBOURS
    return int(is_core.sum() + (is_core[graph.indices] & is_core[entry_rows(graph)]).sum())


def _peeled(whole: Sparse) -> tuple[Vector, Sparse]:
    """Marks vertices of few neighbours, no two adjacent; and the graph once they are eliminated."""
    degree = np.diff(whole.indptr)
    rank = degree * np.int64(len(degree)) + np.arange(len(degree))
    of_neighbours = row_reduce(np.minimum, whole, rank[whole.indices], np.iinfo(np.int64).max)
    is_peeled = (degree <= PEELED_NEIGHBOURS) & (rank < of_neighbours)
    rest = whole[:, ~is_peeled]
    joined = sparse.csr_array(rest[~is_peeled] + rest[is_peeled].T @ rest[is_peeled])
    return is_peeled, keep_entries(joined, joined.indices != entry_rows(joined))


def nested_dissection(graph: Sparse) -> Vector:
    """METIS's order, between the vertices of few neighbours and the dense ones.

    The dense would lie in every separator. The others fill in little wherever they are, but
    outnumber the vertices that matter, and so slow METIS down and hide the small separators.
    """
    whole, rest, first = (graph + graph.T).tocsr(), np.arange(graph.shape[0]), []
    dense = np.flatnonzero(is_dense(np.diff(whole.indptr)))
    rest = np.delete(rest, dense)
    whole = whole[rest][:, rest]
    while len(rest):
        is_peeled, reduced = _peeled(whole)
        if is_peeled.mean() < WORTH_PEELING:
            break
        first.append(rest[is_peeled])
        whole, rest = reduced, rest[~is_peeled]
    if whole.nnz:
        adjacency = metis().CSRAdjacency(
            whole.indptr.astype(np.int64), whole.indices.astype(np.int64)
        )
        rest = rest[np.asarray(metis().nested_dissection(adjacency)[0])]
    return np.concatenate([*first, rest, dense]).astype(np.int32)
