"""Random graphs, and the matrices that describe them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector


class Links(NamedTuple):
    """Each link's two nodes, and its length."""

    tail: Vector
    head: Vector
    length: Vector


def planar_links(spots: Vector, rng: np.random.Generator) -> Links:
    """Three links for two nodes: the shortest tree, and then mostly short Delaunay edges."""
    nodes = len(spots)
    sides = spatial.Delaunay(spots).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    tail, head = np.unique(np.sort(sides), axis=0).T
    length = np.linalg.norm(spots[tail] - spots[head], axis=1)
    graph = sparse.csr_matrix((length, (tail, head)), (nodes, nodes))
    is_in_tree = csgraph.minimum_spanning_tree(graph)[tail, head].A1 > 0
    rank = ~is_in_tree * length * rng.uniform(1, 3, len(tail))
    kept = np.argsort(rank)[: 3 * nodes // 2]
    return Links(tail[kept], head[kept], length[kept])


def adding_at(places: Vector, count: int) -> Sparse:
    """The matrix that adds each entry of a vector to the one of `count` places that it names."""
    entries = np.ones(places.size), (places.ravel(), np.arange(places.size))
    return sparse.csc_array(entries, (count, places.size))
