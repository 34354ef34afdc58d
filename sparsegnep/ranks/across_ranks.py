"""Reading across the players of several ranks."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.ranks.across import NONE, Across, Value
from sparsegnep.ranks.team import Team

DIGIT = 11  # bits of a number that one count tells apart; three counts mostly leave few candidates
FEW = 256  # candidates, which are then gathered


class AcrossRanks(Across):
    """Each rank has its own players' entries, and a copy of the common ones."""

    is_split = True

    def __init__(self, team: Team, common: Vector = NONE) -> None:
        self.team, self.common, self.rank, self.ranks = team, common, team.rank, team.size
        self.label = f"rank {team.rank_among_all}"

    def sharing(self, common: Vector) -> Across:
        return AcrossRanks(self.team, common)

    def among(self, entries: Vector) -> Across:
        return self.sharing(np.flatnonzero(np.isin(entries, self.common)))

    def _within(self, length: int) -> Vector:
        """A vector may end early, like one over the inequalities alone."""
        return self.common[: np.searchsorted(self.common, length)]

    def once(self, values: Vector) -> Vector:
        if self.rank and (copies := self._within(len(values))).size:
            values = values.copy()
            values[copies] = 0
        return values

    def completed(self, terms: Vector) -> Vector:
        if (common := self._within(len(terms))).size:
            terms = terms.astype(float)
            terms[common] = self.team.total(terms[common])
        return terms

    def total(self, terms: Any) -> Any:
        return self.team.total_matrix(terms) if sparse.issparse(terms) else self.team.total(terms)

    def gathered(self, item: Value) -> list[Value]:
        return self.team.gathered(item)

    def of_first(self, values: Vector) -> Vector:
        return self.team.of_first(values)

    def together(self) -> AbstractContextManager[Any]:
        return self.team.together()

    def _combined(self, operation: np.ufunc, number: Any) -> float:
        return float(operation.reduce(self.team.numbers(number)))

    def size(self, length: int) -> int:
        return self.added(length - (len(self._within(length)) if self.rank else 0))

    def ranked(self, values: Vector, rank: int) -> float:
        """Counts of the leading bits narrow the candidates, so that no long vector travels."""
        values = np.delete(values, self._within(len(values) * bool(self.rank))).astype(float)
        bits = values.view(np.uint64)
        keys = np.where(np.signbit(values), ~bits, bits | np.uint64(1 << 63))  # in the same order
        for shift in (*range(64 - DIGIT, 0, -DIGIT), 0):
            digits = (keys >> np.uint64(shift)).astype(np.intp) & (2**DIGIT - 1)
            counts = self.total(np.bincount(digits, minlength=2**DIGIT))
            digit = int(np.searchsorted(np.cumsum(counts), rank, side="right"))
            rank -= int(counts[:digit].sum())
            keys, values = keys[digits == digit], values[digits == digit]
            if counts[digit] <= FEW:
                return super().ranked(np.concatenate(self.gathered(values)), rank)
        return self.max(values, -np.inf)  # they are all the same
