"""The players of a Model: one at a time, or many under one formula, and their items."""

from math import prod
from typing import Any

import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.draft import Draft
from sparsegnep.games.expressions import Shape, as_expression, as_shape, flat, is_symbolic
from sparsegnep.games.formulas import Aggregate, ModelConstraint, Parameter, Party, Total
from sparsegnep.games.inputs import as_floats, as_integers, as_vector
from sparsegnep.games.labels import (
    Labels,
    as_labels,
    is_long_table,
    matched,
    member_numbers,
    pandas_axes,
    unstacked,
)


class _Holder:
    """What has variables and constraints of its own."""

    def __init__(self, draft: Draft, party: Party) -> None:
        self._draft, self._party, self.name = draft, party, party.name

    def variable(
        self,
        size: int | tuple[int, int] = 1,
        *,
        lb: Any = None,
        ub: Any = None,
        start: Any = None,
        name: str | None = None,
        labels: Any = None,
    ) -> Expression:
        """Add variables that this player chooses.

        Args:
            size: A length, or a pair (rows, columns).
            lb: Their lower bounds: numbers or expressions in parameters, as a scalar or in the
                variable's shape. In a family they may also have a first axis of members.
            ub: Their upper bounds, likewise.
            start: Where the solver begins, likewise.
            name: For messages, and for reading them from a result as "player.name".
            labels: For their entries: a sequence, or for a matrix a pair of them.

        Returns:
            Their symbol. In a family it stands for one member's.
        """
        player = self._party
        while player.family:
            player = player.family
        label = f"{self.name}.{name or f'x{len(player.variables)}'}"
        variable = self._draft.variable(label, size, lb, ub, start, labels, self._party)
        variable.items = None if player is self._party else self._party
        self._draft.changed()
        player.variables.append(variable)
        return variable.symbol

    def subject_to(
        self,
        relation: Expression,
        *,
        lb: Any = None,
        ub: Any = None,
        name: str | None = None,
        labels: Any = None,
    ) -> ModelConstraint:
        """Add a constraint that binds this player alone, though it may involve the others.

        Args:
            relation: Written with <=, >= or ==; or an expression, with `lb` or `ub`.
            lb: The expression's lower limits.
            ub: Its upper limits.
            name: For messages, and for reading its multiplier.
            labels: For its rows: a sequence, or for a matrix a pair of them.

        Returns:
            The constraint, for `Model.multiplier` and `Model.derivative`.
        """
        return self._draft.constrain(relation, lb, ub, labels, self._party, name)


class Player(_Holder):
    """One player of a Model, as `Model.player` returns it."""

    def minimize(self, cost: Expression) -> None:
        """Let the player minimise `cost`, a scalar expression."""
        cost = as_expression(cost, f"the objective of {self.name}")
        if cost.numel() != 1:
            raise ValueError(
                f"the objective of {self.name} must be a scalar, but has {cost.numel()} entries"
            )
        self._draft.changed()
        self._party.cost = cost

    def maximize(self, payoff: Expression) -> None:
        """Let the player maximise `payoff`; `Result.costs` then holds its negative."""
        self.minimize(-as_expression(payoff, f"the objective of {self.name}"))

    def __repr__(self) -> str:
        return f"Player({self.name!r})"


