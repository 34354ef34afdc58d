"""A Model's symbols: who may use each, and where its numbers are."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.autodiff.tape import in_few_columns
from sparsegnep.autodiff.template import COMMON, Domains
from sparsegnep.autodiff.values import Side
from sparsegnep.games.expressions import flat
from sparsegnep.games.formulas import Formulas, Party, Take, Total, Variable


class Placed(NamedTuple):
    """A variable, its holder unless it is a state or a price, and its places in the user's x."""

    variable: Variable
    holder: Party | None
    places: Vector  # members x entries


@dataclass(eq=False)
class Block:
    """Columns of symbols. They stand for their `definition`, or for `places` in a vector."""

    symbols: list[Expression]
    domain: int
    side: Side = Side.X
    places: Vector = field(default_factory=lambda: np.empty((0, 0), dtype=int))  # members x entries
    definition: Take | Total | None = None


def starts_of(lengths: list[int] | Vector) -> Vector:
    """Where each of some runs begins, and the end."""
    return np.append(0, np.cumsum(lengths, dtype=int))


class Scope:
    """The user's x holds the players, states and prices; y the states and aggregates."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas, self.domains = formulas, Domains()
        self.parties = list(formulas.parties.values())
        self.holders: list[Party | None] = [None]  # by domain
        self._domain: dict[Party | None, int] = {}
        for party in (*(p for p in self.parties if p.members is not None), *formulas.items):
            owner = np.zeros(party.count, dtype=int) if party.owner is None else party.owner
            self._domain[party] = self.domains.add(self.domain(party.family), owner)
            self.holders.append(party)
        self.player_starts = starts_of([party.count for party in self.parties])
        self._first_player = dict(zip(self.parties, self.player_starts.tolist(), strict=False))
        self._place_variables()
        self.n_states = sum(state.symbol.numel() for state in formulas.states)
        self.first_state = int(self.sizes.sum())
        lengths = [aggregate.symbol.numel() for aggregate in formulas.aggregates]
        self.aggregate_starts = self.n_states + starts_of(lengths)
        self.parameter_starts = starts_of([len(item.values) for item in formulas.parameters])
        self._list_symbols()

    def domain(self, holder: Party | None) -> int:
        """That of the formulas which a player, a family or some items may write."""
        return self._domain.get(holder, COMMON)

    def players(self, holder: Party) -> Vector:
        """The player that each member is, or that each item belongs to."""
        if holder.members is None:
            return np.array([self._first_player[holder]])
        domain = self.domain(holder)
        family = self.holders[self.domains.ancestors(domain)[1]]
        assert family is not None
        return np.asarray(self._first_player[family] + self.domains.lineage[domain][:, 1])

    def _ranks(
        self, party: Party, items: Party | None
    ) -> tuple[Vector, Vector | int, Vector | int]:
        """Each item's member, its place among that member's, and each member's number of them."""
        if items is None:
            return np.arange(party.count), 0, 1
        member = self.domains.lineage[self.domain(items)][:, 1]
        counts, place = np.bincount(member, minlength=party.count), np.empty_like(member)
        place[np.argsort(member, kind="stable")] = np.arange(len(member))
        return member, place - starts_of(counts)[member], counts

    def _place_variables(self) -> None:
        """Each player's follow each other in order of creation, those of its items included."""
        self.variables: list[Placed] = []
        sizes, self.n = [np.empty(0, dtype=int)], 0
        for party in self.parties:
            size, offsets = np.zeros(party.count, dtype=int), []
            for variable in party.variables:
                member, rank, counts = self._ranks(party, variable.items)
                offsets.append((member, size[member] + variable.symbol.numel() * rank))
                size += variable.symbol.numel() * counts
            starts = self.n + size.cumsum() - size
            for variable, (member, offset) in zip(party.variables, offsets, strict=True):
                places = (starts[member] + offset)[:, None] + np.arange(variable.symbol.numel())
                self.variables.append(Placed(variable, variable.items or party, places))
            sizes.append(size)
            self.n += int(size.sum())
        self.sizes = np.concatenate(sizes)
        for variable in (*self.formulas.states, *self.formulas.prices):
            places = self.n + np.arange(variable.symbol.numel())[None]
            self.variables.append(Placed(variable, None, places))
            self.n += places.size

    def _list_symbols(self) -> None:
        formulas, states = self.formulas, set(self.formulas.states)
        given = [
            Block([flat(variable.symbol)], self.domain(holder), Side.X, places)
            for variable, holder, places in self.variables
            if variable not in states
        ]
        for item, start in zip(formulas.parameters, self.parameter_starts, strict=False):
            places = start + np.arange(len(item.values)).reshape(-1, item.symbol.numel())
            given.append(
                Block([flat(item.symbol)], self.domain(item.family), Side.PARAMETERS, places)
            )
        of_y = [state.symbol for state in formulas.states]
        of_y += [aggregate.symbol for aggregate in formulas.aggregates]
        entries = np.arange(self.aggregate_starts[-1])[None]
        self.blocks = [Block([*map(flat, of_y)], COMMON, Side.Y, entries)]
        for side in (Side.X, Side.PARAMETERS):  # one block, however many single players there are
            common = [block for block in given if (block.domain, block.side) == (COMMON, side)]
            places = np.hstack([np.empty((1, 0), dtype=int), *(block.places for block in common)])
            self.blocks.append(Block([block.symbols[0] for block in common], COMMON, side, places))
        self.blocks += [block for block in given if block.domain != COMMON]
        definitions: list[tuple[Party, Take | Total]] = [(t.holder, t) for t in formulas.totals]
        definitions += [(p, take) for p in (*self.parties, *formulas.items) for take in p.takes]
        self.blocks += [Block([d.symbol], self.domain(p), definition=d) for p, d in definitions]
        self.symbols = in_few_columns([part for block in self.blocks for part in block.symbols])
        self.block_starts = starts_of(
            [sum(part.numel() for part in block.symbols) for block in self.blocks]
        )
        self._block_domains = np.array([block.domain for block in self.blocks])

    def masks(self, parameters: Vector) -> Vector:
        """The places of data with several numbers per member: some 0, and the rest 1."""
        found, starts = [np.empty(0, dtype=int)], self.parameter_starts
        for item, first, last in zip(self.formulas.parameters, starts, starts[1:], strict=False):
            values = parameters[first:last]
            is_wide = item.family is not None and item.symbol.numel() > 1
            if is_wide and 0 < (values == 1).sum() == np.count_nonzero(values) < len(values):
                found.append(np.arange(first, last))
        return np.concatenate(found)

    def domain_of(self, symbols: Vector) -> Vector:
        """That of each of some ascending places among all symbols."""
        return self._block_domains.repeat(np.diff(symbols.searchsorted(self.block_starts)))
