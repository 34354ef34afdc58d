"""Predicting the cost of a sparse factorisation from its graph, without doing it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import with_values

TAKEN_AS_FULL = 200  # rows up to which a prediction costs more than a full factor
AMD_LEAST_DENSE, AMD_DENSE = 16.0, 10  # the defaults of that library
LEAST_HUB_DEGREE = 20  # meshes of up to three dimensions stay below


@dataclass(frozen=True)
class Fill:
    """The entries of one triangular factor, and the operations to compute it."""

    entries: float
    flops: float


def dense_threshold(size: int) -> float:
    """The degree from which AMD orders a row last, where it fills nothing in."""
    return max(AMD_LEAST_DENSE, AMD_DENSE * size**0.5)


def predict_fill(matrix: Sparse) -> Fill:
    """Estimate a nested dissection whose first separators are breadth-first levels.

    Right to a small factor for meshes and random graphs; too high for graphs that are
    nearly trees, which errs towards Krylov solves.
    """
    size = matrix.shape[0]
    if size <= TAKEN_AS_FULL:
        return Fill(size**2 / 2, size**3 / 3)
    ones = with_values(matrix, np.ones(matrix.nnz, dtype=bool))
    graph = (ones + ones.T).tocsr()
    degree = np.diff(graph.indptr)
    # A few hubs make every search shallow, yet cost little when they are eliminated last.
    few = np.partition(degree, -int(size**0.5))[-int(size**0.5)]
    keep = degree <= min(dense_threshold(size), max(2 * few, LEAST_HUB_DEGREE))
    dense = size - int(keep.sum())
    if dense == size:
        return Fill(size**2 / 2, size**3 / 3)
    if dense:
        graph = graph[keep][:, keep]
    sizes, widths = _separators(graph)
    entries, flops = widths**2 / 2, widths**3 / 3
    shrink = 0.5 ** (np.log(widths) / np.log(np.maximum(sizes, 2)))
    for depth in range(1, int(np.log2(sizes.max())) + 1):
        parts = np.where(sizes >= 2**depth, 2.0**depth, 0.0)
        widths = widths * shrink
        entries = entries + 2 * parts * widths**2
        flops = flops + 3 * parts * widths**3
    total = float(np.minimum(entries, sizes**2 / 2).sum()) + matrix.nnz
    work = float(np.minimum(flops, sizes**3 / 3).sum()) + matrix.nnz
    return Fill(total + dense**2 / 2, work + min(dense * total, dense**2 * size) + dense**3 / 3)


def _separators(graph: Sparse) -> tuple[Vector, Vector]:
    """The size of each connected component, and of a separator through its middle."""
    count, component = csgraph.connected_components(graph, connection="strong")
    sizes = np.bincount(component)
    roots = np.empty(count, dtype=int)
    roots[component] = np.arange(len(component))
    order, _ = _search(graph, roots)
    roots[component[order]] = order  # the last vertex reached lies on the periphery
    level = _levels(*_search(graph, roots))
    depth = np.zeros(count, dtype=int)
    np.maximum.at(depth, component, level)
    first = np.cumsum(depth) - depth
    widths = np.bincount(first[component] + level - 1)
    middle = np.searchsorted(np.cumsum(widths), np.cumsum(sizes) - sizes / 2)
    # Levels alternate between variables and rows; the narrower kind separates too.
    width = np.minimum(widths[middle], widths[np.maximum(middle - 1, first)])
    edges = np.bincount(component, np.diff(graph.indptr) - (graph.diagonal() != 0)) / 2
    cycles = edges - sizes + 1
    width = np.maximum(np.minimum(width, cycles + 1), cycles / sizes)
    return sizes.astype(float), np.maximum(width, 1.0)


def _search(graph: Sparse, roots: Vector) -> tuple[Vector, Vector]:
    """Breadth-first order and parents, from an extra vertex joined to all roots."""
    size = graph.shape[0]
    indices = np.append(graph.indices, roots).astype(np.int32)
    indptr = np.append(graph.indptr, len(indices)).astype(np.int32)
    joined = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1))
    order, parent = csgraph.breadth_first_order(joined, size)
    return order[1:], parent


def _levels(order: Vector, parent: Vector) -> Vector:
    """Each vertex's distance from the extra one. A level ends with the children of the last."""
    size = len(order)
    children = np.bincount(parent[:-1], minlength=size + 1)
    next_end = np.cumsum(np.append(children[-1], children[order]), dtype=np.int32)
    steps = np.arange(size + 2, dtype=np.int32)
    chain = sparse.csr_array((np.ones(size + 1), next_end, steps), shape=(size + 1, size + 1))
    ends = csgraph.breadth_first_order(chain, 0, return_predecessors=False)
    level = np.empty(size, dtype=int)
    level[order] = np.repeat(np.arange(1, len(ends)), np.diff(ends))
    return level
