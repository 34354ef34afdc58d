"""Comparing a game's callbacks with finite differences."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.game import Game, as_game
from sparsegnep.games.inputs import as_number, as_vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.problem.patterns import magnitudes

STEP = 1e-6  # relative; central differences are then good to about nine digits
REPORTED, SAMPLED = 10, 200  # rows per callback; variables checked against `costs`


@dataclass(frozen=True)
class Mismatch:
    """An entry that differs from its finite difference."""

    callback: str
    row: int
    column: int
    given: float
    estimated: float

    def __str__(self) -> str:
        place = f"{self.callback}: entry ({self.row}, {self.column})"
        return f"{place} is {self.given:.8g}, but should be {self.estimated:.8g}"


def _compare(
    name: str, function: Callable[[Vector], Vector], at: Vector, given: Sparse, tol: float
) -> Iterator[Mismatch]:
    """Find wrong rows along a random direction, then bisect for a wrong column of each."""
    steps = STEP * np.maximum(np.abs(at), 1e-2) * np.random.default_rng(0).uniform(0.5, 1, len(at))
    allowed = tol * (magnitudes(given) @ steps) + 1e-13 * np.abs(function(at))

    def errors(start: int, stop: int) -> Vector:
        step = np.zeros(len(at))
        step[start:stop] = steps[start:stop]
        return np.asarray(0.5 * (function(at + step) - function(at - step)) - given @ step)

    for row in (
        np.flatnonzero(~(np.abs(errors(0, len(at))) <= allowed + 1e-18))[:REPORTED]
        if len(at)
        else ()
    ):
        start, stop = 0, len(at)
        while stop - start > 1:
            middle = (start + stop) // 2
            in_first = abs(errors(start, middle)[row]) >= abs(errors(middle, stop)[row])
            start, stop = (start, middle) if in_first else (middle, stop)
        entry = float(given[row, start])
        yield Mismatch(
            name, int(row), start, entry, entry + float(errors(start, stop)[row] / steps[start])
        )


def _compare_costs(game: Game, x: Vector, player: Vector, tol: float) -> Iterator[Mismatch]:
    gradient, costs = game._checked_gradient(x, game._aggregates(x)), game._checked_costs(x)
    known = np.flatnonzero((np.isfinite(costs) & ~game._price_takers)[player])
    for index in np.sort(np.random.default_rng(0).permutation(known)[:SAMPLED]):
        step, owner = np.zeros(len(x)), player[index]
        step[index] = length = STEP * max(abs(float(x[index])), 1e-2)
        estimate = (game._checked_costs(x + step) - game._checked_costs(x - step))[owner] / (
            2 * length
        )
        if (
            not abs(estimate - gradient[index])
            <= tol * abs(estimate) + 1e-14 * abs(costs[owner]) / length + 1e-12
        ):
            yield Mismatch(
                "gradient (player, variable)",
                int(owner),
                int(index),
                float(gradient[index]),
                estimate,
            )


def check_derivatives(game: Any, x: Any = None, *, tol: float = 1e-5) -> list[Mismatch]:
    """Return the entries of `gradient`, `jacobian` and the constraints' callbacks that are wrong.

    The default x is a random point inside the bounds. An empty list means that all agree.
    """
    game, tol = as_game(game), as_number(tol, "tol")
    form, rows = StandardForm(game), game._rows
    x = form._probe(0)[0] if x is None else np.array(as_vector(x, form.n, "x"))
    y, multipliers = game._aggregates(x), np.random.default_rng(0).uniform(1, 2, form.n_rows)
    checks: list[tuple[str, Callable[[Vector, Vector], Vector], tuple[Sparse, Sparse]]] = [
        ("jacobian", game._checked_gradient, game._checked_jacobian(x, y))
    ]
    if not form.linear:
        checks.append(("constraints' jacobian", rows.values, rows.jacobian(x, y)))
        checks.append(
            (
                "constraints' hessian",
                lambda x, y: form.derivatives(x, y).forces @ multipliers,
                form.row_curvature(x, y, multipliers),
            )
        )
    found = list(_compare_costs(game, x, form.player, tol))[:REPORTED]
    for name, function, (by_x, by_y) in checks:
        found += _compare(f"{name} by x", partial(_by_x, function, y), x, by_x, tol)
        found += _compare(f"{name} by y", partial(function, x), y, by_y, tol)
    return found


def _by_x(function: Callable[[Vector, Vector], Vector], y: Vector, x: Vector) -> Vector:
    return function(x, y)
