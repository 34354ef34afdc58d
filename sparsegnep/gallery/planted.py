"""Random monotone games built around a known solution."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.inputs import as_count, as_number
from sparsegnep.games.quadratic import QuadraticGame
from sparsegnep.problem.ownership import own_entries
from sparsegnep.problem.patterns import diagonal_matrix, magnitudes


@dataclass(frozen=True, eq=False)
class Planted:
    """A game, its only variational equilibrium, and the active rows in KKTSystem's order."""

    game: QuadraticGame
    x: Vector
    active: Vector


def _random_rows(rng: np.random.Generator, centres: Vector, n: int, entries: int) -> Sparse:
    """Rows with entries near their centre, as in a game of neighbours."""
    rows = np.repeat(np.arange(len(centres)), entries)
    columns = (centres[rows] + rng.integers(-12, 13, len(rows))) % n
    values = rng.choice([-1, 1], len(rows)) * rng.uniform(0.5, 1.5, len(rows))
    return sparse.csr_array((values, (rows, columns)), shape=(len(centres), n))


def planted_game(
    players: int = 100,
    *,
    size: int = 4,
    shared: int | None = None,
    degenerate: float = 0.0,
    seed: int = 0,
) -> Planted:
    """A random sparse game with x >= 0, built round a known solution.

    Args:
        players: Their number.
        size: The number of each one's variables.
        shared: The number of shared inequalities. By default a quarter of the players'.
        degenerate: The share of the active constraints that get a multiplier of 0.
        seed: It draws all data.

    Returns:
        The `game`, its only variational equilibrium `x`, and the rows that are `active` there.
    """
    rng, n = np.random.default_rng(seed), as_count(players, "players") * as_count(size, "size")
    count = max(players // 4, 1) if shared is None else as_count(shared, "shared")
    degenerate = as_number(degenerate, "degenerate", 0, 1, closed=True)
    player, influence = np.repeat(np.arange(players), size), _random_rows(rng, np.arange(n), n, 3)
    own = own_entries(influence, player, player)
    Q = influence + 0.5 * (own.T - own)  # own blocks are Hessians, so symmetric
    Q = Q + diagonal_matrix(
        0.5 * magnitudes((Q + Q.T).tocsr()) @ np.ones(n) + rng.uniform(0.5, 1.5, n)
    )
    A = _random_rows(rng, np.arange(count) * n // count, n, 8)
    active = rng.random(n + count) < 0.3
    slack = np.where(active, 0.0, rng.uniform(0.5, 2, n + count))
    multipliers = active * rng.uniform(0.5, 2, n + count) * (rng.random(n + count) >= degenerate)
    x = slack[:n]
    c = multipliers[:n] - Q @ x - A.T @ multipliers[n:]
    limits = LinearConstraint(A, ub=A @ x + slack[n:])
    return Planted(
        QuadraticGame(np.full(players, size), Q, c, lb=0, constraints=[limits]), x, active
    )
