"""The vector z that users see: x, λ, w, the multipliers of h, and the aggregates."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.problem import Iterate, Problem


def packed_size(problem: Problem) -> int:
    """The length of z."""
    return problem.n + problem.m + problem.bounds.count + problem.n_rows + problem.aggregates.size


def shown_size(problem: Problem) -> int:
    """The length of the user's x."""
    return problem.n - (len(problem.states.of_players) if problem.states else 0)


def shown(problem: Problem, x: Vector) -> Vector:
    """The user's x, in which a state is not in parts."""
    return problem.states.gathered(x) if problem.states else x


def from_shown(problem: Problem, x: Vector) -> Vector:
    """The problem's x for the user's."""
    return problem.states.scattered(x) if problem.states else x


def pack(problem: Problem, iterate: Iterate, y: Vector) -> Vector:
    """z."""
    return np.concatenate(pieces(problem, iterate, y))


def pieces(problem: Problem, iterate: Iterate, y: Vector) -> tuple[Vector, ...]:
    """Those of z. It begins with the user's x, and then any parts that players have in states."""
    of_g, of_h = np.split(iterate.dual, [len(iterate.slack)])
    parts = iterate.x[problem.states.of_players if problem.states else slice(0)]
    return shown(problem, iterate.x), parts, of_g, iterate.slack, of_h, y


def unpack(problem: Problem, z: Vector) -> tuple[Iterate, Vector]:
    """The inverse of `pack`."""
    sizes = [problem.n, problem.m, problem.m, problem.n_rows - problem.rows.n_inequalities]
    x, of_g, slack, of_h, y = np.split(z, np.cumsum(sizes))
    if problem.states:
        x = problem.states.scattered(*np.split(x, [shown_size(problem)]))
    return Iterate(x, np.concatenate([of_g, of_h]), slack.copy()), y
