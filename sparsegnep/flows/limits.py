"""The constraints of a game of flows beside conservation: upper bounds, and linear rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import compact, stack_rows
from sparsegnep.problem.problem import Problem


@dataclass(frozen=True)
class Limits:
    """G x <= bound, and then = bound. Their multipliers, the tolls, add to the arcs' costs."""

    G: Sparse
    bound: Vector
    n_inequalities: int
    place: Vector  # among the problem's multipliers

    def __len__(self) -> int:
        return len(self.bound)

    def values(self, x: Vector) -> Vector:
        """G x - bound."""
        return np.asarray(self.G @ x - self.bound)


def limits_of(problem: Problem, G: Sparse, at_zero: Vector, rows: Vector) -> Limits:
    """The upper bounds, and these `rows` of G x + at_zero."""
    bounds, capped = problem.bounds, np.arange(problem.n)[problem.bounds.upper]
    caps = sparse.csr_array(
        (np.ones(len(capped)), capped, np.arange(len(capped) + 1)), (len(capped), problem.n)
    )
    return Limits(
        compact(stack_rows([caps, G[rows]], problem.n)),
        np.append(bounds.ub[capped], -at_zero[rows]),
        len(capped) + problem.rows.n_inequalities,
        np.append(np.arange(bounds.n_lower, bounds.count), bounds.count + rows),
    )
