"""Choosing a Model's parameter so that its equilibrium is best."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegnep.analysis.search import Design, Search, Trial, failed
from sparsegnep.annotations import Vector
from sparsegnep.games.expressions import is_symbolic
from sparsegnep.games.inputs import as_bounds, as_floats
from sparsegnep.games.model import Model, parameter_entries
from sparsegnep.sensitivity.derivative import unchecked_derivative
from sparsegnep.solver.result import Result

LOOSE = 100  # times an entry's size: wider bounds say nothing of its scale


def design(
    model: Model,
    objective: Any,
    parameter: Any,
    lb: Any = None,
    ub: Any = None,
    *,
    max_solves: int = 200,
    verbose: bool = True,
    **arguments: Any,
) -> Design:
    """Search for the parameter at whose equilibrium an objective is least.

    The search is local, and begins at the parameter's present value, which the model keeps.

    Args:
        model: The game.
        objective: An expression with one entry (negate it to maximise), a constraint for its
            multiplier, or the name of either.
        parameter: What may be chosen, in any form that `Model.derivative` takes.
        lb: Its lower bounds: a number, or one per entry.
        ub: Its upper bounds.
        max_solves: The most equilibria to compute.
        verbose: Whether to print a line for each.
        arguments: For `solve`, such as `weights` or `tol`. A `time_limit` is for all solves.

    Returns:
        The best `parameter`, its `value` and `result`, `converged`, `message` and `history`.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not {type(model).__name__}")
    entries = parameter_entries(model, parameter)
    start = entries.values()
    if len(np.unique(entries.columns)) < len(start):
        raise ValueError("parameter lists an entry twice")
    lb, ub = (None if side is None else _flat(side, entries.shape) for side in (lb, ub))
    lb, ub = as_bounds(lb, ub, len(start))

    def evaluate(values: Vector, solve: Callable[[Any], Result]) -> Trial:
        entries.set(values)
        result = solve(model)
        if not result.success:
            return failed(result)
        read = model.multiplier if entries.is_constraint(objective) else model.value
        value = np.ravel(read(result, objective))
        if len(value) != 1:
            raise ValueError(f"objective must have one entry, not {len(value)}")
        _, question = entries.question(result, objective)
        return Trial(result, float(value[0]), unchecked_derivative(question)[0])

    try:
        best = Search(evaluate, (lb, ub), max_solves, verbose, arguments).run(
            start, _scale(start, lb, ub)
        )
    finally:
        entries.set(start)
    values = best.parameter.reshape(entries.shape)
    return replace(best, parameter=values if values.ndim else float(values))


def _flat(bound: Any, shape: tuple[int, ...]) -> Vector:
    if is_symbolic(bound):
        raise ValueError("lb and ub must be numbers, not symbols")
    numbers = as_floats(bound, "lb or ub")
    return numbers.ravel() if numbers.shape == shape and shape else numbers


def _scale(start: Vector, lb: Vector, ub: Vector) -> Vector:
    """The width of the bounds unless they are loose, or else the entry's own size."""
    size = np.where(start != 0, np.abs(start), np.abs(start).max() or 1.0)
    return np.where(lb < ub, np.minimum(ub - lb, np.where(ub - lb < np.inf, LOOSE, 1) * size), 1.0)
