"""The plainest fused formulas. For a large game they differ from NumPy's in using threads."""

from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.fusion import EACH, SUM, fused
from sparsegnep.kernels.operands import taken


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


def gathered(table: Vector, places: Vector) -> Vector:
    """`table[places]`."""
    return np.asarray(multiplied(taken(table, places), 1.0))
