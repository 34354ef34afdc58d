"""Sparse products: those of SciPy and NumPy for a small game, and on threads for a large one."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel
from sparsegnep.kernels.workers import CHUNK, in_parallel, is_game_large

TERMS_PER_SUM = 16  # in each piece of work, so that adding up the pieces costs little


def sums_by(labels: Vector, values: Vector, size: int) -> Vector:
    """The sum of the values for each label below `size`."""
    if not is_game_large():
        return np.bincount(labels, values, size)
    length = max(CHUNK, TERMS_PER_SUM * size)
    pieces = [slice(start, start + length) for start in range(0, len(labels) or 1, length)]
    sums = in_parallel(lambda piece: _sums_by(labels[piece], values[piece], size), pieces)
    return sum(sums[1:], sums[0])


@kernel
def _sums_by(labels: Vector, values: Vector, size: int) -> Vector:
    sums = np.zeros(size)
    for index in range(len(labels)):
        sums[np.uint64(labels[index])] += values[index]
    return sums
