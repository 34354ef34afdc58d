"""The constraints of a game of flows beside conservation: upper bounds, and linear rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.network_rows import NetworkRows
from sparsegnep.problem.patterns import compact, magnitudes, row_reduce, stack_rows
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import Across


@dataclass(frozen=True)
class Limits:
    """G x <= bound, and then = bound. Their multipliers, the tolls, add to the arcs' costs."""

    G: Sparse
    bound: Vector
    n_inequalities: int
    place: Vector  # among the problem's multipliers
    across: Across
    exist: bool  # on any rank

    def __len__(self) -> int:
        return len(self.bound)

    @property
    def is_inequality(self) -> Vector:
        """Marks those."""
        return np.arange(len(self)) < self.n_inequalities

    @cached_property
    def sizes(self) -> Sparse:
        """|G|."""
        return magnitudes(self.G)

    @cached_property
    def columns(self) -> Sparse:
        """G in CSC."""
        return self.G.tocsc() if len(self) else sparse.csc_array((0, self.G.shape[1]))

    @cached_property
    def mean_entry(self) -> Vector:
        """Of each row of |G|; 1 for an empty one."""
        total = self.across.completed(row_reduce(np.add, self.G, self.sizes.data, 0.0))
        return np.where(total > 0, total / np.maximum(self.lengths, 1), 1.0)

    @property
    def lengths(self) -> Vector:
        """Each row's number of entries."""
        return self.across.completed(np.diff(self.G.indptr))

    def terms(self, x: Vector) -> Vector:
        """|G| x."""
        return self.across.completed(self.sizes @ x)

    def values(self, x: Vector) -> Vector:
        """G x - bound."""
        return np.asarray(self.across.completed(self.G @ x) - self.bound)


def limits_of(problem: Problem, network: NetworkRows) -> Limits:
    """The upper bounds, and the rows that are no balances."""
    bounds, capped = problem.bounds, problem.bounds.upper
    capped = np.arange(problem.n)[capped] if isinstance(capped, slice) else capped
    caps = sparse.csr_array(
        (np.ones(len(capped)), capped, np.arange(len(capped) + 1)), (len(capped), problem.n)
    )
    place = np.append(np.arange(bounds.n_lower, bounds.count), bounds.count + network.others)
    return Limits(
        compact(stack_rows([caps, network.G], problem.n)),
        np.append(bounds.ub[capped], network.bound),
        len(capped) + problem.rows.n_inequalities,
        place,
        problem.across_pairs.among(place),
        problem.across.anywhere(len(place)),
    )
