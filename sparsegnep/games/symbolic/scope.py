"""Which symbols an expression may use, and where their numbers are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.expressions import column, depends, flat, occurring, pick
from sparsegnep.games.formulas import Aggregate, Parameter, Party, Relation, Take, Variable


class Side(IntEnum):
    """The vectors that hold the numbers."""

    X = 0
    Y = 1  # all aggregates, also those that the solver does not see
    PARAMETERS = 2
    MULTIPLIERS = 3


At = tuple[Vector, Vector, Vector, Vector]  # one vector per side
NOTHING = np.empty(0)


class Block(NamedTuple):
    """A column of a member's symbols. The members' numbers follow each other from `start`."""

    symbol: Expression
    side: Side
    start: int


def index(positions: Vector) -> Vector | slice:
    """A slice where that will do, which takes a view and no memory."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def runs(starts: Vector, lengths: Vector) -> Vector:
    """The ranges with these starts and lengths, one after the other."""
    offsets = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    return np.asarray(offsets + np.arange(len(offsets)))


@dataclass
class Members:
    """The symbols that only a family may use."""

    takes: list[Take]
    blocks: list[Block] = field(default_factory=list)

    @property
    def own(self) -> Expression:
        """One member's variables."""
        return self.blocks[0].symbol

    def symbols(self) -> Expression:
        """All of them."""
        return column([block.symbol for block in self.blocks] + [t.symbol for t in self.takes])

    def used_takes(self, expression: Expression) -> list[Take]:
        """Those that occur in an expression."""
        return [take for take in self.takes if depends(expression, take.symbol)]

    def reads(self, expression: Expression, common: Expression) -> list[Take]:
        """The ways in which an expression reads some common symbols: directly, or by takes."""
        direct = pick(common, occurring(common, expression))
        takes = [Take(direct, direct, np.arange(direct.numel())[None])] if direct.numel() else []
        return takes + [
            take for take in self.used_takes(expression) if depends(take.source, common)
        ]

    def taken(self, source: Expression, where: Vector) -> Expression:
        """A member's entries of a common column, with new symbols only where members differ."""
        if not len(where):  # a rank may have no member
            return ca.SX.zeros(where.shape[1])
        if source.is_constant():  # equal numbers count as one entry
            numbers, entry = np.unique(ca.DM(source).full().ravel(), return_inverse=True)
            source, where = ca.SX(numbers), entry[where]
        differs, taken = np.flatnonzero((where != where[0]).any(axis=0)), pick(source, where[0])
        if len(differs):
            self.takes.append(Take(ca.SX.sym("taken", len(differs)), source, where[:, differs]))
            taken[differs.tolist()] = self.takes[-1].symbol
        return taken


class Scope:
    """The *common* symbols, which all may use, side by side; and those of each family."""

    def __init__(
        self,
        parties: Sequence[Party],
        aggregates: Sequence[Aggregate],
        parameters: Sequence[Parameter],
        relations: Sequence[Relation] = (),
        parts: Mapping[Party, Expression] | None = None,
    ) -> None:
        self.parties = parties
        self.families = {p: Members(list(p.takes)) for p in parties if p.members is not None}
        self.symbols: list[Expression] = [ca.SX(0, 1)] * len(Side)
        self.positions: list[Vector] = [NOTHING] * len(Side)
        self._indices: list[Vector | slice] = [NOTHING] * len(Side)
        self.sizes = [0] * len(Side)
        parts = parts or {}
        self.own = [column([p.own(), parts[p]]) if p in parts else p.own() for p in parties]
        self.starts = self._place(Side.X, self.own, parties)
        self.parameter_starts = self._place(
            Side.PARAMETERS, [flat(p.symbol) for p in parameters], [p.family for p in parameters]
        )
        self.multipliers = [ca.SX.sym("v", relation.rows.numel()) for relation in relations]
        self.row_starts = self._place(
            Side.MULTIPLIERS, self.multipliers, [relation.holder for relation in relations]
        )
        self.aggregates: list[Aggregate] = []
        self.add_aggregates(aggregates)

    def add_aggregates(self, aggregates: Sequence[Aggregate]) -> None:
        """Append to y. This must precede all terms."""
        self.aggregates += aggregates
        symbols = [flat(aggregate.symbol) for aggregate in self.aggregates]
        starts = self._place(Side.Y, symbols, [None] * len(symbols))
        self.entries = {
            aggregate: np.arange(start, stop)
            for aggregate, start, stop in zip(self.aggregates, starts, starts[1:], strict=False)
        }

    def _place(
        self, side: Side, symbols: list[Expression], parties: Sequence[Party | None]
    ) -> Vector:
        """Lay out one side. Returns where each of the symbols begins, and the end."""
        lengths = np.array([symbol.numel() for symbol in symbols], dtype=int)
        counts = np.array([party.count if party else 1 for party in parties], dtype=int)
        starts, common = np.append(0, np.cumsum(lengths * counts)), []
        for number, (symbol, party) in enumerate(zip(symbols, parties, strict=True)):
            if party in self.families:
                self.families[party].blocks.append(Block(symbol, side, int(starts[number])))
            else:
                common.append(number)
        self.symbols[side] = column([symbols[number] for number in common])
        self.sizes[side] = int(starts[-1])
        self.positions[side] = runs(starts[common], lengths[common])
        self._indices[side] = index(self.positions[side])
        return starts

    @cached_property
    def variables(self) -> list[tuple[Party, Variable, Vector]]:
        """Each with its party and its positions in x."""
        found = []
        for number, party in enumerate(self.parties):
            first = 0
            for variable in party.variables:
                length = variable.symbol.numel()
                found.append((party, variable, self.member_positions(number, first, length)))
                first += length
        return found

    @cached_property
    def common(self) -> Expression:
        """The common symbols of all sides."""
        return column(self.symbols)

    @cached_property
    def moving(self) -> Expression:
        """The common symbols of x and y."""
        return column(self.symbols[: Side.PARAMETERS])

    def arguments(self, at: At) -> list[Vector]:
        """The numbers of the common symbols; a side may be left empty if it is not used."""
        return [v[where] if len(v) else v for v, where in zip(at, self._indices, strict=True)]

    def family_of(self, expression: Expression) -> Party | None:
        """The first family whose symbols an expression uses."""
        using = (
            p for p, members in self.families.items() if depends(expression, members.symbols())
        )
        return next(using, None)

    def member_positions(self, number: int, first: int, length: int) -> Vector:
        """Where a run of a party's variables is in x, for one member after the other."""
        members = np.arange(self.parties[number].count)[:, None] * self.own[number].numel()
        return np.ravel(self.starts[number] + first + members + np.arange(length))
