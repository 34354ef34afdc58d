"""Which of the prices, shared rows and aggregates that all ranks declare are held by this one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.ranks.across import Across


@dataclass(frozen=True, eq=False)
class Holding:
    """The entries that a rank holds of one declared vector. Each field marks entries of that."""

    is_held: Vector
    is_common: Vector  # held by all ranks
    is_declared_by_all: Vector
    across: Across

    @property
    def size(self) -> int:
        """The length of the declared vector."""
        return len(self.is_held)

    @cached_property
    def places(self) -> Vector:
        """Where the held entries are in the declared vector."""
        return np.flatnonzero(self.is_held).astype(np.min_scalar_type(-self.size))

    @cached_property
    def common(self) -> Vector:
        """Where the common entries are among the held ones."""
        return np.flatnonzero(self.is_common[self.is_held])

    @cached_property
    def _holds_all(self) -> bool:
        return bool(self.is_held.all())

    def of(self, declared: Vector) -> Vector:
        """The held entries of a declared vector."""
        return declared if self._holds_all else declared.take(self.places)

    def padded(self, held: Vector, fill: float = 0.0) -> Vector:
        """The declared vector, with `fill` for what other ranks hold."""
        if self._holds_all:
            return held
        declared = np.full(self.size, fill)
        declared[self.places] = held
        return declared

    def whole(self, held: Vector) -> Vector:
        """The declared vector, with what other ranks hold. All ranks must ask together."""
        terms = self.padded(self.across.sharing(self.common).once(held))
        return self.across.sharing(np.flatnonzero(self.is_declared_by_all)).completed(terms)


class Holdings(NamedTuple):
    """One Holding for each part of an iterate, and one for the aggregates."""

    x: Holding
    dual: Holding
    slack: Holding
    y: Holding