class _Members(_Holder):
    """Many holders whose formulas are written once, for one of them."""

    def __len__(self) -> int:
        return self._party.count

    def data(self, values: Any, *, name: str | None = None) -> Expression:
        """Give each member its own numbers.

        Args:
            values: An array whose first axis runs over the members, which `Model.set` can change.
                A Series or DataFrame is matched by label. Or an expression, of which each member
                gets its row.
            name: For messages, and for `Model.set` as "family.name".

        Returns:
            A symbol for one member's part.
        """
        formulas = self._draft.extended()
        label = f"{self.name}.{name or f'data{len(formulas.parameters)}'}"
        if is_symbolic(values):
            source = as_expression(values, label)
            where = np.arange(source.numel()).reshape(source.shape)
            return self._draft.take(self._party, label, source, where, self._shape(where, label))
        numbers, columns = self._by_member(values, label)
        numbers = as_floats(numbers, label)
        symbol = self._draft.symbol(label, self._shape(numbers, label))
        numbers = as_vector(numbers.ravel(), numbers.size, label, infinite=True)
        formulas.parameters.append(Parameter(label, symbol, numbers, self._party, (columns, None)))
        return symbol

    def take(self, source: Any, where: Any) -> Expression:
        """Let each member read a few entries of a long expression.

        Args:
            source: An aggregate, or any expression that is common to all members. The entries of a
                matrix count row by row, as in `numpy.take`.
            where: Integers, members x the entries that each reads.

        Returns:
            A symbol for one member's entries.
        """
        label = f"{self.name}.take{len(self._party.takes)}"
        if not is_symbolic(source):
            numbers = as_floats(source, label)
            return self.data(numbers.take(self._entries(where, numbers.size, f"{label}: where")))
        source = as_expression(source, label)
        where = self._entries(where, source.numel(), f"{label}: where")
        return self._draft.take(self._party, label, source, where, self._shape(where, label))

    def sum(
        self, term: Expression, *, at: Any = None, size: int | tuple[int, int] | None = None
    ) -> Expression:
        """Add up an expression over all members.

        Args:
            term: One member's expression.
            at: Integers, members x entries of `term`. Each entry is then added to that entry of the
                total.
            size: With `at`, the total's length. By default it is just long enough.

        Returns:
            A symbol for the total, which is an aggregate.
        """
        formulas = self._draft.extended()
        label = f"{self.name}.sum{len(formulas.aggregates)}"
        term = as_expression(term, label)
        if at is None:
            if size is not None:
                raise ValueError(f"{label}: size needs at, which says where each entry is added")
            shape, at = term.shape, np.arange(term.numel())[None]
        else:
            shape = None if size is None else as_shape(size)
            at = self._entries(at, prod(shape) if shape else np.inf, f"{label}: at")
            if prod(at.shape[1:]) != term.numel():
                raise ValueError(
                    f"{label}: at must have shape ({len(self)}, {term.numel()}), members x "
                    f"entries of the term, but has shape {at.shape}"
                )
            shape, at = (
                shape or (int(at.max(initial=0)) + 1, 1),
                at.reshape(len(self), term.numel()),
            )
        symbol = self._draft.symbol(label, shape)
        formulas.aggregates.append(Aggregate(label, symbol, flat(term), self._party, at))
        return symbol

    def items(self, owner: Any, name: str | None = None, *, labels: Any = None) -> "Items":
        """Add things that the members own in different numbers, such as plants or links.

        Args:
            owner: Each item's member, in any order, by its number or its label.
            name: For messages, and the first part of the names of the items' variables.
            labels: One per item. By default, those of an `owner` that is a Series.

        Returns:
            The items. Their formulas are written once, and may use their owner's symbols.
        """
        name = f"items {len(self._draft.formulas.items)}" if name is None else str(name)
        if labels is None:
            labels, *_ = *pandas_axes(owner), None
        elif np.ndim(owner) == 1:
            labels = tuple(labels)
            owner = matched(owner, [(len(labels), labels)], f"{name}: owner")
        members = member_numbers(owner, len(self), self._party.labels, f"{name}: owner")
        labels = as_labels(labels, len(members), name)
        party = Party(name, len(members), labels=labels, family=self._party, owner=members)
        return Items(self._draft, self._draft.party(party))

    def total(self, term: Expression) -> Expression:
        """Add up an expression over one member's own items.

        Args:
            term: One item's expression.

        Returns:
            A symbol of the same shape, for use in that member's formulas. It is 0 without items.
        """
        formulas = self._draft.extended()
        label = f"{self.name}.total{len(formulas.totals)}"
        term = as_expression(term, label)
        symbol = self._draft.symbol(label, term.shape)
        formulas.totals.append(Total(label, flat(symbol), flat(term), self._party))
        return symbol

    def _by_member(self, values: Any, name: str) -> tuple[Any, Labels]:
        """Pandas data in the order of the members, and the labels of a DataFrame's columns."""
        axes, columns = [(len(self), self._party.labels)], None
        if is_long_table(values, self._party.labels):
            values = unstacked(values, name)
        if len(given := pandas_axes(values)) == 2:
            members = set(self._party.labels or ())
            is_turned = members.isdisjoint(given[0] or ()) and not members.isdisjoint(
                given[1] or ()
            )
            columns = self._draft.orders.in_known_order(given[not is_turned])
            axes.append((len(columns) if columns else values.shape[not is_turned], columns))
        return matched(values, axes, name), columns

    def _shape(self, array: Vector, name: str) -> Shape:
        """That of one member's part."""
        if array.ndim not in (1, 2, 3) or len(array) != len(self) or 0 in array.shape[1:]:
            raise ValueError(
                f"{name} must have a first axis of {len(self)} members and at most two more, "
                f"but has shape {array.shape}"
            )
        return as_shape(array.shape[1:] or 1)

    def _entries(self, given: Any, size: float, name: str) -> Vector:
        if pandas_axes(given):
            given, _ = self._by_member(given, name)
        indices = as_integers(given, name)
        self._shape(indices, name)
        if (outside := (indices < 0) | (indices >= size)).any():
            raise ValueError(
                f"{name} holds {indices[outside][0]}, but entries run from 0 to {size - 1:.0f}"
            )
        return indices


class Family(_Members, Player):
    """Many players with the same formulas, which are written once, for one member."""

    def __repr__(self) -> str:
        return f"Family({self.name!r}, members={len(self)})"


class Items(_Members):
    """What a family's members own in different numbers. Here each item counts as a member."""

    def __repr__(self) -> str:
        return f"Items({self.name!r}, count={len(self)})"
