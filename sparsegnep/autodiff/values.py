"""The numbers of a program: each is a constant factor times what a slot of its work array holds."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.arithmetic import joined
from sparsegnep.kernels.lookups import indexed, stable_order
from sparsegnep.kernels.workers import over_chunks

ONE = 0  # the slot that holds 1
SLOT = np.int32
NOTHING, NO_INDICES = np.empty(0), np.empty(0, dtype=SLOT)


class Side(IntEnum):
    """The vectors that a program reads."""

    X = 0
    Y = 1  # all aggregates, also those that the solver does not see
    PARAMETERS = 2
    MULTIPLIERS = 3

    @property
    def trait(self) -> int:
        """The bit that marks a slot as depending on this vector."""
        return 1 << self


At = tuple[Vector, Vector, Vector, Vector]  # one vector per side; an unused one may be empty

# A slot's traits are bits, which it inherits from all that it reads.
MOVES = Side.X.trait | Side.Y.trait
SIDES = (1 << len(Side)) - 1
JUMPS = SIDES + 1  # as x or y moves
BRANCHES = 2 * JUMPS  # it reads a condition, under which another formula may be undefined


@dataclass(frozen=True, eq=False)
class Values:
    """A vector of `factor * work[slot]`. Constants and multiples thus need no slot of their own."""

    factor: Vector
    slot: Vector

    @staticmethod
    def constant(numbers: Vector) -> "Values":
        """These numbers."""
        return Values(np.array(numbers, dtype=float), np.full(len(numbers), ONE, dtype=SLOT))

    @staticmethod
    def joined(parts: Iterable["Values"]) -> "Values":
        """One after the other."""
        given = list(parts)
        factor = joined([NOTHING, *(part.factor for part in given)])
        return Values(factor, joined([NO_INDICES, *(part.slot for part in given)]))

    def __len__(self) -> int:
        return len(self.slot)

    def __getitem__(self, index: Any) -> "Values":
        return Values(indexed(self.factor, index), indexed(self.slot, index))

    def __setitem__(self, index: Any, values: "Values") -> None:
        self.factor[index] = values.factor
        self.slot[index] = values.slot


@dataclass(frozen=True, eq=False)
class Terms:
    """A vector of `factor * work[left] * work[right]`."""

    factor: Vector
    left: Vector
    right: Vector

    @staticmethod
    def of(values: Values, others: Values | None = None) -> "Terms":
        """The values, or their products with others."""
        if others is None:
            return Terms(values.factor, np.full(len(values), ONE, dtype=SLOT), values.slot)
        return Terms(values.factor * others.factor, values.slot, others.slot)

    @staticmethod
    def joined(parts: list["Terms"]) -> "Terms":
        """One after the other."""
        if len(parts) == 1:
            return parts[0]
        return Terms(
            joined([NOTHING, *(part.factor for part in parts)]),
            joined([NO_INDICES, *(part.left for part in parts)]),
            joined([NO_INDICES, *(part.right for part in parts)]),
        )

    def __getitem__(self, index: Any) -> "Terms":
        return Terms(*(indexed(part, index) for part in (self.factor, self.left, self.right)))


def runs(starts: Vector, lengths: Vector) -> tuple[Vector, Vector]:
    """The ranges with these starts and lengths, one after the other; and each entry's range."""
    ranges = np.arange(len(starts)).repeat(lengths)
    entries = indexed(starts - np.cumsum(lengths) + lengths, ranges)

    def count_up(part: slice) -> None:
        entries[part] += np.arange(*part.indices(len(entries)))

    over_chunks(count_up, len(entries))
    return entries, ranges


def run_starts(keys: Vector) -> Vector:
    """Marks the keys that differ from the one before."""
    is_first = np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    return is_first


def ascending(keys: Vector) -> Vector | slice:
    """The stable order of the keys; a slice if they are in order."""
    return slice(None) if (keys[1:] >= keys[:-1]).all() else stable_order(keys)
