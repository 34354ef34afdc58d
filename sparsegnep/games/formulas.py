"""The expressions of a Model, as they were written.

A *party* is a single player, a family, or the items that a family's members own. A family's
expressions are those of one member, and its arrays run over all members, flattened row by row.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.expressions import Shape, column, flat
from sparsegnep.games.labels import NO_AXES, Axes, Labels
from sparsegnep.games.pickling import packed, unpacked, unpacked_lists

Limit = Any  # a bound or start: numbers, or a column of expressions in parameters
PICKLE_VERSION = 3  # the fields that version 2 lacks have their defaults


@dataclass(eq=False)
class Variable:
    """A player's variable, a state or a price. The last two need an `equation`."""

    name: str
    symbol: Expression
    lb: Limit
    ub: Limit
    start: Limit = None
    equation: Expression = None
    is_compared: bool = False  # whether that still has its ==
    items: "Party | None" = None  # which each have one, if the members do not
    labels: Axes = NO_AXES


@dataclass(eq=False)
class Take:
    """A member's symbols for the entries `where[member]` of a column."""

    symbol: Expression
    source: Expression
    where: Vector


@dataclass(eq=False)
class Party:
    """A single player, a family of `members`, or so many items of a `family`.

    The variables of items are listed with those of the players that own them.
    """

    name: str
    members: int | None = None
    price_taker: bool = False
    variables: list[Variable] = field(default_factory=list)
    cost: Expression = None
    takes: list[Take] = field(default_factory=list)
    labels: Labels = None
    family: "Party | None" = None
    owner: Vector | None = None  # each item's member of that

    @property
    def count(self) -> int:
        """The number of players or items."""
        return 1 if self.members is None else self.members

    def own(self) -> Expression:
        """One player's variables."""
        return column([flat(variable.symbol) for variable in self.variables])


@dataclass(eq=False)
class Total:
    """A member's symbols for the sum of `term` over its own items."""

    name: str
    symbol: Expression
    term: Expression
    holder: Party


@dataclass(eq=False)
class Aggregate:
    """A symbol for `total`. With a family, it sums the members' totals into their entries `at`."""

    name: str
    symbol: Expression
    total: Expression
    family: Party | None = None
    at: Vector = field(default_factory=lambda: np.empty((0, 0), dtype=int))
    labels: Axes = NO_AXES


@dataclass(eq=False)
class Parameter:
    """A symbol for numbers; with a family, for one member's share of them."""

    name: str
    symbol: Expression
    values: Vector
    family: Party | None = None
    labels: Axes = NO_AXES


@dataclass(eq=False)
class Relation:
    """lb <= rows <= ub, held by a party, or without one by all. Without limits, rows compare."""

    name: str
    rows: Expression
    lb: Limit
    ub: Limit
    holder: Party | None
    shape: Shape
    labels: Axes = NO_AXES

    @property
    def size(self) -> int:
        """The number of rows, of all members."""
        return self.shape[0] * self.shape[1] * (self.holder.count if self.holder else 1)


@dataclass(frozen=True)
class ModelConstraint:
    """What `subject_to` returns; `Model.multiplier` reads its multiplier from a result."""

    name: str
    index: int = field(repr=False)


@dataclass
class Formulas:
    """Lists that grow as the model is written. An aggregate reads only those before it."""

    parties: dict[str, Party] = field(default_factory=dict)
    aggregates: list[Aggregate] = field(default_factory=list)
    parameters: list[Parameter] = field(default_factory=list)
    relations: list[Relation] = field(default_factory=list)
    states: list[Variable] = field(default_factory=list)
    prices: list[Variable] = field(default_factory=list)
    matrices: list[Expression] = field(default_factory=list)  # the symbols that are no columns
    items: list[Party] = field(default_factory=list)
    totals: list[Total] = field(default_factory=list)

    def parameter_values(self) -> Vector:
        """Those of all parameters and data, in order of creation."""
        return np.concatenate([np.empty(0), *(item.values for item in self.parameters)])

    def __getstate__(self) -> dict[str, Any]:
        return {"version": PICKLE_VERSION, "contents": packed(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("version", 1) > PICKLE_VERSION:
            raise ValueError("this Model was pickled by a later release of sparsegnep")
        stored = unpacked(state["contents"]) if "version" in state else vars(_migrated(state))
        vars(self).update(vars(Formulas()) | stored)


def _migrated(state: dict[str, Any]) -> Formulas:
    """Version 1 kept parallel lists, with the expressions apart."""
    variables, costs, aggregates, totals, parameters, rows = unpacked_lists(state["expressions"], 6)

    def name(symbol: Expression) -> str:
        return str(symbol[0].name()).removesuffix("_0" if symbol.numel() > 1 else "")

    symbols, parties = iter(variables), []
    for player, bounds, cost in zip(state["players"], state["bounds"], costs, strict=True):
        own = [Variable(name(s), s, *pair) for pair, s in zip(bounds, symbols, strict=False)]
        parties.append(Party(player, variables=own, cost=cost if cost.numel() else None))
    holders = [*parties, None]  # the owner of a shared row was -1
    return Formulas(
        {party.name: party for party in parties},
        [Aggregate(name(s), s, total) for s, total in zip(aggregates, totals, strict=True)],
        [Parameter(name(s), s, v) for s, v in zip(parameters, state["values"], strict=True)],
        [
            Relation(
                label,
                row,
                np.where(equal, 0.0, -np.inf),
                np.zeros(len(equal)),
                holders[owner],
                row.shape,
            )
            for label, row, equal, owner in zip(
                state["names"], rows, state["equalities"], state["owners"], strict=True
            )
        ],
    )
