"""Orderings and symbolic factors that outlast a solve, for the next one of the same game."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from sparsegnep.annotations import Sparse

Value = TypeVar("Value")


def pattern_digest(matrix: Sparse) -> bytes:
    """The same for all matrices that store the same positions."""
    digest = hashlib.sha256(np.ascontiguousarray(matrix.indptr).data)
    digest.update(np.ascontiguousarray(matrix.indices).data)
    return digest.digest()


class Memo:
    """It holds only what depends on a pattern alone, so it changes no result."""

    def __init__(self) -> None:
        self._earlier: dict[Hashable, Any] = {}
        self._used: dict[Hashable, Any] = {}

    def begin_solve(self) -> None:
        """Forget what the last solve with any factor did not use."""
        if self._used:
            self._earlier, self._used = self._used, {}

    def recalled(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """What `compute` returns, which is called only for a new key."""
        used, earlier = self._used, self._earlier
        if key not in used:
            used[key] = earlier[key] if key in earlier else compute()
        value: Value = used[key]
        return value
