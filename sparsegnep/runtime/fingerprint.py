"""Recognising a game again, on any machine, through its functions alone."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.game import Game

TOLERANCE = 1e-8  # a larger relative change in any one entry is noticed; rounding is not


def _digest(values: Vector) -> float:
    # Logarithms make every entry count alike, however small it is.
    logs = np.nan_to_num(np.log(np.abs(values)), nan=800.0, posinf=900.0, neginf=-900.0)
    weights = np.random.RandomState(0).uniform(1, 2, len(values))
    return float(
        np.sum(weights * (logs + (values < 0)) * np.where(np.arange(len(values)) % 2, 1, -1))
    )


def fingerprint(game: Game, weights: Vector | None) -> list[float]:
    """A few numbers from the game's data, and from its functions at a fixed point."""
    # RandomState's stream is frozen across NumPy versions, so stored fingerprints stay valid.
    share, rows = np.random.RandomState(1).uniform(0.1, 0.9, len(game.lb)), game._rows
    width = np.minimum(game.ub - game.lb, 1.0)
    x = np.clip(0.0, game.lb, game.ub - width) + share * width
    y = game._aggregates(x)
    (S, U), (G, _) = game._checked_jacobian(x, y), rows.jacobian(x, y)
    parts = [
        game.sizes,
        game.lb,
        game.ub,
        rows.lb,
        rows.ub,
        rows.owner,
        np.ones(0) if weights is None else weights,
    ]
    parts += [
        y,
        game._checked_gradient(x, y),
        abs(S) @ share,
        abs(U) @ np.abs(y),
        rows.values(x, y),
        abs(G) @ share,
    ]
    return [_digest(np.asarray(part, dtype=float)) for part in parts]


def same_game(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints agree."""
    return len(first) == len(second) and bool(
        np.allclose(first, second, rtol=1e-13, atol=TOLERANCE)
    )
