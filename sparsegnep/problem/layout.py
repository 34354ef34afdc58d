"""The vector z that users see: x, λ, w, the multipliers of h, and the aggregates."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.problem import Iterate, Problem


def packed_size(problem: Problem) -> int:
    """The length of z."""
    return problem.n + problem.m + problem.bounds.count + problem.n_rows + problem.aggregates.size


def pack(iterate: Iterate, y: Vector) -> Vector:
    """z."""
    of_g, of_h = np.split(iterate.dual, [len(iterate.slack)])
    return np.concatenate([iterate.x, of_g, iterate.slack, of_h, y])


def unpack(problem: Problem, z: Vector) -> tuple[Iterate, Vector]:
    """The inverse of `pack`."""
    sizes = [problem.n, problem.m, problem.m, problem.n_rows - problem.rows.n_inequalities]
    x, of_g, slack, of_h, y = np.split(z, np.cumsum(sizes))
    return Iterate(x, np.concatenate([of_g, of_h]), slack.copy()), y
