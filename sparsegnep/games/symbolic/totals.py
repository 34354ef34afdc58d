"""The aggregates y as a function of x, and their derivative B."""

from collections.abc import Callable
from functools import cached_property
from itertools import groupby
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.addition import Addition, Slopes, probes
from sparsegnep.games.expressions import column, flat
from sparsegnep.games.formulas import Aggregate
from sparsegnep.games.symbolic.scope import NOTHING, At, Scope, Side
from sparsegnep.games.symbolic.stack import Jacobian, Piece, Stack, require_known_symbols
from sparsegnep.games.symbolic.terms import CommonTerm, MemberTerm, StraySymbol
from sparsegnep.problem.bounds import Bounds
from sparsegnep.ranks.across import Across

Stage = tuple[Vector, Callable[[At], Vector]]


def _pieces(scope: Scope) -> list[Piece]:
    pieces = []
    for aggregate, entries in scope.entries.items():
        if family := aggregate.family:
            shape = family.count, aggregate.total.numel()
            entries = entries[np.broadcast_to(aggregate.at, shape)].ravel()
        pieces.append(Piece(aggregate.name, aggregate.family, aggregate.total, entries))
    return pieces


def chained(direct: Any, identity: Any, count: Callable[[Any], int]) -> Any:
    """(I - direct)⁻¹, numeric or symbolic, where each aggregate reads only earlier ones."""
    total, power = identity, direct
    while count(power):
        total, power = total + total @ power, power @ power
    return total


class Totals:
    """Evaluates all aggregates in order."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._size, self._stages = scope, len(scope.positions[Side.Y]), list[Stage]()
        try:
            for family, run in groupby(scope.aggregates, lambda aggregate: aggregate.family):
                group = list(run)
                self._stages += map(self._sum, group) if family else [self._formulas(group)]
        except StraySymbol:
            require_known_symbols(scope, _pieces(scope))
            raise

    def _formulas(self, group: list[Aggregate]) -> Stage:
        """One function for them all, in which later ones read the formulas of earlier ones."""
        totals: list[Expression] = [aggregate.total for aggregate in group]
        if len(group) > 1:
            symbols = [flat(aggregate.symbol) for aggregate in group]
            totals, _ = ca.substitute_inplace(symbols, totals, [], False)
        entries = np.concatenate([self._scope.entries[aggregate] for aggregate in group])
        return entries, CommonTerm(self._scope, column(totals)).values

    def _sum(self, aggregate: Aggregate) -> Stage:
        assert aggregate.family
        terms = MemberTerm(self._scope, aggregate.family, aggregate.total).values
        at, size, count = aggregate.at.ravel(), aggregate.symbol.numel(), aggregate.family.count

        def values(point: At) -> Vector:
            added = terms(point)
            if len(aggregate.at) != count:  # all members add to the same entries
                added = np.ones(count) @ added.reshape(count, len(at))
            return np.bincount(at, added, size)

        return self._scope.entries[aggregate], values

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        y = np.zeros(self._size)
        for entries, values in self._stages:
            y[entries] = values((x, y, parameters, NOTHING))
        return y


class TotalsOnRanks(Totals):
    """Each aggregate is completed over the ranks before a later one reads it."""

    def __init__(
        self,
        scope: Scope,
        slopes: "TotalSlopes",
        bounds: Bounds,
        parameters: Vector,
        across: Across,
    ) -> None:
        self._scope, self._size = scope, len(scope.positions[Side.Y])
        self._stages = [self._sum(a) if a.family else self._formulas([a]) for a in scope.aggregates]
        points = [(x, y, parameters, NOTHING) for x, y in probes(bounds, self._size)]
        values, number = np.zeros(self._size), np.zeros(self._size, dtype=int)
        for index, (entries, stage) in enumerate(self._stages):
            values[entries], number[entries] = stage(points[0]), index
        is_sum = np.array([bool(a.family) for a in scope.aggregates], dtype=bool)[number]
        self._addition = Addition(
            across,
            points[0][0],
            values,
            Slopes([slopes.direct(at) for at in points], slopes.formulas.is_curved()),
            is_sum,
            sums_if_plain=True,
            name=lambda entry: scope.aggregates[number[entry]].name,
        )
        # Whether such a constant was meant once or for each rank, nobody can tell.
        at_zero, is_plain = np.zeros(self._size), self._addition.is_sum & ~is_sum
        for entries, stage in self._stages:
            at_zero[entries] = stage((0 * points[0][0], *points[0][1:]))
        is_alike = across.total(at_zero != across.of_first(at_zero)) == 0
        doubtful = is_plain & is_alike & (at_zero != 0) & ~self._addition.is_curved
        if across.ranks > 1 and doubtful.any():
            raise ValueError(
                f"{scope.aggregates[number[np.argmax(doubtful)]].name} has the same constant on "
                "all ranks, which would add up; add that outside the aggregate"
            )

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        y = np.zeros(self._size)
        for entries, values in self._stages:
            y[entries] = self._addition.total(values((x, y, parameters, NOTHING)), x, entries)
        return y


class TotalSlopes:
    """The derivatives of each aggregate's own formula, and from them B."""

    def __init__(self, scope: Scope) -> None:
        size = len(scope.positions[Side.Y])
        self.formulas = Stack(scope, size, _pieces(scope))
        self._by_x, self._by_y = self.formulas.jacobians()
        self.constant = self.formulas.is_affine([self._by_x, self._by_y])
        self.nested = bool(self._by_y.pattern.nnz)

    def __call__(self, at: At, entries: Vector) -> Sparse:
        """These rows of B."""
        return self._rows(self._by_x(at), self._by_y(at), entries)

    @cached_property
    def _by_parameters(self) -> Jacobian:
        return self.formulas.jacobian(Side.PARAMETERS)

    def by_parameters(self, at: At, columns: Vector, entries: Vector) -> Sparse:
        """The derivative of these aggregates by some parameters."""
        return self._rows(self._by_parameters(at)[:, columns], self._by_y(at), entries)

    def direct(self, at: At) -> tuple[Sparse, Sparse]:
        """Those of the formulas, by x and by y."""
        return self._by_x(at), self._by_y(at)

    def pattern(self, entries: Vector) -> Sparse:
        """Which variables move these aggregates."""
        return self._rows(self._by_x.pattern.astype(bool), self._by_y.pattern.astype(bool), entries)

    def _rows(self, by_x: Sparse, by_y: Sparse, entries: Vector) -> Sparse:
        if not self.nested:
            return by_x if len(entries) == by_x.shape[0] else by_x[entries]
        identity = sparse.eye_array(by_y.shape[0], dtype=by_y.dtype, format="csr")
        rows = chained(by_y, identity, lambda power: power.nnz)[entries] @ by_x
        rows.sort_indices()
        return rows
