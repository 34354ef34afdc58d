"""Comparing a game's callbacks with finite differences."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, ROUNDING, Sparse, Vector
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.inputs import as_number
from sparsegnep.problem.patterns import magnitudes
from sparsegnep.problem.problem import Problem

STEP = 1e-6  # relative; central differences are then good to about nine digits
LEAST_SIZE, NOISE = 1e-2, 1e-12  # stand in for an x of 0, and for the error of a slope of 0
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
    steps = (
        STEP
        * np.maximum(np.abs(at), LEAST_SIZE)
        * np.random.default_rng(0).uniform(0.5, 1, len(at))
    )
    allowed = tol * (magnitudes(given) @ steps) + FEW_ROUNDINGS * np.abs(function(at))

    def errors(start: int, stop: int) -> Vector:
        step = np.zeros(len(at))
        step[start:stop] = steps[start:stop]
        return np.asarray(0.5 * (function(at + step) - function(at - step)) - given @ step)

    for row in (
        np.flatnonzero(~(np.abs(errors(0, len(at))) <= allowed + STEP * NOISE))[:REPORTED]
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


def _compare_costs(problem: Problem, x: Vector, tol: float) -> Iterator[Mismatch]:
    values, player = problem.costs.values, problem.players.owner
    assert values is not None
    gradient, costs = problem.costs.gradient(x, problem.aggregates.values(x)), values(x)
    known = np.flatnonzero((np.isfinite(costs) & ~problem.players.price_takers)[player])
    for index in np.sort(np.random.default_rng(0).permutation(known)[:SAMPLED]):
        step, owner = np.zeros(len(x)), player[index]
        step[index] = length = STEP * max(abs(float(x[index])), LEAST_SIZE)
        estimate = (values(x + step) - values(x - step))[owner] / (2 * length)
        if (
            not abs(estimate - gradient[index])
            <= tol * abs(estimate) + ROUNDING * abs(costs[owner]) / length + NOISE
        ):
            yield Mismatch(
                "gradient (player, variable)",
                int(owner),
                int(index),
                float(gradient[index]),
                estimate,
            )


def check_derivatives(game: Any, x: Any = None, *, tol: float = 1e-5) -> list[Mismatch]:
    """Compare `gradient`, `jacobian` and the constraints' callbacks with finite differences.

    Args:
        game: A Game or a Model.
        x: Where to compare. By default a random point inside the bounds.
        tol: The relative difference that is allowed.

    Returns:
        A list of the entries that are wrong, which is empty if all agree.
    """
    compiled, tol = CompiledGame(game), as_number(tol, "tol")
    problem, rows = compiled.problem, compiled.constraints
    x = problem.bounds.generic_point(0)[0] if x is None else compiled.as_x(x, "x")
    y, multipliers = (
        problem.aggregates.values(x),
        np.random.default_rng(0).uniform(1, 2, problem.n_rows),
    )
    checks: list[tuple[str, Callable[[Vector, Vector], Vector], tuple[Sparse, Sparse]]] = [
        ("jacobian", problem.costs.gradient, problem.costs.jacobian(x, y))
    ]
    if problem.rows.curvature is not None:
        checks.append(("constraints' jacobian", rows.values, rows.jacobian(x, y)))
        checks.append(
            (
                "constraints' hessian",
                lambda x, y: problem.rows.derivatives(x, y).forces @ multipliers,
                problem.rows.curvature(x, y, multipliers),
            )
        )
    found = list(_compare_costs(problem, x, tol))[:REPORTED]
    for name, function, (by_x, by_y) in checks:
        wrong = [*_compare(f"{name} by x", partial(_by_x, function, y), x, by_x, tol)]
        wrong += _compare(f"{name} by y", partial(function, x), y, by_y, tol)
        if wrong and compiled.has_nested_aggregates:
            suspects = np.unique([mismatch.row for mismatch in wrong])
            whole = by_x[suspects] + by_y[suspects] @ problem.aggregates.jacobian(x)
            # What is a function of other aggregates may count by x or by y; only the sum is fixed.
            if not any(
                _compare(name, partial(_through_y, problem, function, suspects), x, whole, tol)
            ):
                continue
        found += wrong
    return found


def _through_y(
    problem: Problem, function: Callable[[Vector, Vector], Vector], rows: Vector, x: Vector
) -> Vector:
    return np.asarray(function(x, problem.aggregates.values(x))[rows])


def _by_x(function: Callable[[Vector, Vector], Vector], y: Vector, x: Vector) -> Vector:
    return function(x, y)
