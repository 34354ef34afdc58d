"""The sums of groups of a vector's entries, on threads."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel, uniform, unsigned
from sparsegnep.kernels.products import Arrays
from sparsegnep.kernels.workers import CHUNK, in_parallel, is_game_large, over_lines

TERMS_PER_SUM = 16  # in each piece of work, so that adding up the pieces costs little


def sums_of_runs(values: Vector, order: Vector, starts: Vector) -> Vector:
    """The sums of the runs of `values[order]` between these starts, for a large game."""
    arrays, sums = (unsigned(starts), unsigned(order), uniform(values)), np.empty(len(starts) - 1)
    over_lines(lambda start, stop: _sums_of_runs(start, stop, arrays, sums), starts)
    return sums


@kernel
def _sums_of_runs(start: int, stop: int, arrays: Arrays, sums: Vector) -> None:
    starts, order, values = arrays
    for run in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for entry in range(starts[run], starts[run + np.uint64(1)]):
            total += values[order[entry]]
        sums[run] = total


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
