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
from sparsegnep.games.expressions import Shape, as_expression, flat
from sparsegnep.games.formulas import Formulas, ModelConstraint, Party
from sparsegnep.games.game import foreign_result
from sparsegnep.games.symbolic.completion import unowned
from sparsegnep.games.symbolic.scope import NOTHING, At, Scope, Side
from sparsegnep.games.symbolic.stack import NO_INDICES, Piece, Stack, require_known_symbols
from sparsegnep.games.symbolic.terms import StraySymbol, term_of
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes

Slopes = Callable[[Vector], tuple[LinearOperator, Vector]]  # at some values of all parameters


def _shaped(values: Vector, shape: Shape, party: Party | None) -> Any:
    """A float or an array, without lengths of 1, and in a family with a first axis of members."""
    lengths = [length for length in shape if length != 1]
    if party and party.members is not None:
        return values.reshape(party.members, *lengths).copy()
    return values.reshape(lengths).copy() if lengths else float(values[0])


class Readings:
    """It needs no derivatives, so it is quick on a model that was just unpickled."""

    def __init__(self, formulas: Formulas) -> None:
        self._formulas, parties = formulas, list(formulas.parties.values())
        self._scope = Scope([*parties, unowned(formulas)], formulas.aggregates, formulas.parameters)
        sizes = [own.numel() for own in self._scope.own[:-1]]
        self._sizes = np.repeat(sizes, [party.count for party in parties])
        self._variables = {
            v.symbol[0].element_hash(): (p, v, at) for p, v, at in self._scope.variables
        }

    @cached_property
    def _totals(self) -> Totals:
        return Totals(self._scope)

    def _x(self, result: Any) -> Vector:
        sizes, x = getattr(result, "sizes", None), getattr(result, "x", ())
        if not np.array_equal(sizes, self._sizes) or len(x) != self._scope.starts[-1]:  # type: ignore[arg-type]
            raise foreign_result(result)
        return np.asarray(x)

    def parameters(self, result: Any) -> Vector:
        """The result's. Data that was added after the solve has its present values."""
        self._x(result)
        known, starts = len(result.parameters), self._scope.parameter_starts
        later = self._formulas.parameters[np.searchsorted(starts, known) :]
        if known not in starts or not all(item.family for item in later):
            raise ValueError("result must be a Result of this model, but its parameters differ")
        return np.concatenate([result.parameters, *(item.values for item in later)])

    def _at(self, result: Any) -> At:
        x, parameters = self._x(result), self.parameters(result)
        if result.totals is None:
            return x, self._totals(x, parameters), parameters, NOTHING
        later_totals = np.full(len(self._scope.positions[Side.Y]) - len(result.totals), np.nan)
        return x, np.append(result.totals, later_totals), parameters, NOTHING

    @cached_property
    def _named(self) -> tuple[list[str], list[Expression]]:
        variables = [variable for _, variable, _ in self._scope.variables]
        items: list[Any] = [*variables, *self._formulas.aggregates, *self._formulas.parameters]
        return [item.name for item in items], [item.symbol for item in items]

    def _expression(self, wanted: Any) -> Expression:
        if isinstance(wanted, str):
            names, symbols = self._named
            wanted = symbols[_position(wanted, names, "symbol")]
        return as_expression(wanted, "expression")

    def value(self, result: Any, wanted: Any) -> Any:
        """Of an expression, or of the symbol of this name."""
        expression = self._expression(wanted)
        found = expression.numel() and self._variables.get(expression[0].element_hash())
        if found and expression.shape == found[1].symbol.shape:
            party, variable, positions = found
            if ca.is_equal(expression, variable.symbol):  # spares compiling a function
                return _shaped(self._x(result)[positions], expression.shape, party)
        at, family = self._at(result), self._scope.family_of(expression)
        try:
            values = (term := term_of(self._scope, family, flat(expression))).values(at)
        except StraySymbol:
            piece = Piece("expression", family, flat(expression), NO_INDICES)
            require_known_symbols(self._scope, [piece])
            raise
        if result.totals is not None and (term.aggregates_read() >= len(result.totals)).any():
            raise ValueError("on ranks, a sum or aggregate must be made before the solve")
        return _shaped(values, expression.shape, family)

    @cached_property
    def _total_slopes(self) -> TotalSlopes:
        return TotalSlopes(self._scope)

    def slopes(self, result: Any, wanted: Any, columns: Vector) -> Slopes:
        """Of an expression's entries: by x, and with x held, by these entries of the parameters."""
        size, expression = np.size(self.value(result, wanted)), flat(self._expression(wanted))
        if size and expression[0].op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
            raise ValueError(
                "expression is a comparison; for its multiplier, pass what subject_to returned"
            )
        piece = Piece("expression", self._scope.family_of(expression), expression, np.arange(size))
        (x, y, *_), stack = self._at(result), Stack(self._scope, size, [piece])
        jacobians = [stack.jacobian(side) for side in (Side.X, Side.Y, Side.PARAMETERS)]

        def slopes(parameters: Vector) -> tuple[LinearOperator, Vector]:
            at = x, y, parameters, NOTHING
            by_x, by_y, direct = (jacobian(at) for jacobian in jacobians)
            by_x, direct = aslinearoperator(by_x), direct[:, columns]
            if (read := np.unique(by_y.indices)).size:
                by_y, totals = by_y[:, read], self._total_slopes
                by_x += aslinearoperator(by_y) @ aslinearoperator(totals(at, read))
                direct += by_y @ totals.by_parameters(at, columns, read)
            return by_x, direct.toarray()

        return slopes

    def is_constraint(self, wanted: Any) -> bool:
        """Whether it is one, or names one and no symbol."""
        if not isinstance(wanted, str):
            return isinstance(wanted, ModelConstraint)
        return wanted not in self._named[0] and any(
            r.name == wanted for r in self._formulas.relations
        )

    def values(self, result: Any) -> dict[str, Any]:
        """Of all variables, states, prices and aggregates."""
        x, y, *_ = self._at(result)
        found = [(v.name, _shaped(x[at], v.symbol.shape, p)) for p, v, at in self._scope.variables]
        found += [
            (aggregate.name, _shaped(y[entries], aggregate.symbol.shape, None))
            for aggregate, entries in self._scope.entries.items()
            if not aggregate.family
        ]
        return _by_name(found)

    def multipliers(self, result: Any) -> dict[str, Any]:
        """Of all constraints."""
        pairs = zip(self._formulas.relations, result.multipliers, strict=True)
        return _by_name([(r.name, _shaped(values, r.shape, r.holder)) for r, values in pairs])

    def multiplier(self, result: Any, wanted: Any) -> Any:
        """Of a constraint, or of that of this name."""
        index = self.constraint_index(result, wanted)
        relation = self._formulas.relations[index]
        return _shaped(result.multipliers[index], relation.shape, relation.holder)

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


def _by_name(found: list[tuple[str, Any]]) -> dict[str, Any]:
    """A repeated name gets a number, from 2."""
    seen: Counter[str] = Counter()
    named = {}
    for name, value in found:
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = value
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
