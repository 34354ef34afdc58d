"""Recognising a game again, on any machine, through its functions alone."""

from typing import Any

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, Vector
from sparsegnep.games.compilation import CompiledGame

TOLERANCE = 1e-8  # a larger relative change in any one entry is noticed; rounding is not
NOT_FINITE: dict[str, Any] = {"nan": 800.0, "posinf": 900.0, "neginf": -900.0}  # beyond any log
OF_AGGREGATES = [7, 9, 10]  # the numbers that come from y, S and U


def _digest(values: Vector) -> float:
    # Logarithms make every entry count alike, however small it is.
    logs = np.nan_to_num(np.log(np.abs(values)), **NOT_FINITE)
    weights = np.random.RandomState(0).uniform(1, 2, len(values))
    return float(
        np.sum(weights * (logs + (values < 0)) * np.where(np.arange(len(values)) % 2, 1, -1))
    )


def fingerprint(game: CompiledGame) -> list[float]:
    """A few numbers from the game's data, and from its functions at a fixed point."""
    problem, rows = game.declared, game.constraints
    x, share = problem.bounds.generic_point(1)
    y = problem.aggregates.values(x)
    (S, U), (G, _) = problem.costs.jacobian(x, y), rows.jacobian(x, y)
    parts = [
        *(problem.players.sizes, problem.bounds.lb, problem.bounds.ub),
        *(rows.lb, rows.ub, rows.owner, np.ones(0) if game.weights is None else game.weights),
        *(y, problem.costs.gradient(x, y), abs(S) @ share, abs(U) @ np.abs(y)),
        *(rows.values(x, y), abs(G) @ share),
    ]
    return [_digest(np.asarray(part, dtype=float)) for part in parts]


def same_game(first: list[float], second: list[float], nested: bool) -> bool:
    """Whether two fingerprints agree.

    Where aggregates are `nested`, releases differ in y, and in how they split JxF into S and U B.
    """
    if len(first) != len(second):
        return False
    agree = np.isclose(first, second, rtol=FEW_ROUNDINGS, atol=TOLERANCE)
    agree[OF_AGGREGATES] |= nested
    return bool(agree.all())
