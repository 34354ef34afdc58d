"""A Model's values, limits and multipliers as pandas tables."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Function
from sparsegnep.autodiff.values import MOVES, Values
from sparsegnep.certify.optimality import assess
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.draft import Draft
from sparsegnep.games.expressions import Shape, is_symbolic
from sparsegnep.games.formulas import Limit, Party, Relation
from sparsegnep.games.labels import NO_AXES, Axes, axes_of
from sparsegnep.games.solved import require_whole
from sparsegnep.games.symbolic.expansion import Piece
from sparsegnep.games.symbolic.model_game import ModelGame
from sparsegnep.games.symbolic.readings import Readings
from sparsegnep.problem.layout import shown
from sparsegnep.storage.extras import import_extra

COLUMNS = ["value", "lower", "upper", "multiplier"]


def _limits(readings: Readings, result: Any, given: list[tuple[Party | None, Limit]]) -> Vector:
    """Their numbers, one after the other, at the result's parameters."""
    expansion = readings.expansion()
    parts = [
        expansion.values([Piece("a limit", holder, limit)])
        if is_symbolic(limit)
        else Values.constant(limit)
        for holder, limit in given
    ]
    return Function(expansion.program, Values.joined(parts))(readings.at(result, expansion)[0])


def _of_relations(readings: Readings, result: Any, relations: Sequence[Relation]) -> Vector:
    """The value and the limits of each row. In a comparison the value is the side that moves."""
    expansion = readings.expansion()
    rows = expansion.relations([Piece(r.name, r.holder, r.rows, r.lb is None) for r in relations])
    program, (at, _) = expansion.program, readings.at(result, expansion)
    left, right = (Function(program, side)(at) for side in (rows.left, rows.right))
    is_turned = program.has(rows.right, MOVES) & ~program.has(rows.left, MOVES)
    value, limit = np.where(is_turned, right, left), np.where(is_turned, left, right)
    lower = np.where(is_turned | rows.is_equality, limit, -np.inf)
    upper = np.where(~is_turned | rows.is_equality, limit, np.inf)
    ranges = [item for item in relations if item.lb is not None]
    is_range = np.repeat([r.lb is not None for r in relations], [r.size for r in relations]) > 0
    value[is_range] = left[is_range]
    lower[is_range] = _limits(readings, result, [(item.holder, item.lb) for item in ranges])
    upper[is_range] = _limits(readings, result, [(item.holder, item.ub) for item in ranges])
    return np.column_stack([value, lower, upper])


def _index(name: str, holder: Party | None, shape: Shape, labels: Axes) -> Any:
    pandas, axes = import_extra("pandas", "pandas"), axes_of(holder, shape, labels)
    levels = [pandas.Index(own) if own else pandas.RangeIndex(length) for length, own in axes]
    if holder and holder.members is not None:
        levels[0] = levels[0] if levels[0].nlevels > 1 else levels[0].rename(holder.name)
    if len(levels) > 1:
        return pandas.MultiIndex.from_product([level.to_flat_index() for level in levels])
    return levels[0] if levels else pandas.Index([name])


def table(readings: Readings, result: Any, wanted: Any) -> Any:
    """See `Model.table`."""
    frame = import_extra("pandas", "pandas").DataFrame
    if readings.is_constraint(wanted):
        number = readings.constraint_index(result, wanted)
        item = readings.scope.formulas.relations[number]
        columns = [_of_relations(readings, result, [item]), result.multipliers[number]]
        index = _index(item.name, item.holder, item.shape, item.labels)
        return frame(np.column_stack(columns), index, COLUMNS)
    expression = readings.expression(wanted)
    (holder, values), named = readings.entries(result, expression), readings.named(expression)
    columns = [values, *np.tile([[-np.inf], [np.inf], [0.0]], len(values))]
    if placed := readings.variable(expression):
        for at, limit in enumerate((placed.variable.lb, placed.variable.ub), start=1):
            columns[at] = _limits(readings, result, [(holder, limit)])
        columns[-1] = result.bound_multipliers[placed.places.ravel()]
    name, labels = (named.name, named.labels) if named else ("expression", NO_AXES)
    return frame(np.column_stack(columns), _index(name, holder, expression.shape, labels), COLUMNS)


def residuals(draft: Draft, point: Any, count: int) -> Any:
    """See `Model.residuals`."""
    pandas, readings, scope = import_extra("pandas", "pandas"), draft.readings, draft.scope
    result = point if hasattr(point, "multipliers") else None
    if result is not None:
        require_whole(result)
    parameters = (
        readings.parameters(result) if result is not None else draft.formulas.parameter_values()
    )
    derivatives = draft.differentiated(parameters)
    game = CompiledGame(ModelGame(derivatives, parameters), getattr(result, "weights", None))
    problem, rows = game.problem, game.constraints
    x = game.as_x(getattr(result, "x", point), "x")
    iterate = None if result is None else game.iterate_of(result)
    v = np.zeros(problem.n_rows) if iterate is None else iterate.dual[problem.bounds.count :]
    found = assess(problem, x, v)
    of_rows, of_variables = found.row_errors.copy(), found.bound_errors
    if iterate is not None:  # without multipliers, only feasibility can be judged
        of_rows[: len(found.row_pairs)] = np.maximum(
            of_rows[: len(found.row_pairs)], found.row_pairs
        )
        of_variables = np.maximum.reduce([of_variables, found.force_errors, found.bound_pairs])
    of_rows, of_fixed = np.split(game.largest_of_sides(of_rows), [len(rows.lb)])
    of_variables[problem.bounds.fixed] = np.maximum(of_variables[problem.bounds.fixed], of_fixed)

    at = SimpleNamespace(x=shown(problem, x), sizes=scope.sizes, parameters=parameters, totals=None)
    with np.errstate(all="ignore"):
        columns = np.column_stack([rows.values(x, problem.aggregates.values(x)), rows.lb, rows.ub])
    written = _of_relations(readings, at, scope.formulas.relations)
    columns[: len(written)] = written
    columns = np.vstack([columns, np.column_stack([x, problem.bounds.lb, problem.bounds.ub])])
    multipliers = np.full(len(columns), np.nan)
    if result is not None and iterate is not None:
        multipliers[: len(written)] = np.concatenate([np.empty(0), *result.multipliers])
        of_bounds = len(rows.lb) + derivatives.written.places
        # The bounds of states are rows, which follow the written ones.
        of_bounds[scope.first_state :][: scope.n_states] = len(written) + np.arange(scope.n_states)
        multipliers[of_bounds] = result.bound_multipliers
    errors = np.append(of_rows, of_variables)
    worst = np.argsort(-np.nan_to_num(errors, nan=np.inf), kind="stable")[:count]
    names = [
        rows.name(at) if at < len(rows.lb) else problem.bounds.variable_name(at - len(rows.lb))
        for at in worst.tolist()
    ]
    numbers = np.column_stack([columns[worst], multipliers[worst], errors[worst]])
    return pandas.DataFrame(numbers, names, [*COLUMNS, "error"])
