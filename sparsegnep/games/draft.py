"""Adding checked entries to a Model's formulas."""

from functools import cached_property
from math import prod
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.autodiff.values import NO_INDICES
from sparsegnep.games.expressions import (
    Shape,
    as_expression,
    as_shape,
    column,
    end_entries,
    flat,
    is_symbolic,
    new_symbol,
    relation_sides,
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
)
from sparsegnep.games.game import Progress, silently
from sparsegnep.games.inputs import as_bounds, as_floats, as_vector
from sparsegnep.games.label_orders import LabelOrders
from sparsegnep.games.labels import Axes, as_axes, axes_of
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.formulation import Formulation, differentiated
from sparsegnep.games.symbolic.readings import Readings
from sparsegnep.games.symbolic.scope import Scope


class Draft:
    """The formulas, and what has been derived from them since their last change."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas
        self.orders = LabelOrders(formulas)
        self.derivatives: Derivatives[Formulation] | None = None
        self._has_fixed_masks = True
        self._matrices: dict[str, list[Expression]] = {}  # by name
        for matrix in formulas.matrices:
            self._matrices.setdefault(_stem(matrix[0]), []).append(matrix)

    def changed(self) -> Formulas:
        """The formulas, for a change to the game."""
        self.derivatives = None
        return self.extended()

    def extended(self) -> Formulas:
        """The formulas, for a new symbol that the game does not use yet."""
        for derived in ("scope", "readings"):
            vars(self).pop(derived, None)
        return self.formulas

    @cached_property
    def scope(self) -> Scope:
        """Where the symbols' numbers are."""
        return Scope(self.formulas)

    @cached_property
    def readings(self) -> Readings:
        """What reads the formulas off a result."""
        return Readings(self.scope)

    def differentiated(
        self, parameters: Vector, progress: Progress = silently, varied: Vector = NO_INDICES
    ) -> Derivatives[Formulation]:
        """The formulas' derivatives, for these parameters, and by those at the `varied` places.

        Padding is dropped, by taking masks of 0 and 1 as constants until they are first varied.
        """
        if self.derivatives:
            places, values = self.derivatives.written.masks
            if np.isin(varied, places).any() or not np.array_equal(parameters[places], values):
                self.derivatives, self._has_fixed_masks = None, False
        if self.derivatives is None:
            places = self.scope.masks(parameters) if self._has_fixed_masks else NO_INDICES
            places = NO_INDICES if np.isin(varied, places).any() else places
            self.derivatives = differentiated(self.scope, (places, parameters[places]), progress)
        return self.derivatives

    def symbol(self, name: str, shape: Shape) -> Expression:
        """New symbols."""
        symbol = new_symbol(name, shape)
        if shape[1] > 1:
            self.formulas.matrices.append(symbol)
            self._matrices.setdefault(name, []).append(symbol)
        return symbol

    def shaped(self, expression: Expression) -> Expression:
        """A matrix that was assembled from columns alone is stacked into one column again."""
        if expression.size2() == 1 or not expression.numel():
            return ca.vec(expression)
        for part in (expression[0], expression) if self._matrices else ():  # the first mostly tells
            for symbol in ca.symvar(part):
                if any(ca.depends_on(symbol, m) for m in self._matrices.get(_stem(symbol), ())):
                    return expression
        return ca.vec(expression)

    def party(self, party: Party) -> Party:
        """Add a player, a family or some items."""
        formulas = self.formulas
        if party.name in formulas.parties or any(party.name == p.name for p in formulas.items):
            raise ValueError(f"there is already a player named {party.name!r}")
        self.orders.require_order_of_data([party.labels], party.name)
        if party.family:
            self.extended().items.append(party)
        else:
            self.changed().parties[party.name] = party
        return party

    def axes(self, given: Any, shape: Shape, name: str) -> Axes:
        """Checked labels."""
        axes = as_axes(given, shape, name)
        self.orders.require_order_of_data(axes, name)
        return axes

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
        self,
        name: str,
        size: Any,
        lb: Any,
        ub: Any,
        start: Any,
        labels: Any,
        party: Party | None = None,
    ) -> Variable:
        """A variable with its limits checked, for the caller to add."""
        shape = as_shape(size)
        labels = self.axes(labels, shape, name)
        lb, ub = self._bounds(lb, ub, shape, labels, party, name)
        if start is not None:
            start = self.orders.matched(
                start, party, axes_of(None, shape, labels), f"{name}: start"
            )
            start = self._limit(start, shape, party, f"{name}: start", infinite=False)
        return Variable(name, self.symbol(name, shape), lb, ub, start, labels=labels)

    def constrain(
        self, relation: Any, lb: Any, ub: Any, labels: Any, holder: Party | None, name: str | None
    ) -> ModelConstraint:
        """Add a relation, or an expression between limits."""
        index = len(self.formulas.relations)
        name = name or f"constraint {index} ({f'of {holder.name}' if holder else 'shared'})"
        if isinstance(relation, bool | np.bool_):
            relation = float(relation)
        given = as_expression(relation, name)
        is_compared = lb is None and ub is None
        given = self.shaped(given) if is_compared else given
        rows, labels = flat(given), self.axes(labels, given.shape, name)
        if is_compared:
            sides = [relation_sides(entry, name) for entry in end_entries(rows)]
            if holder and rows.numel() == holder.members and _differ_by_numbers(sides):
                raise ValueError(
                    f"{name} gives each member all {holder.members} numbers of an array; "
                    "for one number each, pass the array through the family's data()"
                )
        else:
            require_no_relation(given, f"with lb or ub, {name}")
            lb, ub = self._bounds(lb, ub, given.shape, labels, holder, name)
        self.changed().relations.append(Relation(name, rows, lb, ub, holder, given.shape, labels))
        return ModelConstraint(name, index)

    def _bounds(
        self, lb: Any, ub: Any, shape: Shape, labels: Axes, party: Party | None, name: str
    ) -> tuple[Limit, Limit]:
        own = axes_of(None, shape, labels)
        lb = self.orders.matched(lb, party, own, f"{name}: lb")
        ub = self.orders.matched(ub, party, own, f"{name}: ub")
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


def _stem(symbol: Expression) -> str:
    """The name of the matrix that a symbol may be an entry of."""
    return str(symbol.name()).rpartition("_")[0]


def _differ_by_numbers(sides: list[tuple[Expression, Expression]]) -> bool:
    """Whether the first two relations are one formula with different constants."""
    rows = column([left - right for left, right in sides[:2]])
    if rows.numel() < 2 or rows[0].is_constant():
        return False
    return bool(ca.gradient(rows[0] - rows[1], column(ca.symvar(rows))).is_zero())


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
