"""The expressions of a Model, as they were written."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector


def as_expression(value: Any, name: str) -> Expression:
    """A dense SX matrix from numbers, SX expressions, or a list of them."""
    try:
        if isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.dtype == object
        ):
            value = ca.vertcat(*value)
        expression = value if isinstance(value, ca.SX) else ca.SX(value)
    except (NotImplementedError, TypeError, RuntimeError):
        raise ValueError(
            f"{name} must be an expression in the model's symbols, not {type(value).__name__}"
        ) from None
    return expression if expression.is_dense() else ca.densify(expression)


def column(parts: list[Expression]) -> Expression:
    """Stack columns, also none."""
    return ca.vertcat(ca.SX(0, 1), *parts)


def _as_row(relation: Expression, name: str) -> tuple[Expression, bool]:
    """The left side less the right, and whether the relation is an equality."""
    if relation.is_constant():  # CasADi decides such relations as x == x or x**2 >= 0 itself
        return ca.SX(0.0 if float(relation) else 1.0), True
    if relation.op() not in (ca.OP_LE, ca.OP_EQ):
        raise ValueError(f"{name} must be a relation written with <=, >= or ==")
    left, right = relation.dep(0), relation.dep(1)
    if {left.op(), right.op()} & {ca.OP_LE, ca.OP_LT, ca.OP_EQ}:
        raise ValueError(f"{name} chains two relations; give each its own subject_to")
    equality = relation.op() == ca.OP_EQ
    # CasADi may swap the sides of ==, and the multiplier's sign should not depend on that.
    return (right - left if equality and left.is_constant() else left - right), equality


@dataclass
class Formulas:
    """Lists that grow as the model is written; the first three run over the players."""

    variables: list[list[Expression]] = field(default_factory=list)
    bounds: list[list[tuple[Vector, Vector]]] = field(default_factory=list)
    costs: list[Expression] = field(default_factory=list)
    players: dict[str, int] = field(default_factory=dict)
    aggregates: list[Expression] = field(default_factory=list)
    totals: list[Expression] = field(default_factory=list)
    parameters: list[Expression] = field(default_factory=list)
    values: list[Vector] = field(default_factory=list)
    rows: list[Expression] = field(default_factory=list)
    equalities: list[list[bool]] = field(default_factory=list)
    owners: list[int] = field(default_factory=list)
    names: list[str] = field(default_factory=list)

    def add_constraint(self, relation: Any, owner: int, name: str) -> None:
        """Record a scalar or elementwise relation as rows that are <= 0 or == 0."""
        if isinstance(relation, bool | np.bool_):
            relation = float(relation)
        parts = [_as_row(entry, name) for entry in as_expression(relation, name).elements()]
        self.rows.append(column([row for row, _ in parts]))
        self.equalities.append([equality for _, equality in parts])
        self.owners.append(owner)
        self.names.append(name)

    def __getstate__(self) -> dict[str, Any]:
        # CasADi keeps symbols identical only among expressions serialised together.
        state = vars(self) | {"counts": [len(own) for own in self.variables]}
        state["variables"] = [symbol for own in self.variables for symbol in own]
        state["costs"] = [ca.SX(0, 1) if cost is None else cost for cost in self.costs]
        serializer = ca.StringSerializer()
        for name in _SYMBOLIC:
            serializer.pack([ca.SX(0, 1), *state.pop(name)])
        return state | {"expressions": serializer.encode()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = ca.StringDeserializer(state.pop("expressions"))
        counts = state.pop("counts")
        vars(self).update(state, **{name: list(source.unpack())[1:] for name in _SYMBOLIC})
        symbols = iter(self.variables)
        self.variables = [[next(symbols) for _ in range(count)] for count in counts]
        self.costs = [cost if cost.numel() else None for cost in self.costs]


_SYMBOLIC = ("variables", "costs", "aggregates", "totals", "parameters", "rows")
