"""The vector z that users see: x, λ, w, the multipliers of h, and the aggregates."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.problem import Iterate, Problem


def packed_size(problem: Problem) -> int:
    """The length of z."""
    if held := problem.holdings:
        return held.x.size + held.dual.size + held.slack.size + held.y.size
    return problem.n + problem.m + problem.bounds.count + problem.n_rows + problem.aggregates.size


def shown_size(problem: Problem) -> int:
    """The length of the user's x."""
    if problem.holdings:
        return problem.holdings.x.size
    return problem.n - (len(problem.states.of_players) if problem.states else 0)


def shown(problem: Problem, x: Vector) -> Vector:
    """The user's x, in which a state is not in parts. Prices of other ranks are NaN."""
    if problem.holdings:
        return problem.holdings.x.padded(x, np.nan)
    return problem.states.gathered(x) if problem.states else x


def from_shown(problem: Problem, x: Vector) -> Vector:
    """The problem's x for the user's."""
    if problem.holdings:
        return problem.holdings.x.of(x)
    return problem.states.scattered(x) if problem.states else x


def pack(problem: Problem, iterate: Iterate, y: Vector) -> Vector:
    """z."""
    return np.concatenate(pieces(problem, iterate, y))


def pieces(problem: Problem, iterate: Iterate, y: Vector) -> tuple[Vector, ...]:
    """Those of z. It begins with the user's x, and then any parts that players have in states."""
    if held := problem.holdings:
        slack, y = held.slack.whole(iterate.slack), held.y.whole(y)
        of_g, of_h = np.split(held.dual.whole(iterate.dual), [len(slack)])
        return held.x.whole(iterate.x), of_g, slack, of_h, y
    of_g, of_h = np.split(iterate.dual, [len(iterate.slack)])
    parts = iterate.x[problem.states.of_players if problem.states else slice(0)]
    return shown(problem, iterate.x), parts, of_g, iterate.slack, of_h, y


def unpack(problem: Problem, z: Vector) -> tuple[Iterate, Vector]:
    """The inverse of `pack`."""
    if held := problem.holdings:
        sizes = [held.x.size, held.slack.size, held.slack.size, held.dual.size - held.slack.size]
        x, of_g, slack, of_h, y = np.split(z, np.cumsum(sizes))
        dual = held.dual.of(np.append(of_g, of_h))
        return Iterate(held.x.of(x), dual, held.slack.of(slack).copy()), held.y.of(y)
    sizes = [problem.n, problem.m, problem.m, problem.n_rows - problem.rows.n_inequalities]
    x, of_g, slack, of_h, y = np.split(z, np.cumsum(sizes))
    if problem.states:
        x = problem.states.scattered(*np.split(x, [shown_size(problem)]))
    return Iterate(x, np.concatenate([of_g, of_h]), slack.copy()), y
