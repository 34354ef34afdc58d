"""What a Pyomo model holds, as arrays and as terms on one tape."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import SumExpression, value
from pyomo.mpec import Complementarity

from sparsegnep.annotations import Vector
from sparsegnep.problem.ownership import SHARED
from sparsegnep.pyomo.conditions import Conditions
from sparsegnep.pyomo.expressions import Recorder, Term
from sparsegnep.pyomo.players import as_given, by_blocks


class Variables(NamedTuple):
    """By their numbers on the tape. An auxiliary one has None for its component."""

    components: list[Any]
    owner: Vector
    lb: Vector
    ub: Vector
    start: Vector  # NaN without a value


class Rows(NamedTuple):
    """The constraints, then the equations that conditions bring."""

    components: list[Any]
    terms: list[Term]
    owner: Vector
    lb: Vector
    ub: Vector


def _active_components(model: Any) -> tuple[list[Any], ...]:
    """The objectives, the constraints and the conditions. Raises ValueError for other kinds."""
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise ValueError(
            "the model must be a ConcreteModel, a Block, or what create_instance() returned, "
            f"not {type(model).__name__}"
        )
    found: dict[type, list[Any]] = {Objective: [], Constraint: [], Complementarity: []}
    seen, blocks = set(), [model]  # a Reference lists components once more
    for block in blocks:
        for component in block.component_map().values():
            kind = component.ctype
            if not isinstance(component, ActiveComponent) or not component.active or kind is Suffix:
                continue
            if kind is not Block and kind not in found:
                raise ValueError(f"{component.name} is a {kind.__name__}, which is not supported")
            if hasattr(component, "_complementarity_type"):
                raise ValueError(
                    f"{component.name} is transformed; pass the Complementarity itself"
                )
            for member in component.values():
                if member.active and id(member) not in seen:
                    seen.add(id(member))
                    found.get(kind, blocks).append(member)
    return tuple(found.values())


def _numbers(given: Any, default: float) -> Vector:
    """With the default for None."""
    return np.array([default if number is None else number for number in given], dtype=float)


def _nearly_holds(body: Any, lb: float, ub: float, tol: float) -> bool:
    """Fixed variables that an earlier solve has set meet their constraints only this well."""
    terms = body.args if isinstance(body, SumExpression) else [body]
    leeway = tol * sum(abs(value(term)) for term in terms)
    return bool(lb - leeway <= value(body) <= ub + leeway)


class Reading:
    """The players' `costs`, the `conditions`, the `rows` and the `variables` that these use.

    Constraints on fixed variables alone are waived if they hold to `tol` of their terms.
    """

    def __init__(self, model: Any, players: Any, tol: float) -> None:
        objectives, constraints, conditions = _active_components(model)
        if players is None:
            self.ownership = by_blocks(model, objectives, has_prices=bool(conditions))
        else:
            self.ownership = as_given(players, objectives)
        self.recorder = Recorder()
        self.conditions = Conditions(conditions, constraints, self.ownership, self.recorder)
        self.costs = [self._cost(objective) for objective in self.ownership.objectives]
        self.rows = self._rows(constraints, tol)
        self.n_constraints = len(constraints)
        self.variables = self._variables(model)

    def _cost(self, objective: Any) -> Term:
        if objective is None:
            return 0.0
        term = self.recorder.read(objective.expr, objective)
        return term if objective.is_minimizing() else self.recorder.negated(term)

    def _rows(self, constraints: list[Any], tol: float) -> Rows:
        terms, limits = [], []
        for constraint in constraints:
            if (defect := self.conditions.definitions.get(id(constraint))) is not None:
                terms.append(defect)
                limits.append((0.0, 0.0))
                continue
            lb, body, ub = constraint.to_bounded_expression(evaluate_bounds=True)
            lb, ub = -math.inf if lb is None else lb, math.inf if ub is None else ub
            terms.append(self.recorder.read(body, constraint))
            is_waived = isinstance(terms[-1], float) and _nearly_holds(body, lb, ub, tol)
            limits.append((-math.inf, math.inf) if is_waived else (lb, ub))
        equations = self.conditions.equations
        owners = [*map(self.ownership.owner, constraints), *[SHARED] * len(equations)]
        limits += [(0.0, 0.0)] * len(equations)
        return Rows(
            constraints + [equation.condition for equation in equations],
            terms + [equation.defect for equation in equations],
            np.array(owners, dtype=np.int32),
            *np.array(limits, dtype=float).reshape(-1, 2).T,
        )

    def _variables(self, model: Any) -> Variables:
        components = self.recorder.variables
        owners = [SHARED if item is None else self.ownership.owner(item) for item in components]
        limits = [_limits_and_value(item) for item in components]
        for number, item in enumerate(components):
            if id(item) in self.conditions.defined:  # its formula keeps its bounds
                limits[number] = None, None, item.value
        for price in self.conditions.prices:
            if components[price.number] is None:
                limits[price.number] = None, None, value(price.body, exception=False)
        # A player whose variables are all fixed stays in the game, by one more that is fixed at 0.
        if idle := sorted(set(range(len(self.costs))).difference(owners)):
            self.ownership.require_variables(idle, model)
            for _ in idle:
                self.recorder.new_variable()
            owners += idle
            limits += [(0, 0, 0)] * len(idle)
        lb, ub, start = zip(*limits, strict=True)
        numbers = _numbers(lb, -np.inf), _numbers(ub, np.inf), _numbers(start, np.nan)
        return Variables(components, np.array(owners, dtype=np.int32), *numbers)


def _limits_and_value(variable: Any) -> tuple[Any, Any, Any]:
    """The lower bound, the upper bound and the value, each of which may be None."""
    if variable is None:
        return None, None, None
    if variable.fixed:
        return (value(variable),) * 3
    if not variable.is_continuous():
        raise ValueError(
            f"{variable.name} is an integer or discrete variable; all must be continuous or fixed"
        )
    return *variable.bounds, variable.value
