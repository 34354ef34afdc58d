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
    """One player of a Model."""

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
        """New variables: a column of `size`, or a matrix if that is a pair.

        `lb`, `ub` and `start` are numbers or expressions in parameters, as a scalar or in the
        variable's shape. In a family they may also have a first axis of members.
        """
        own = self._party.variables
        label = f"{self.name}.{name or f'x{len(own)}'}"
        variable = self._draft.variable(label, size, lb, ub, start, self._party)
        self._draft.changed()
        own.append(variable)
        return variable.symbol

    def minimize(self, cost: Expression) -> None:
        """Set the cost, a scalar expression."""
        cost = as_expression(cost, f"the objective of {self.name}")
        if cost.numel() != 1:
            raise ValueError(
                f"the objective of {self.name} must be a scalar, but has {cost.numel()} entries"
            )
        self._draft.changed()
        self._party.cost = cost

    def maximize(self, payoff: Expression) -> None:
        """Set the payoff; `Result.costs` then holds its negative."""
        self.minimize(-as_expression(payoff, f"the objective of {self.name}"))

    def subject_to(
        self, relation: Expression, *, lb: Any = None, ub: Any = None, name: str | None = None
    ) -> ModelConstraint:
        """Add an own constraint, which may involve the others.

        It is a relation written with <=, >= or ==, or an expression with `lb` or `ub`.
        """
        return self._draft.constrain(relation, lb, ub, self._party, name)

    def __repr__(self) -> str:
        return f"Player({self.name!r})"


class Family(Player):
    """Many players with the same formulas, which are written once, for one member."""

    def __len__(self) -> int:
        return self._party.count

    def data(self, values: Any, *, name: str | None = None) -> Expression:
        """A symbol for one member's part of an array whose first axis runs over the members.

        Numbers can be changed by `Model.set`. An expression gives each member its row.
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
        """A symbol for the entries `where[member]` of an aggregate, or of any common expression.

        The entries of a matrix count row by row, as in `numpy.take`.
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
        """The total of a member's expression over all members. It is an aggregate.

        With `at`, integers of members x entries of `term`, each entry is added to that entry
        of a total of `size`, which by default is just long enough.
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
