"""Reading a Model's expressions and multipliers off a result."""

from collections import Counter
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsegnep.annotations import Expression, Vector
from sparsegnep.autodiff.operations import COMPARISONS
from sparsegnep.autodiff.program import Function
from sparsegnep.autodiff.slopes import Jacobian, slopes
from sparsegnep.autodiff.values import NOTHING, At, Side
from sparsegnep.games.expressions import Shape, as_expression, flat
from sparsegnep.games.formulas import ModelConstraint, Party
from sparsegnep.games.game import foreign_result
from sparsegnep.games.labels import Axes, Labels
from sparsegnep.games.symbolic.expansion import Expansion
from sparsegnep.games.symbolic.scope import Placed, Scope
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes

Entry = tuple[str, Vector, Party | None, Shape, Axes]  # a name, its values and their layout
Slopes = Callable[[Vector], tuple[LinearOperator, Vector]]  # at some values of all parameters


def _shaped(values: Vector, shape: Shape, party: Party | None) -> Any:
    """A float or an array, without lengths of 1, and in a family with a first axis of members."""
    lengths = [length for length in shape if length != 1]
    if party and party.members is not None:
        return values.reshape(party.members, *lengths).copy()
    return values.reshape(lengths).copy() if lengths else float(values[0])


class Readings:
    """It needs no derivatives, so it is quick on a model that was just unpickled."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self._formulas = scope, scope.formulas
        self._variables = {v.variable.symbol[0].element_hash(): v for v in scope.variables}

    def _x(self, result: Any) -> Vector:
        sizes, x = getattr(result, "sizes", ()), getattr(result, "x", ())
        if not np.array_equal(sizes, self.scope.sizes) or len(x) != self.scope.n:
            raise foreign_result(result)
        return np.asarray(x)

    def parameters(self, result: Any) -> Vector:
        """The result's. Data that was added after the solve has its present values."""
        self._x(result)
        known, starts = len(result.parameters), self.scope.parameter_starts
        later = self._formulas.parameters[np.searchsorted(starts, known) :]
        if known not in starts or not all(item.family for item in later):
            raise ValueError("result must be a Result of this model, but its parameters differ")
        return np.concatenate([result.parameters, *(item.values for item in later)])

    def expansion(self) -> Expansion:
        """A new one for each question, so that none outlives its answer."""
        return Expansion(self.scope, states_are_variables=True)

    def at(self, result: Any, expansion: Expansion) -> tuple[At, Totals]:
        """The result's point, with the aggregates that the expansion read, and their formulas."""
        x, parameters = self._x(result), self.parameters(result)
        if result.totals is not None and expansion.is_read[len(result.totals) :].any():
            raise ValueError("on ranks, a sum or aggregate must be made before the solve")
        none = np.zeros(len(self._formulas.aggregates), dtype=bool)
        totals = Totals(expansion.program, expansion.totals(none))
        if result.totals is None:
            return (x, totals(x, parameters), parameters, NOTHING), totals
        y = np.pad(result.totals, (0, len(expansion.is_read) - len(result.totals)))
        return (x, y, parameters, NOTHING), totals

    @cached_property
    def _symbols(self) -> list[Any]:
        variables = [placed.variable for placed in self.scope.variables]
        return [*variables, *self._formulas.aggregates, *self._formulas.parameters]

    @cached_property
    def _names(self) -> list[str]:
        return [item.name for item in self._symbols]

    def named(self, expression: Expression) -> Any:
        """The variable, aggregate or parameter that an expression is, if any."""
        alike = (item for item in self._symbols if item.symbol.shape == expression.shape)
        return next((item for item in alike if ca.is_equal(item.symbol, expression)), None)

    def expression(self, wanted: Any) -> Expression:
        """The expression itself, or the symbol of this name."""
        if isinstance(wanted, str):
            wanted = self._symbols[_position(wanted, self._names, "symbol")].symbol
        return as_expression(wanted, "expression")

    def variable(self, expression: Expression) -> Placed | None:
        """The variable, state or price that an expression is, if it is a whole one."""
        found = self._variables.get(expression[0].element_hash()) if expression.numel() else None
        is_whole = found and expression.shape == found.variable.symbol.shape
        return (
            found if found and is_whole and ca.is_equal(expression, found.variable.symbol) else None
        )

    def entries(self, result: Any, expression: Expression) -> tuple[Party | None, Vector]:
        """Whose expression it is, and its values for one member after the other."""
        if placed := self.variable(expression):
            return placed.holder, self._x(result)[placed.places.ravel()]
        expansion = self.expansion()
        holder, values = expansion.holder_and_values("expression", flat(expression))
        return holder, Function(expansion.program, values)(self.at(result, expansion)[0])

    def value(self, result: Any, wanted: Any) -> Any:
        """Of an expression, or of the symbol of this name."""
        expression = self.expression(wanted)
        holder, values = self.entries(result, expression)
        return _shaped(values, expression.shape, holder)

    def slopes(self, result: Any, wanted: Any, columns: Vector) -> Slopes:
        """Of an expression's entries: by x, and with x held, by these entries of the parameters."""
        expression, expansion = flat(self.expression(wanted)), self.expansion()
        if expression.numel() and expression[0].op() in COMPARISONS:
            raise ValueError(
                "expression is a comparison; for its multiplier, pass what subject_to returned"
            )
        program, (_, values) = (
            expansion.program,
            expansion.holder_and_values("expression", expression),
        )
        (x, y, given, _), formulas = self.at(result, expansion)
        totals = TotalSlopes(program, formulas.formulas.values, len(x))
        found = slopes(program, values, (Side.X, Side.Y, Side.PARAMETERS))
        jacobians = [
            Jacobian(program, entries, (len(values), len(vector)))
            for entries, vector in zip(found, (x, y, given), strict=True)
        ]

        def slopes_at(parameters: Vector) -> tuple[LinearOperator, Vector]:
            at = x, y, parameters, NOTHING
            by_x, by_y, direct = (jacobian(at) for jacobian in jacobians)
            by_x, direct = aslinearoperator(by_x), direct[:, columns]
            if (read := np.unique(by_y.indices)).size:
                by_y = by_y[:, read]
                by_x += aslinearoperator(by_y) @ aslinearoperator(totals(at, read))
                direct += by_y @ totals.by_parameters(at, columns, read)
            return by_x, direct.toarray()

        return slopes_at

    def is_constraint(self, wanted: Any) -> bool:
        """Whether it is one, or names one and no symbol."""
        if not isinstance(wanted, str):
            return isinstance(wanted, ModelConstraint)
        return wanted not in self._names and self._has_relation(wanted)

    def _all_values(self, result: Any) -> list[Entry]:
        expansion, starts = self.expansion(), self.scope.aggregate_starts
        pairs = zip(self._formulas.aggregates, starts, strict=False)
        named = {item: start for item, start in pairs if not item.family}
        known = starts[-1] if result.totals is None else len(result.totals)
        expansion.is_read[[start for start in named.values() if start < known]] = True
        (x, y, *_), _ = self.at(result, expansion)
        y[known:] = np.nan  # on ranks, those that were made after the solve
        found: list[Entry] = [
            (item.name, x[places.ravel()], holder, item.symbol.shape, item.labels)
            for item, holder, places in self.scope.variables
        ]
        return found + [
            (item.name, y[start:][: item.symbol.numel()], None, item.symbol.shape, item.labels)
            for item, start in named.items()
        ]

    def values(self, result: Any) -> dict[str, Any]:
        """Of all variables, states, prices and aggregates."""
        return {name: values for name, (values, _) in _by_name(self._all_values(result)).items()}

    def by_name(self, result: Any) -> dict[str, dict[str, Any]]:
        """The "values" of all symbols and the "multipliers" of all constraints, with labels."""
        pairs = zip(self._formulas.relations, result.multipliers, strict=True)
        multipliers = [(r.name, values, r.holder, r.shape, r.labels) for r, values in pairs]
        return {"values": _by_name(self._all_values(result)), "multipliers": _by_name(multipliers)}

    def multiplier(self, result: Any, wanted: Any) -> Any:
        """Of a constraint or of a variable's bounds, or of those of this name."""
        is_symbol = isinstance(wanted, ca.SX) or (
            isinstance(wanted, str) and wanted in self._names and not self._has_relation(wanted)
        )
        if is_symbol and (placed := self.variable(self.expression(wanted))):
            self._x(result)
            values = result.bound_multipliers[placed.places.ravel()]
            return _shaped(values, placed.variable.symbol.shape, placed.holder)
        index = self.constraint_index(result, wanted)
        relation = self._formulas.relations[index]
        return _shaped(result.multipliers[index], relation.shape, relation.holder)

    def _has_relation(self, name: str) -> bool:
        return any(relation.name == name for relation in self._formulas.relations)

    def constraint_index(self, result: Any, wanted: Any) -> int:
        """Its place among the result's multipliers."""
        self._x(result)
        relations, index = self._formulas.relations, getattr(wanted, "index", -1)
        if isinstance(wanted, str):
            index = _position(wanted, [item.name for item in relations], "constraint")
        exists = index in range(min(len(result.multipliers), len(relations)))
        if not exists or relations[index].name != getattr(wanted, "name", wanted):
            raise ValueError("constraint must be what subject_to returned before the solve")
        return index


def _by_name(found: list[Entry]) -> dict[str, tuple[Any, list[Labels]]]:
    """Each in its shape, with the labels of its axes. A repeated name gets a number, from 2."""
    seen: Counter[str] = Counter()
    named = {}
    for name, values, holder, shape, labels in found:
        seen[name] += 1
        own = [own for own, length in zip(labels, shape, strict=True) if length > 1]
        axes = [holder.labels, *own] if holder and holder.members is not None else own
        key = name if seen[name] == 1 else f"{name} ({seen[name]})"
        named[key] = _shaped(values, shape, holder), axes
    return named


def unknown_name(name: str, known: Sequence[str], kind: str) -> ValueError:
    """A player's variables and data carry its name in front, which is easily forgotten."""
    near = [other for other in known if other.endswith(f".{name}")] or get_close_matches(
        name, known
    )
    hint = f"; did you mean {near[0]!r}?" if near else ""
    return ValueError(f"the model has no {kind} named {name!r}{hint}")


def _position(name: str, known: Sequence[str], kind: str) -> int:
    if name not in known:
        raise unknown_name(name, known, kind)
    if known.count(name) > 1:
        raise ValueError(f"the model has several {kind}s named {name!r}")
    return known.index(name)
