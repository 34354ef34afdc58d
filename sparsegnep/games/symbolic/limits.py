"""Bounds and starting values, as functions of the parameters."""

from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.expressions import is_symbolic
from sparsegnep.games.formulas import Limit, Party, Relation
from sparsegnep.games.symbolic.scope import NOTHING, Scope, Side
from sparsegnep.games.symbolic.stack import Piece, Stack
from sparsegnep.games.symbolic.terms import term_of

Given = tuple[str, Party | None, Limit, Vector]  # as a Piece, but it may hold numbers


class Limits:
    """Those that are not given keep their `numbers`."""

    def __init__(self, scope: Scope, numbers: Vector, given: Iterator[Given]) -> None:
        pieces = []
        for label, party, limit, positions in given:
            if is_symbolic(limit):
                pieces.append(Piece(label, party, limit, positions))
            elif limit is not None:
                numbers[positions] = limit
        self._numbers, self._stack = numbers, Stack(scope, len(numbers), pieces) if pieces else None
        if self._stack is None:
            return
        self._values = self._stack.compiled(numbers)
        if any(term.moves for term, _ in self._stack.parts):
            label = next(p.label for p in pieces if term_of(scope, p.party, p.expression).moves)
            raise ValueError(
                f"{label} may use only parameters and data; for anything else, write a relation "
                "with subject_to"
            )

    def __call__(self, parameters: Vector) -> Vector:
        return (
            self._values((NOTHING, NOTHING, parameters, NOTHING)) if self._stack else self._numbers
        )

    def slopes(self, parameters: Vector) -> Sparse | None:
        """By all parameters; None if they hold none."""
        at = NOTHING, NOTHING, parameters, NOTHING
        return self._stack and self._stack.jacobian(Side.PARAMETERS)(at)


def of_variables(scope: Scope, kind: str, default: float) -> Limits:
    """Their "lb", "ub" or "start"."""
    limit = attrgetter(kind)
    given = (
        (f"{kind} of {variable.name}", party, limit(variable), positions)
        for party, variable, positions in scope.variables
    )
    return Limits(scope, np.full(scope.starts[-1], default), given)


def of_rows(scope: Scope, relations: Sequence[Relation], kind: str) -> Limits:
    """Their "lb" or "ub"."""
    limit, starts = attrgetter(kind), scope.row_starts
    given = (
        (f"{kind} of {relation.name}", relation.holder, limit(relation), np.arange(start, stop))
        for relation, start, stop in zip(relations, starts, starts[1:], strict=False)
    )
    return Limits(scope, np.empty(starts[-1]), given)
