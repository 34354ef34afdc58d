"""Cutting a hypergraph into parts of equal weight that share few of its edges."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.linalg.ordering import metis
from sparsegnep.problem.patterns import entry_rows, keep_entries, row_reduce

MANY = 100_000  # vertices, on which METIS takes about a second; more are first clustered
FINEST = 0.01  # of a part's weight: a heavier cluster would upset the balance
TRIES = 4  # of which the best cut is kept: the interface's factor grows with its cube
WEIGHT = 10**8  # of all vertices together, since METIS takes integers


def parts_of(incidence: Sparse, weights: Vector, count: int) -> Vector:
    """The part of each row of a CSR array, so that few columns have entries in several parts."""
    # A column with more vertices than a part holds is cut anyway.
    is_local = (
        np.bincount(incidence.indices, weights[entry_rows(incidence)]) < weights.sum() / count
    )
    incidence = keep_entries(incidence, is_local[incidence.indices])
    cluster = _clusters(incidence, weights, count)
    graph, weights = _graph(incidence, cluster), np.bincount(cluster, weights)
    if metis() and graph.nnz and len(weights) > count:
        return _by_metis(graph, weights, count)[cluster]
    return _in_strips(graph, weights, count)[cluster]


def _clusters(incidence: Sparse, weights: Vector, count: int) -> Vector:
    """Of very many vertices, those go together whose first edge in a random order is the same."""
    vertices, edges = incidence.shape
    if vertices <= MANY:
        return np.arange(vertices)
    order = np.random.default_rng(0).permutation(edges)
    first = row_reduce(np.minimum, incidence, order[incidence.indices], edges)
    is_alone = np.bincount(first, weights)[first] > FINEST * weights.sum() / count
    first = np.where(is_alone | (first == edges), edges + np.arange(vertices), first)
    return np.unique(first, return_inverse=True)[1]


def _graph(incidence: Sparse, cluster: Vector) -> Sparse:
    """Each edge of the hypergraph joins its first cluster to all its others."""
    size = int(cluster.max()) + 1
    entries = (
        np.ones(incidence.nnz, dtype=bool),
        (incidence.indices, cluster[entry_rows(incidence)]),
    )
    members = sparse.csr_array(entries, (incidence.shape[1], size))
    first = members.indices[members.indptr[entry_rows(members)]]
    is_other = first != members.indices
    ends = first[is_other], members.indices[is_other]
    graph = sparse.csr_array((np.ones(len(ends[0]), dtype=np.int64), ends), (size, size))
    return (graph + graph.T).tocsr()


def _by_metis(graph: Sparse, weights: Vector, count: int) -> Vector:
    adjacency = metis().CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    integers = np.ceil(weights * (WEIGHT / weights.sum())).astype(np.int64)
    options = metis().Options(ncuts=TRIES)
    found = metis().part_graph(
        count, adjacency, vweights=integers, eweights=graph.data, options=options
    )
    return np.asarray(found[1], dtype=int)


def _in_strips(graph: Sparse, weights: Vector, count: int) -> Vector:
    """Equal runs of a breadth-first order, in which neighbours are near each other."""
    order, part = csgraph.reverse_cuthill_mckee(graph, True), np.empty(len(weights), dtype=int)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    part[order] = middles * count // weights.sum()
    return part
