"""`partition`: which players go to which MPI rank."""

from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_count, as_matrix, as_vector
from sparsegnep.linalg.partitioning import parts_of


def partition(touches: Any, ranks: int, *, sizes: Any = 1) -> Vector:
    """Deal players to MPI ranks, in equal shares that have few rows in common.

    It uses METIS, or without that cuts the network into strips. The same arguments give the same
    answer, so every rank can call it for itself.

    Args:
        touches: A matrix, sparse or dense, of players x shared rows or aggregates, such as links.
            It is not 0 where the player has a term in the row, or reads the aggregate.
        ranks: How many there are.
        sizes: The work that each player brings, such as its number of variables.

    Returns:
        An array with the rank of each player.
    """
    if np.ndim(touches) != 2:
        raise ValueError("touches must be a matrix of players x rows")
    touches, ranks = as_matrix(touches, "touches") != 0, as_count(ranks, "ranks")
    weights = as_vector(sizes, touches.shape[0], "sizes")
    if (weights <= 0).any():
        raise ValueError("sizes must be positive")
    if ranks == 1 or len(weights) <= ranks:
        return np.arange(len(weights)) % ranks
    return parts_of(touches, weights, ranks)
