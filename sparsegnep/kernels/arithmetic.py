"""The plainest fused formulas. For a large game they differ from NumPy's in using threads."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.fusion import EACH, SUM, fused
from sparsegnep.kernels.lookups import indexed
from sparsegnep.kernels.operands import taken
from sparsegnep.kernels.workers import is_game_large, over_ranges, thread_count


@fused(EACH)
def added(first: Vector, second: Vector) -> Any:
    """first + second."""
    return first + second


@fused(EACH)
def moved(start: Vector, length: float, change: Vector) -> Any:
    """start + length * change."""
    return start + length * change


@fused(EACH)
def multiplied(first: Vector, second: Vector) -> Any:
    """first * second."""
    return first * second


@fused(EACH)
def divided(first: Vector, second: Vector) -> Any:
    """first / second."""
    return first / second


@fused(SUM)
def weighted_squares(values: Vector, weights: Vector) -> Any:
    """What adds up to the square of a weighted norm."""
    return (values * weights) ** 2


def joined(parts: Sequence[Vector]) -> Vector:
    """`np.concatenate`."""
    if not is_game_large() or thread_count() == 1:
        return np.concatenate(parts)
    whole = np.empty(sum(map(len, parts)), np.result_type(*{part.dtype for part in parts}))
    targets = np.split(whole, np.cumsum([len(part) for part in parts])[:-1])
    for target, part in zip(targets, parts, strict=True):
        over_ranges(partial(_copy, part, target), len(part))
    return whole


def copied(vector: Vector) -> Vector:
    """`vector.copy()`."""
    return joined([vector])


def _copy(source: Vector, target: Vector, start: int, stop: int) -> None:
    target[start:stop] = source[start:stop]


def gathered(table: Vector, places: Vector) -> Vector:
    """`table[places]`."""
    if not is_game_large() or table.dtype != float:
        return indexed(table, places)
    return np.asarray(multiplied(taken(table, places), 1.0))
