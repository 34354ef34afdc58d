"""NumPy's formulas on long vectors, a chunk at a time on threads. Nothing is compiled for them.

That suits what runs a few times in a solve. For what runs at every step, `fusion` is faster.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from sparsegnep.kernels.workers import CHUNK, LEAST_SHARE, over_chunks

Formula = TypeVar("Formula", bound=Callable[..., Any])
PASSES = 2  # over a vector, which a formula or a lookup at scattered places takes at least


def entrywise(formula: Formula) -> Formula:
    """For a formula whose results, one or a tuple, have an entry for each of its first argument.

    Its other arguments are numbers, or vectors of the same length.
    """

    @wraps(formula)
    def call(*arguments: Any) -> Any:
        first = arguments[0]
        if first.size <= LEAST_SHARE * CHUNK or first.ndim != 1:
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

    return cast(Formula, call)


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)
