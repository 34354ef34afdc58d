"""Expressions compiled for evaluation: once, or once for each member of a family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.expressions import column, depends, occurring, pick
from sparsegnep.games.formulas import Party
from sparsegnep.games.symbolic.heartbeat import beat
from sparsegnep.games.symbolic.kernels import call, mapped
from sparsegnep.games.symbolic.scope import NOTHING, At, Scope, Side, runs
from sparsegnep.games.symbolic.slopes import Slopes, slopes


class StraySymbol(Exception):
    """An expression uses a symbol, the only argument, from outside its scope."""


@dataclass(frozen=True)
class Entries:
    """Entries of a Jacobian. Those in one place add up."""

    rows: Vector
    columns: Vector
    values: Callable[[At], Vector]
    constant: bool  # whether x and y leave them unchanged


def _function(inputs: Sequence[Expression], output: Expression) -> Any:
    beat()
    function = ca.Function("f", inputs, [output], {"allow_free": True})
    if function.has_free():
        raise StraySymbol(function.free_sx()[0])
    return function


def hoisted(expression: Expression, symbols: Expression) -> tuple[Expression, ...]:
    """New symbols stand in for the largest parts in `symbols` alone: the rest, those, the parts."""
    if not (symbols.numel() and expression.numel()):
        return expression, ca.SX(0, 1), ca.SX(0, 1)
    rest, new, parts = ca.extract_parametric(expression, symbols, {"extract_trivial": True})
    return rest, column(new), column(parts)


class CommonTerm:
    """A dense column in the common symbols."""

    def __init__(self, scope: Scope, expression: Expression) -> None:
        self._scope, self.expression = scope, expression
        self._slopes: dict[Side, Slopes] = {}

    @cached_property
    def values(self) -> Callable[[At], Vector]:
        """Compiled on first use, which raises StraySymbol."""
        if self.expression.is_constant():
            numbers = ca.DM(self.expression).full().ravel()
            return lambda at: numbers
        function, scope = _function(self._scope.symbols, self.expression), self._scope
        return lambda at: call(function, scope.arguments(at))

    @cached_property
    def moves(self) -> bool:
        """Whether it depends on x or y."""
        return depends(self.expression, self._scope.moving)

    def aggregates_read(self) -> Vector:
        """Entries of y."""
        return occurring(self._scope.symbols[Side.Y], self.expression)

    def is_smooth(self) -> bool:
        """Whether it has no jump."""
        return bool(self.expression.is_smooth())

    def slopes(self, side: Side) -> Slopes:
        """By the common symbols of a side."""
        if side not in self._slopes:
            self._slopes[side] = slopes(self.expression, self._scope.symbols[side])
        return self._slopes[side]

    def entries(self, side: Side) -> list[Entries]:
        """The derivative by the vector of a side."""
        found = self.slopes(side)
        term, columns = CommonTerm(self._scope, found.values), self._scope.positions[side]
        return [Entries(found.rows, columns[found.columns], term.values, not term.moves)]


class MemberTerm:
    """A dense column in one member's symbols, whose values run over all members."""

    def __init__(self, scope: Scope, family: Party, expression: Expression) -> None:
        self._scope, self._family, self.expression = scope, family, expression
        self._blocks = list(scope.families[family].blocks)
        self._takes = takes = scope.families[family].used_takes(expression)
        self._taken = column([take.symbol for take in takes])
        self._source = CommonTerm(scope, column([take.source for take in takes]))

    @cached_property
    def _where(self) -> Vector:
        """For each member, its entries of the joint source."""
        if len(self._takes) == 1:
            return self._takes[0].where
        where, start = [np.empty((self._family.count, 0), dtype=int)], 0
        for take in self._takes:
            where.append(take.where + start)
            start += take.source.numel()
        return np.hstack(where)

    @cached_property
    def values(self) -> Callable[[At], Vector]:
        """Compiled on first use. What all members have in common is computed once."""
        rest, new, parts = hoisted(self.expression, self._scope.common)
        inputs, count = [*(block.symbol for block in self._blocks), self._taken], self._family.count
        kernel = mapped(_function([*inputs, new], rest), count)
        common, source = CommonTerm(self._scope, parts).values, self._source.values
        spans = [(b.side, slice(b.start, b.start + count * b.symbol.numel())) for b in self._blocks]
        where = self._where.ravel()

        def values(at: At) -> Vector:
            own = [at[side][span] for side, span in spans]
            return kernel([*own, source(at).take(where) if len(where) else NOTHING, common(at)])

        return values

    @cached_property
    def moves(self) -> bool:
        """Whether it depends on x or y."""
        moving = self._blocks[0].symbol, self._scope.moving
        return self._source.moves or any(depends(self.expression, part) for part in moving)

    def aggregates_read(self) -> Vector:
        """Entries of y."""
        direct = occurring(self._scope.symbols[Side.Y], self.expression)
        return np.append(direct, self._source.aggregates_read())

    def is_smooth(self) -> bool:
        """Whether it has no jump."""
        return bool(self.expression.is_smooth()) and self._source.is_smooth()

    def entries(self, side: Side) -> list[Entries]:
        """The derivative by the vector of a side."""
        blocks, common = [b for b in self._blocks if b.side == side], self._scope.positions[side]
        lengths = np.array([block.symbol.numel() for block in blocks], dtype=int)
        first = np.append(runs(np.array([b.start for b in blocks], dtype=int), lengths), common)
        stride = np.append(np.repeat(lengths, lengths), np.zeros(len(common), dtype=int))
        symbols = column([*(block.symbol for block in blocks), self._scope.symbols[side]])
        rows, columns, term = self._by(symbols)
        columns = first[columns] + np.arange(self._family.count)[:, None] * stride[columns]
        direct = Entries(rows, columns.ravel(), term.values, not term.moves)
        (inner,) = self._source.entries(side)
        return [direct, self._through_takes(inner)] if len(inner.rows) else [direct]

    def _by(self, symbols: Expression) -> tuple[Vector, Vector, "MemberTerm"]:
        """The slopes by some symbols: all members' rows, one member's columns, and the values."""
        found = slopes(self.expression, symbols)
        found = found.selected(np.lexsort((found.columns, found.rows)))
        rows = np.arange(self._family.count)[:, None] * self.expression.numel() + found.rows
        return rows.ravel(), found.columns, MemberTerm(self._scope, self._family, found.values)

    def _through_takes(self, inner: Entries) -> Entries:
        """The chain rule: each slope by a taken entry meets that entry's own slopes."""
        shape = self._source.expression.numel(), int(inner.columns.max()) + 1
        own = sparse.csr_array((np.arange(len(inner.rows)), (inner.rows, inner.columns)), shape)
        # The slopes by taken constants are never used, but would make the others seem to move.
        live = np.flatnonzero(np.diff(own.indptr)[self._where].any(axis=0))
        rows, columns, term = self._by(pick(self._taken, live))
        entry = self._where[:, live[columns]].ravel()
        lengths = np.diff(own.indptr)[entry]
        of_inner = own.data[runs(own.indptr[entry], lengths)]
        of_outer = slice(None) if (lengths == 1).all() else np.repeat(np.arange(len(rows)), lengths)
        outer, by_source = term.values, inner.values
        return Entries(
            rows[of_outer],
            inner.columns[of_inner],
            lambda at: outer(at)[of_outer] * by_source(at).take(of_inner),
            inner.constant and not term.moves,
        )


Term = CommonTerm | MemberTerm


def term_of(scope: Scope, party: Party | None, expression: Expression) -> Term:
    """The kind of term that a party's expression needs."""
    if party in scope.families:
        return MemberTerm(scope, party, expression)
    return CommonTerm(scope, expression)
