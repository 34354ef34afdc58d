"""The players of a Model: one at a time, or many under one formula."""

from math import prod
from typing import Any

import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.draft import Draft
from sparsegnep.games.expressions import Shape, as_expression, as_shape, flat, is_symbolic
from sparsegnep.games.formulas import Aggregate, ModelConstraint, Parameter, Party
from sparsegnep.games.inputs import as_floats, as_integers, as_vector


class Player:
    """One player of a Model, as `Model.player` returns it."""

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
    ) -> Expression:
        """Add variables that this player chooses.

        Args:
            size: A length, or a pair (rows, columns).
            lb: Their lower bounds: numbers or expressions in parameters, as a scalar or in the
                variable's shape. In a family they may also have a first axis of members.
            ub: Their upper bounds, likewise.
            start: Where the solver begins, likewise.
            name: For messages, and for reading them from a result as "player.name".

        Returns:
            Their symbol. In a family it stands for one member's.
        """
        own = self._party.variables
        label = f"{self.name}.{name or f'x{len(own)}'}"
        variable = self._draft.variable(label, size, lb, ub, start, self._party)
        self._draft.changed()
        own.append(variable)
        return variable.symbol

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

    def subject_to(
        self, relation: Expression, *, lb: Any = None, ub: Any = None, name: str | None = None
    ) -> ModelConstraint:
        """Add a constraint that binds this player alone, though it may involve the others.

        Args:
            relation: Written with <=, >= or ==; or an expression, with `lb` or `ub`.
            lb: The expression's lower limits.
            ub: Its upper limits.
            name: For messages, and for reading its multiplier.

        Returns:
            The constraint, for `Model.multiplier` and `Model.derivative`.
        """
        return self._draft.constrain(relation, lb, ub, self._party, name)

    def __repr__(self) -> str:
        return f"Player({self.name!r})"


class Family(Player):
    """Many players with the same formulas, which are written once, for one member."""

    def __len__(self) -> int:
        return self._party.count

    def data(self, values: Any, *, name: str | None = None) -> Expression:
        """Give each member its own numbers.

        Args:
            values: An array whose first axis runs over the members, which `Model.set` can change.
                Or an expression, of which each member gets its row.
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
        numbers = as_floats(values, label)
        symbol = self._draft.symbol(label, self._shape(numbers, label))
        numbers = as_vector(numbers.ravel(), numbers.size, label, infinite=True)
        formulas.parameters.append(Parameter(label, symbol, numbers, self._party))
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

    def _shape(self, array: Vector, name: str) -> Shape:
        """That of one member's part."""
        if array.ndim not in (1, 2, 3) or len(array) != len(self) or 0 in array.shape[1:]:
            raise ValueError(
                f"{name} must have a first axis of {len(self)} members and at most two more, "
                f"but has shape {array.shape}"
            )
        return as_shape(array.shape[1:] or 1)

    def _entries(self, given: Any, size: float, name: str) -> Vector:
        indices = as_integers(given, name)
        self._shape(indices, name)
        if (outside := (indices < 0) | (indices >= size)).any():
            raise ValueError(
                f"{name} holds {indices[outside][0]}, but entries run from 0 to {size - 1:.0f}"
            )
        return indices

    def __repr__(self) -> str:
        return f"Family({self.name!r}, members={len(self)})"
