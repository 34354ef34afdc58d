"""NumPy's formulas on long vectors, a chunk at a time on threads. Nothing is compiled for them.

That suits what runs a few times in a solve. For what runs at every step, `fusion` is faster.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import is_long, over_chunks, over_ranges

Formula = TypeVar("Formula", bound=Callable[..., Any])
PASSES = 2  # over a vector, which a formula or a lookup at scattered places takes at least


def by_chunks(formula: Callable[..., Any], *arguments: Any) -> Any:
    """`formula(*arguments)`, whose results, one or a tuple, are as long as the first argument.

    The other arguments are numbers, or vectors of the same length.
    """
    if not is_long(first := arguments[0]):
        return formula(*arguments)

    def on(part: slice) -> Any:
        return formula(*(each[part] if np.ndim(each) else each for each in arguments))

    def fill(part: slice) -> None:
        for whole, found in zip(wholes, _as_tuple(on(part)), strict=True):
            whole[part] = found

    kinds = on(slice(0))
    wholes = tuple(np.empty(len(first), kind.dtype) for kind in _as_tuple(kinds))
    over_chunks(fill, len(first), PASSES)
    return wholes if isinstance(kinds, tuple) else wholes[0]


def entrywise(formula: Formula) -> Formula:
    """Marks a formula that is always evaluated `by_chunks`."""
    return cast(Formula, wraps(formula)(partial(by_chunks, formula)))


def extreme(operation: np.ufunc, values: Vector, initial: float) -> Any:
    """`operation.reduce` over all values, for `np.maximum` or `np.minimum`."""
    if is_long(values):
        ranges = over_ranges(lambda start, stop: operation.reduce(values[start:stop]), len(values))
        values = np.array(ranges)
    return operation.reduce(values, axis=None, initial=initial)


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)
