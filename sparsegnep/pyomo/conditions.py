"""Complementarity conditions as prices, each with its bounds and its excess."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as expressions
from pyomo.core.expr import (
    identify_variables,
    is_fixed,
    is_potentially_variable,
    is_variable_type,
    value,
)

from sparsegnep.problem.ownership import SHARED
from sparsegnep.pyomo.expressions import Recorder, Term
from sparsegnep.pyomo.players import Ownership


class Side(NamedTuple):
    """One half of a condition: lb <= body <= ub."""

    lb: float
    body: Any
    ub: float

    @property
    def limits(self) -> int:
        """How many are finite."""
        return math.isfinite(self.lb) + math.isfinite(self.ub)


class Price(NamedTuple):
    """A variable of the tape. Its excess is 0, or positive at `lb`, or negative at `ub`."""

    number: int
    lb: float
    ub: float
    excess: Term
    condition: Any
    body: Any  # the expression that it stands for


class Equation(NamedTuple):
    """A term that is to be 0, and has no variable to go with it yet."""

    defect: Term
    condition: Any
    is_auxiliary: bool  # whether it defines an auxiliary price


def _is_limit(expression: Any, other: Any) -> bool:
    """Whether one side of a relation is a number. A fixed variable may instead be the numeraire."""
    if not is_variable_type(expression):
        return not is_potentially_variable(expression)
    return bool(expression.fixed and is_potentially_variable(other))


def _side(given: Any, condition: Any) -> Side:
    if isinstance(given, expressions.RangedExpression):
        lb, body, ub = given.args
        if not (is_fixed(lb) and is_fixed(ub)):
            raise ValueError(f"{condition.name} has a range whose limits are not fixed")
        lb, ub = -math.inf if lb is None else value(lb), math.inf if ub is None else value(ub)
        return Side(float(lb), body, float(ub))
    if not isinstance(given, expressions.RelationalExpression):
        return Side(-math.inf, given, math.inf)
    left, right = given.args
    is_equality = isinstance(given, expressions.EqualityExpression)
    if _is_limit(right, left):
        limit = float(value(right))
        return Side(limit if is_equality else -math.inf, left, limit)
    limit, body = (float(value(left)), right) if _is_limit(left, right) else (0.0, right - left)
    return Side(limit, body, limit if is_equality else math.inf)


def _readings(condition: Any) -> list[tuple[Side, Side]]:
    """The ways to take one side as the price's bounds, and the other as its excess."""
    sides = [_side(given, condition) for given in condition._args]
    for equality, other in (sides, sides[::-1]):
        if equality.lb == equality.ub:  # as in Pyomo, the other side's limits then do not count
            return [(Side(-math.inf, other.body, math.inf), equality)]
    first, second = sides
    if first.limits + second.limits != 2:
        raise ValueError(f"{condition.name} must have exactly two finite bounds")
    return [pair for pair in ((first, second), (second, first)) if pair[0].limits]


class Conditions:
    """The `prices` and the `equations` that some conditions amount to.

    A side that is a variable outside all players is the price. Where there is none, an auxiliary
    price stands for that side, and an equation says so. They must be the first on their tape.
    Without players, the `constraints` may define further variables.
    """

    def __init__(
        self,
        conditions: Sequence[Any],
        constraints: Sequence[Any],
        ownership: Ownership,
        recorder: Recorder,
    ) -> None:
        self._ownership, self._recorder = ownership, recorder
        self._taken: set[int] = set()  # the variables that are prices, by id
        self.prices: list[Price] = []
        self.equations: list[Equation] = []
        readings = [(condition, _readings(condition)) for condition in conditions]
        # Those with a choice of two variables take the one that is left.
        readings.sort(key=lambda pair: len(self._with_free_prices(pair[1])))
        chosen = [(condition, *self._choose(condition, ways)) for condition, ways in readings]
        self.definitions: dict[int, Term] = {}  # their defects, by the constraints' ids
        self.defined: set[int] = set()  # the ids of their variables
        for constraint in () if ownership.labels else constraints:
            self._substitute_if_it_defines(constraint)
        for condition, number, bounds, excess in chosen:
            self._add(condition, number, bounds, excess)

    def _substitute_if_it_defines(self, constraint: Any) -> None:
        """Read `total == a formula of prices` as that formula, which keeps a problem monotone.

        The variable and its equation stay, but nothing else reads them.
        """
        relation, recorder = constraint.expr, self._recorder
        if not isinstance(relation, expressions.EqualityExpression):
            return
        for variable, formula in (relation.args, relation.args[::-1]):
            if self._is_defined_by(variable, formula):
                term = recorder.read(formula, constraint)
                defect = recorder.difference(recorder.read(variable, constraint), term)
                self.definitions[id(constraint)] = defect
                self.defined.add(id(variable))
                recorder.substitute(variable, term)
                return

    def _is_defined_by(self, variable: Any, formula: Any) -> bool:
        """A bound that the formula may cross could be what keeps other formulas defined."""
        if not is_variable_type(variable) or variable.fixed or id(variable) in self._taken:
            return False
        if any(id(read) not in self._taken for read in identify_variables(formula, False)):
            return False
        if not (variable.has_lb() or variable.has_ub()):
            return True
        least, most = compute_bounds_on_expr(formula)
        keeps_lb = not variable.has_lb() or (least is not None and least >= variable.lb)
        return keeps_lb and (not variable.has_ub() or (most is not None and most <= variable.ub))

    def _with_free_prices(self, ways: list[tuple[Side, Side]]) -> list[tuple[Side, Side]]:
        return [
            (bounds, excess)
            for bounds, excess in ways
            if is_variable_type(bounds.body)
            and id(bounds.body) not in self._taken
            and self._ownership.owner(bounds.body) == SHARED
        ]

    def _choose(
        self, condition: Any, ways: list[tuple[Side, Side]]
    ) -> tuple[int | None, Side, Side]:
        """The price's number on the tape if it is the user's variable, and the two sides."""
        if (player := self._ownership.owner(condition)) != SHARED:
            raise ValueError(
                f"{condition.name} is a constraint of {self._ownership.name(player)}, which makes "
                "an MPEC; only conditions outside all players are supported"
            )
        if not (free := self._with_free_prices(ways)):
            return None, *ways[0]
        bounds, excess = min(free, key=lambda way: way[0].body.fixed)
        self._taken.add(id(bounds.body))
        self._recorder.new_variable(bounds.body)
        return len(self._recorder.variables) - 1, bounds, excess

    def _add(self, condition: Any, number: int | None, bounds: Side, other: Side) -> None:
        recorder = self._recorder
        excess = recorder.read(other.body, condition)
        if math.isfinite(other.lb):
            excess = recorder.difference(excess, other.lb)
        elif math.isfinite(other.ub):
            excess = recorder.difference(other.ub, excess)
        if number is None and not bounds.limits:
            self.equations.append(Equation(excess, condition, is_auxiliary=False))
            return
        if bounds.limits == 1 and math.isfinite(bounds.ub):
            excess = recorder.negated(excess)
        if number is None:
            number, auxiliary = len(recorder.variables), recorder.new_variable()
            defect = recorder.difference(recorder.read(bounds.body, condition), auxiliary)
            self.equations.append(Equation(defect, condition, is_auxiliary=True))
        self.prices.append(Price(number, bounds.lb, bounds.ub, excess, condition, bounds.body))
