"""Vector functions that are pieced together from terms, and their sparse Jacobians."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.expressions import column
from sparsegnep.games.formulas import Party
from sparsegnep.games.symbolic.scope import NOTHING, At, Scope, Side, index
from sparsegnep.games.symbolic.terms import CommonTerm, MemberTerm, StraySymbol, Term, term_of
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.patterns import compact, with_values

NO_INDICES = np.empty(0, dtype=int)


class Piece(NamedTuple):
    """An expression of a party, or of none, and the entries that its values go to."""

    label: str
    party: Party | None
    expression: Expression
    targets: Vector


class Jacobian:
    """A CSR array on a fixed pattern, as a function."""

    def __init__(
        self, parts: list[tuple[Term, Vector]], side: Side, shape: tuple[int, int]
    ) -> None:
        rows, columns, self._values, self.constant = [NO_INDICES], [NO_INDICES], [], True
        for term, targets in parts:
            for entries in term.entries(side):
                if len(entries.rows):
                    rows.append(targets[entries.rows])
                    columns.append(entries.columns)
                    self._values.append(entries.values)
                    self.constant &= entries.constant
        self._assembly = Assembly(rows, columns, shape, by_rows=True)
        self.pattern = self._assembly.pattern

    def keep_columns(self, columns: Vector) -> None:
        """Drop the others, which must be empty."""
        self.pattern = compact(self.pattern[:, columns])

    def __call__(self, at: At) -> Sparse:
        assembled = self._assembly([NOTHING, *(values(at) for values in self._values)])
        return with_values(self.pattern, assembled.data)


class Stack:
    """All common pieces make one term, and each piece of a family makes another."""

    def __init__(self, scope: Scope, size: int, pieces: Iterable[Piece]) -> None:
        self._scope, self._size, self._pieces = scope, size, list(pieces)
        common = [piece for piece in self._pieces if piece.party not in scope.families]
        self.common = CommonTerm(scope, column([piece.expression for piece in common]))
        self.common_targets = np.concatenate([NO_INDICES, *(piece.targets for piece in common)])
        self.parts: list[tuple[Term, Vector]] = [(self.common, self.common_targets)]
        self.parts += [
            (MemberTerm(scope, piece.party, piece.expression), piece.targets)
            for piece in self._pieces
            if piece.party in scope.families
        ]

    def compiled(self, others: Vector | None = None) -> Callable[[At], Vector]:
        """The function. Entries without a piece are `others`, by default 0."""
        try:
            parts = [(term.values, index(targets)) for term, targets in self.parts if len(targets)]
        except StraySymbol:
            require_known_symbols(self._scope, self._pieces)
            raise
        size = self._size

        def values(at: At) -> Vector:
            stacked = np.zeros(size) if others is None else others.copy()
            for term, targets in parts:
                stacked[targets] = term(at)
            return stacked

        return values

    def jacobians(self) -> tuple[Jacobian, Jacobian]:
        """The derivatives by x and by y."""
        return self.jacobian(Side.X), self.jacobian(Side.Y)

    def jacobian(self, side: Side) -> Jacobian:
        """The derivative by the vector of one side."""
        return Jacobian(self.parts, side, (self._size, self._scope.sizes[side]))

    def is_affine(self, jacobians: Iterable[Jacobian]) -> bool:
        """A jump has a derivative of 0 on both sides, so constant derivatives are not enough."""
        constant = all(jacobian.constant for jacobian in jacobians)
        return constant and self.is_smooth()

    def is_smooth(self) -> bool:
        """Whether no formula has a kink or a jump."""
        return all(term.is_smooth() for term, _ in self.parts)

    def is_curved(self) -> Vector:
        """Marks the entries of common pieces that are not linear in the variables."""
        marks, x = np.zeros(self._size, dtype=bool), self._scope.symbols[Side.X]
        if x.numel() and len(self.common_targets):
            marks[self.common_targets] = ca.which_depends(self.common.expression, x, 2, True)
        return marks

    def aggregates_read(self) -> Vector:
        """Entries of y, some more than once."""
        return np.concatenate([term.aggregates_read() for term, _ in self.parts])


def require_known_symbols(scope: Scope, pieces: Iterable[Piece]) -> None:
    """Name the first piece with a stray symbol. This is slow, so it only finds the culprit."""
    for piece in pieces:
        try:
            _ = term_of(scope, piece.party, piece.expression).values
        except StraySymbol as error:
            raise ValueError(f"{piece.label} {_complaint(scope, error.args[0])}") from None


def _complaint(scope: Scope, symbol: Expression) -> str:
    if family := scope.family_of(symbol):
        return (
            f"uses {symbol}, which stands for one member of the family {family.name}; "
            "outside that member's own formulas, use the family's sum()"
        )
    return (
        f"uses the symbol {symbol}, which no player of this model owns; "
        "make it with player.variable() or model.parameter()"
    )
