"""Adding checked entries to a Model's formulas."""

from math import prod
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.expressions import (
    Shape,
    as_expression,
    as_rows,
    as_shape,
    column,
    equates_to_a_constant,
    flat,
    is_symbolic,
    new_symbol,
    require_no_relation,
)
from sparsegnep.games.formulas import (
    Formulas,
    Limit,
    ModelConstraint,
    Party,
    Relation,
    Take,
    Variable,
    at_most_zero,
)
from sparsegnep.games.game import Progress, silently
from sparsegnep.games.inputs import as_bounds, as_floats, as_vector
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.readings import Readings


class Draft:
    """The formulas, and what has been derived from them since their last change."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas
        self.derivatives: Derivatives | None = None
        self.readings: Readings | None = None
        self._in_matrices = {e.element_hash() for m in formulas.matrices for e in m.elements()}

    def changed(self) -> Formulas:
        """The formulas, for a change to the game."""
        self.derivatives = None
        return self.extended()

    def extended(self) -> Formulas:
        """The formulas, for a new symbol that the game does not use yet."""
        self.readings = None
        return self.formulas

    def read(self) -> Readings:
        """What reads the formulas off a result."""
        self.readings = self.readings or Readings(self.formulas)
        return self.readings

    def differentiated(self, progress: Progress = silently) -> Derivatives:
        """The formulas' derivatives."""
        self.derivatives = self.derivatives or Derivatives(self.formulas, progress)
        return self.derivatives

    def symbol(self, name: str, shape: Shape) -> Expression:
        """New symbols."""
        symbol = new_symbol(name, shape)
        if shape[1] > 1:
            self.formulas.matrices.append(symbol)
            self._in_matrices.update(entry.element_hash() for entry in symbol.elements())
        return symbol

    def shaped(self, expression: Expression) -> Expression:
        """A matrix that was assembled from columns alone is stacked into one column again."""
        if expression.size2() == 1:
            return expression
        symbols = ca.symvar(expression) if self._in_matrices else []
        is_matrix = any(symbol.element_hash() in self._in_matrices for symbol in symbols)
        return expression if is_matrix else ca.vec(expression)

    def party(self, name: str, members: int | None, price_taker: bool) -> Party:
        """Add a player or a family."""
        if name in self.formulas.parties:
            raise ValueError(f"there is already a player named {name!r}")
        party = self.changed().parties[name] = Party(name, members, price_taker)
        return party

    def take(
        self, family: Party, name: str, source: Expression, where: Vector, shape: Shape
    ) -> Any:
        """A member's symbols for its entries of the source."""
        symbol = self.symbol(name, shape)
        self.extended()
        family.takes.append(
            Take(flat(symbol), flat(source), where.reshape(family.count, symbol.numel()))
        )
        return symbol

    def variable(
        self, name: str, size: Any, lb: Any, ub: Any, start: Any, party: Party | None = None
    ) -> Variable:
        """A variable with its limits checked, for the caller to add."""
        shape = as_shape(size)
        lb, ub = self._bounds(lb, ub, shape, party, name)
        if start is not None:
            start = self._limit(start, shape, party, f"{name}: start", infinite=False)
        return Variable(name, self.symbol(name, shape), lb, ub, start)

    def constrain(
        self, relation: Any, lb: Any, ub: Any, holder: Party | None, name: str | None
    ) -> ModelConstraint:
        """Add a relation, or an expression between limits."""
        index = len(self.formulas.relations)
        name = name or f"constraint {index} ({f'of {holder.name}' if holder else 'shared'})"
        if isinstance(relation, bool | np.bool_):
            relation = float(relation)
        given = as_expression(relation, name)
        is_unsigned = False
        if lb is None and ub is None:
            given = self.shaped(given)
            rows, is_equality = as_rows(flat(given), name)
            is_unsigned = not holder and equates_to_a_constant(flat(given))
            if holder and rows.numel() == holder.members and _differ_by_numbers(rows):
                raise ValueError(
                    f"{name} gives each member all {holder.members} numbers of an array; "
                    "for one number each, pass the array through the family's data()"
                )
            lb, ub = at_most_zero(is_equality, holder.count if holder else 1)
        else:
            require_no_relation(given, f"with lb or ub, {name}")
            rows, (lb, ub) = flat(given), self._bounds(lb, ub, given.shape, holder, name)
        self.changed().relations.append(
            Relation(name, rows, lb, ub, holder, given.shape, is_unsigned)
        )
        return ModelConstraint(name, index)

    def _bounds(
        self, lb: Any, ub: Any, shape: Shape, party: Party | None, name: str
    ) -> tuple[Limit, Limit]:
        lb = self._limit(-np.inf if lb is None else lb, shape, party, f"{name}: lb")
        ub = self._limit(np.inf if ub is None else ub, shape, party, f"{name}: ub")
        if is_symbolic(lb) or is_symbolic(ub):  # they are compared once they have values
            return lb, ub
        return as_bounds(lb, ub, len(lb), f"{name}: ")

    def _limit(
        self, value: Any, shape: Shape, party: Party | None, name: str, infinite: bool = True
    ) -> Limit:
        """One player's limit, or for a family also one with a first axis of members."""
        members, size = party.members if party else None, shape[0] * shape[1]
        if not is_symbolic(value):
            numbers = _spread(as_floats(value, name), shape, members, name)
            return as_vector(numbers, size * (party.count if party else 1), name, infinite=infinite)
        given = as_expression(value, name)
        if (
            party
            and members is not None
            and not _fits(given.shape, shape)
            and given.size1() == members
        ):
            own = (given.size2(), 1)
            given = self.take(party, name, given, np.arange(given.numel()), own)
        if not _fits(given.shape, shape):
            raise ValueError(f"{name} must have {_described(shape, members)}, not {given.shape}")
        return flat(given) if given.numel() == size else given * np.ones(size)


def _differ_by_numbers(rows: Expression) -> bool:
    """Whether the first two rows are one formula with different constants."""
    if rows.numel() < 2 or rows[0].is_constant():
        return False
    difference = rows[0] - rows[1]
    return bool(ca.gradient(difference, column(ca.symvar(rows[:2]))).is_zero())


def _fits(given: tuple[int, ...], shape: Shape) -> bool:
    """Whether it is a scalar or has this shape, lengths of 1 aside."""
    lengths = [length for length in given if length != 1]
    return not lengths or lengths == [length for length in shape if length != 1]


def _described(shape: Shape, members: int | None) -> str:
    one = f"{shape[0]} entries" if shape[1] == 1 else f"shape {shape}"
    return f"{one}, or a first axis of {members} members" if members else one


def _spread(numbers: Vector, shape: Shape, members: int | None, name: str) -> Vector:
    """The numbers of all members in a row; a scalar stays one."""
    if _fits(numbers.shape, shape) and numbers.shape != (members, 1):
        copies = 1 if members is None else members
        return np.tile(numbers.ravel(), copies) if numbers.size > 1 else numbers.reshape(())
    is_one_line = numbers.shape in ((shape[0], 1), (1, shape[1]))
    if is_one_line and (members is None or len(numbers) != members):  # as in NumPy
        return _spread(np.broadcast_to(numbers, shape), shape, members, name)
    if members is not None and len(numbers) == members and _fits(numbers.shape[1:], shape):
        return np.broadcast_to(
            numbers.reshape(members, prod(numbers.shape[1:])), (members, prod(shape))
        ).ravel()
    raise ValueError(
        f"{name} must have {_described(shape, members)}, but has shape {numbers.shape}"
    )
