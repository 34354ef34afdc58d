"""Reading across the players of several ranks."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.ranks.across import NONE, Across, Later, Value
from sparsegnep.ranks.team import Team

SPACING = 0.02  # of their ranks: how far apart the entries are that stand for a sorted vector
FEW = 256  # entries, about as many as stand for a long vector


class AcrossRanks(Across):
    """Each rank has its own players' entries, and a copy of the common ones."""

    is_split = True

    def __init__(self, team: Team, common: Vector = NONE) -> None:
        self.team, self.common, self.rank, self.ranks = team, common, team.rank, team.size
        self.label = f"rank {team.rank_among_all}"

    def sharing(self, common: Vector) -> Across:
        return AcrossRanks(self.team, common)

    def _within(self, length: int) -> Vector:
        """A vector may end early, like one over the inequalities alone."""
        return self.common[: np.searchsorted(self.common, length)]

    def once(self, values: Vector) -> Vector:
        if self.rank and (copies := self._within(len(values))).size:
            values = values.copy()
            values[copies] = 0
        return values

    def completed(self, terms: Vector) -> Vector:
        return self.completed_later(terms)()

    def completed_later(self, terms: Vector) -> Later[Vector]:
        if not (self.common.size and (common := self._within(len(terms))).size):
            return lambda: terms
        completed, total = terms.astype(float), self.team.post(terms[common])

        def value() -> Vector:
            completed[common] = total()
            return completed

        return value

    def total(self, terms: Vector) -> Vector:
        return self.team.post(terms)() if np.size(terms) else np.asarray(terms, dtype=float)

    def align_later(self, values: Vector) -> Later[None]:
        if not (common := self._within(len(values))).size:
            return lambda: None
        of_first = self.team.post(0 * common if self.rank else values[common], is_exact=True)
        return lambda: values.put(common, of_first())

    def gathered(self, item: Value) -> list[Value]:
        return self.team.gathered(item)

    def expect(self, length: int) -> None:
        self.team.interface_length = length

    def together(self) -> AbstractContextManager[Any]:
        return self.team.together()

    def _combined_later(self, operation: np.ufunc, number: Any) -> Later[float]:
        numbers = self.team.post_own(number)
        return lambda: float(operation.reduce(numbers()))

    def size(self, length: int) -> int:
        return self.added(length - (len(self._within(length)) if self.rank else 0))

    def ranked(self, values: Vector, rank: int) -> float:
        """It is among the largest entries below a rough answer, which mostly fit one message."""
        across = self.sharing(NONE)
        values = np.delete(values, self._within(len(values) * bool(self.rank)))
        rough = self._roughly_ranked(values, rank)
        below = values[values < rough]
        padded = np.append(np.full(FEW, -np.inf), below)
        largest = self.team.post_own(np.partition(padded, -FEW)[-FEW:])
        above = across.size(len(below)) - 1 - rank  # the answer, among those below
        if above < 0:
            return rough
        if above < FEW:
            return float(np.sort(largest(), axis=None)[-1 - above])
        return -across.ranked(-below, above)

    def _roughly_ranked(self, values: Vector, rank: int) -> float:
        """Each rank sends a few of its smallest entries, and says how many each stands for."""
        if len(values) > rank + 1:
            values = np.partition(values, rank)[: rank + 1]
        steps = np.arange(np.log(rank + 1) / np.log1p(SPACING) + 2)
        below = np.minimum(np.unique(((1 + SPACING) ** steps).astype(int)), len(values))
        samples = np.append(-np.inf, np.sort(values))[below]
        of_all = self.team.post_own(np.array([samples, np.diff(below, prepend=0)]))()
        samples, counts = of_all[:, 0].ravel(), of_all[:, 1].ravel()
        order = np.argsort(samples, kind="stable")
        return float(samples[order[np.searchsorted(counts[order].cumsum(), rank, side="right")]])
