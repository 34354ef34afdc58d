"""Independent blocks of a game that take their own σ and their own step lengths.

With one common step, the worst of a million variables holds back all players. A block's
own equalities stay satisfied at any step length; only the aggregates feel the difference.
Shared constraints would be violated by unequal steps, so a game with any is one block.
"""

from weakref import WeakKeyDictionary

import numpy as np

from sparsegnep.annotations import LEAST, Vector
from sparsegnep.kkt.structure import Structure
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import NONE, Later

SMALLEST_BLOCK = 30  # variables; smaller ones are pooled
PAIRS_PER_OUTLIER = 1000  # so few overshoot that clipping them hardly changes H


class Partition:
    """Entries labelled by block, which come in long runs."""

    def __init__(self, labels: Vector, count: int) -> None:
        self._starts = np.flatnonzero(np.diff(labels, prepend=-1))
        self._block, self._count = labels[self._starts], count
        self._lengths = np.diff(self._starts, append=len(labels))

    def sums(self, values: Vector) -> Vector:
        """Per block."""
        return np.bincount(self._block, np.add.reduceat(values, self._starts), self._count)

    def longest_step(self, values: Vector, change: Vector) -> Vector:
        """Per block, the step at which one of the positive `values` reaches zero."""
        fastest = np.full(self._count, -LEAST)
        np.minimum.at(fastest, self._block, np.minimum.reduceat(change / values, self._starts))
        return np.asarray(-1 / fastest)

    def spread(self, per_block: Vector) -> Vector:
        """Per entry; with a single block, a scalar that broadcasts."""
        return per_block if self._count == 1 else np.repeat(per_block[self._block], self._lengths)


class IndependentBlocks:
    """The block of each variable, multiplier and pair (λ, w). Block 0 is the common one.

    A single block runs through all ranks. If there are `several`, each rank has its own.
    """

    def __init__(self, problem: Problem, structure: Structure | None) -> None:
        variable, row = (
            np.zeros(problem.n, dtype=np.int32),
            np.zeros(problem.n_rows, dtype=np.int32),
        )
        self.count, self.several, self._across = 1, False, problem.across_pairs
        if (
            structure is not None
            and structure.separable
            and problem.across.anywhere(structure.own_rows.size)
            and not structure.whole_coupling_rows
        ):
            block = structure.components
            # A working set falls into many small blocks, and those are what it is slow in.
            whole = all(transform.linear for transform in problem.transforms())
            large = np.bincount(block) >= (SMALLEST_BLOCK if whole else 1)
            large &= np.bincount(problem.bounds.spread(block), minlength=len(large)) > 0
            if problem.across.count(large) > 1:
                self.count, self.several = int(np.count_nonzero(large)) + 1, True
                variable = (np.cumsum(large) * large).astype(np.int32)[block]
                row[structure.own_rows] = variable[structure.anchor]
        # In one large block, a few pairs may overshoot instead; they are clipped afterwards.
        # Together with separate step lengths, that keeps large cities from converging.
        alone = structure is not None and not self.several
        self.outliers = problem.whole_m // PAIRS_PER_OUTLIER if alone else 0
        dual = np.concatenate([problem.bounds.spread(variable), row])
        self.variables, self.multipliers, self.pairs = (
            Partition(labels, self.count) for labels in (variable, dual, dual[: problem.m])
        )
        self._m = problem.whole_m
        self._sizes = self.pairs.sums(np.ones(problem.m)) if self.several else np.array([self._m])

    def average_later(self, of_pairs: Vector) -> Later[Vector]:
        """Per block; 0 for an empty one."""
        sums, sizes = self.pairs.sums(self._across.once(of_pairs)), np.maximum(self._sizes, 1)
        if self.several:
            return lambda: sums / sizes
        total = self._across.sharing(NONE).sum_later(sums)
        return lambda: total() / sizes

    def overall(self, per_block: Vector) -> float:
        """The mean over all pairs of their block's value."""
        return (
            self._across.dot(per_block, self._sizes) / self._m
            if self.several
            else float(per_block[0])
        )


_KNOWN: WeakKeyDictionary[Structure, IndependentBlocks] = WeakKeyDictionary()


def blocks_of(problem: Problem, structure: Structure | None) -> IndependentBlocks:
    """Found once per structure. Without one, all take a common step."""
    if structure is None:
        return IndependentBlocks(problem, None)
    if structure not in _KNOWN:
        _KNOWN[structure] = IndependentBlocks(problem, structure)
    return _KNOWN[structure]
