"""Bounds and starting values, as functions of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.expressions import is_symbolic
from sparsegnep.games.formulas import Limit, Party, Relation
from sparsegnep.games.symbolic.scope import NOTHING, Scope
from sparsegnep.games.symbolic.stack import Piece, Stack
from sparsegnep.games.symbolic.terms import term_of

Limits = Callable[[Vector], Vector]
Given = tuple[str, Party | None, Limit, Vector]  # as a Piece, but it may hold numbers


def of_variables(scope: Scope, kind: str, default: float) -> Limits:
    """Their "lb", "ub" or "start"."""
    limit = attrgetter(kind)
    given = (
        (f"{kind} of {variable.name}", party, limit(variable), positions)
        for party, variable, positions in scope.variables
    )
    return _limits(scope, np.full(scope.starts[-1], default), given)


def of_rows(scope: Scope, relations: Sequence[Relation], kind: str) -> Limits:
    """Their "lb" or "ub"."""
    limit, starts = attrgetter(kind), scope.row_starts
    given = (
        (f"{kind} of {relation.name}", relation.holder, limit(relation), np.arange(start, stop))
        for relation, start, stop in zip(relations, starts, starts[1:], strict=False)
    )
    return _limits(scope, np.empty(starts[-1]), given)


def _limits(scope: Scope, numbers: Vector, given: Iterator[Given]) -> Limits:
    pieces = []
    for label, party, limit, positions in given:
        if is_symbolic(limit):
            pieces.append(Piece(label, party, limit, positions))
        elif limit is not None:
            numbers[positions] = limit
    if not pieces:
        return lambda parameters: numbers
    stack = Stack(scope, len(numbers), pieces)
    values = stack.compiled(numbers)
    if any(term.moves for term, _ in stack.parts):
        label = next(p.label for p in pieces if term_of(scope, p.party, p.expression).moves)
        raise ValueError(
            f"{label} may use only parameters and data; for anything else, write a relation "
            "with subject_to"
        )
    return lambda parameters: values((NOTHING, NOTHING, parameters, NOTHING))
