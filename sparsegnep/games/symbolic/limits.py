"""Bounds and starting values, as functions of the parameters."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.program import Function
from sparsegnep.autodiff.slopes import Entries, Jacobian, slopes
from sparsegnep.autodiff.values import MOVES, NO_INDICES, NOTHING, Side
from sparsegnep.games.expressions import is_symbolic
from sparsegnep.games.formulas import Limit, Party
from sparsegnep.games.symbolic.expansion import Expansion, Piece
from sparsegnep.games.symbolic.names import located
from sparsegnep.games.symbolic.scope import starts_of

Given = tuple[str, Party | None, Limit, Vector]  # a label, a holder, a limit and its places


class Limits:
    """Those that are not given keep their `numbers`."""

    def __init__(self, expansion: Expansion, numbers: Vector, given: Iterable[Given]) -> None:
        pieces, places = [], []
        for label, holder, limit, own in given:
            if is_symbolic(limit):
                pieces.append(Piece(label, holder, limit))
                places.append(own)
            elif limit is not None:
                numbers[own] = limit
        self._program, values = expansion.program, expansion.values(pieces)
        if (moves := self._program.has(values, MOVES)).any():
            number, _ = located(starts_of([len(own) for own in places]), int(moves.argmax()))
            raise ValueError(
                f"{pieces[number].label} may use only parameters and data; for anything else, "
                "write a relation with subject_to"
            )
        self._numbers, self._places = numbers, np.concatenate([NO_INDICES, *places])
        self._formulas = Function(self._program, values)

    def __call__(self, parameters: Vector) -> Vector:
        if not len(self._places):
            return self._numbers
        numbers = self._numbers.copy()
        numbers[self._places] = self._formulas((NOTHING, NOTHING, parameters, NOTHING))
        return numbers

    @cached_property
    def _entries(self) -> Entries:
        return slopes(self._program, self._formulas.values, [Side.PARAMETERS], self._places)[0]

    def slopes(self, parameters: Vector) -> Sparse | None:
        """By all parameters; None if they hold none."""
        if not len(self._places):
            return None
        jacobian = Jacobian(self._program, self._entries, (len(self._numbers), len(parameters)))
        return jacobian((NOTHING, NOTHING, parameters, NOTHING))


def variable_limits(expansion: Expansion, places: Vector, n: int) -> list[Limits]:
    """The lb, ub and start of an x that has the user's at these places. States' bounds are rows."""
    scope, found = expansion.scope, []
    states = set(scope.formulas.states)
    for kind, default in (("lb", -np.inf), ("ub", np.inf), ("start", np.nan)):
        given = (
            (f"{kind} of {variable.name}", holder, getattr(variable, kind), places[own.ravel()])
            for variable, holder, own in scope.variables
            if kind == "start" or variable not in states
        )
        found.append(Limits(expansion, np.full(n, default), given))
    return found


def row_limits(expansion: Expansion, is_equality: Vector, size: int) -> list[Limits]:
    """The lb and ub of the constraints, then of the states' bounds, and of equations that are 0."""
    formulas = expansion.scope.formulas
    given = [(r.name, r.holder, (r.lb, r.ub), r.size) for r in formulas.relations]
    given += [
        (f"the bounds of {s.name}", None, (s.lb, s.ub), s.symbol.numel()) for s in formulas.states
    ]
    starts, lb, found = starts_of([length for *_, length in given]), np.zeros(size), []
    lb[np.flatnonzero(~is_equality)] = -np.inf
    for side, (kind, numbers) in enumerate((("lb", lb), ("ub", np.zeros(size)))):
        of_side = (
            (f"{kind} of {name}", holder, limits[side], start + np.arange(length))
            for (name, holder, limits, length), start in zip(given, starts, strict=False)
        )
        found.append(Limits(expansion, numbers, of_side))
    return found
