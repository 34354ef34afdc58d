"""Writing a Model's formulas into a program, for all members and items at once."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.stages import Inputs
from sparsegnep.autodiff.tape import tape_of
from sparsegnep.autodiff.template import COMMON, STRAY, Table, Template
from sparsegnep.autodiff.values import SLOT, Side, Terms, Values
from sparsegnep.games.expressions import relation_sides
from sparsegnep.games.formulas import Party, Take, Total
from sparsegnep.games.symbolic.mistakes import foreign_symbol
from sparsegnep.games.symbolic.scope import Block, Scope, starts_of


class Piece(NamedTuple):
    """A column of expressions, or of comparisons, that is written once for all of `holder`."""

    label: str
    holder: Party | None
    expression: Expression
    is_relation: bool = False


class Relations(NamedTuple):
    """Rows for one piece after the other. One that is no comparison has 0 on its right."""

    left: Values
    right: Values
    is_equality: Vector
    equates_to_a_constant: Vector


class Expansion:
    """Aggregates are inputs of its program. So are states, unless they count as variables."""

    def __init__(self, scope: Scope, states_are_variables: bool = False) -> None:
        self.scope, self.program = scope, Program()
        sizes = scope.n, scope.aggregate_starts[-1], scope.parameter_starts[-1]
        self._inputs = [
            self.program.inputs(side, np.arange(size, dtype=SLOT))
            for side, size in zip(Side, sizes, strict=False)
        ]
        self.states_in_x = self._inputs[Side.X][scope.first_state :][: scope.n_states]
        if states_are_variables:
            self._inputs[Side.Y][: scope.n_states] = self.states_in_x
        self.y = self._inputs[Side.Y]
        self.states = self.y[: scope.n_states]
        self.is_read = np.zeros(sizes[Side.Y], dtype=bool)  # by any formula so far
        self._defined: dict[Block, Values] = {}

    def fix_parameters(self, places: Vector, values: Vector) -> None:
        """Take these as constants from now on."""
        self._inputs[Side.PARAMETERS][places] = Values.constant(values)

    def read_as_aggregates(self, places: slice, first: int) -> Values:
        """Let formulas read these entries of x from y, from `first` on. Returns those of x."""
        own = Values.joined([self._inputs[Side.X][places]])
        entries = np.arange(first, first + len(own), dtype=SLOT)
        self._inputs[Side.X][places] = self.program.inputs(Side.Y, entries)
        return own

    def place_x(self, places: Vector) -> None:
        """Let the program read the user's x from these places of a longer one."""
        stage = self.program.stages[1]
        assert isinstance(stage, Inputs)
        stage.places = places

    def values(self, pieces: Sequence[Piece]) -> Values:
        """Those of one piece after the other, each member by member."""
        if not any(piece.expression.numel() for piece in pieces):
            return Values.joined([])
        template = self._template(pieces)
        return self._fetched(pieces, template.left_sides, self._written(template))

    def relations(self, pieces: Sequence[Piece]) -> Relations:
        """The same with both sides of each comparison."""
        lengths = [piece.expression.numel() for piece in pieces]
        if not sum(lengths):
            none, no_marks = Values.joined([]), np.zeros(0, dtype=bool)
            return Relations(none, none, no_marks, no_marks)
        is_relation = np.repeat([piece.is_relation for piece in pieces], lengths)
        template = self._template(pieces, is_relation)
        marks = np.zeros((3, len(is_relation)), dtype=bool)
        marks[:, is_relation] = (
            template.is_malformed,
            template.is_equality,
            template.equates_to_a_constant,
        )
        for entry in np.flatnonzero(marks[0])[:1].tolist():
            piece, within = _located(pieces, entry)
            relation_sides(piece.expression[within], piece.label)  # which says what is wrong
        table, runs = self._written(template), list(self._runs(pieces))
        return Relations(
            self._fetched(pieces, template.left_sides, table),
            self._fetched(pieces, template.right_sides, table),
            *np.hstack([np.tile(marks[1:, span], self._count(domain)) for domain, span in runs]),
        )

    def differences(self, relations: Relations) -> Values:
        """Each left side less its right."""
        left, right = relations.left, relations.right
        terms = Terms.of(Values.joined([left, Values(-right.factor, right.slot)]))
        rows = np.arange(len(left))
        in_turn = np.column_stack([rows, len(rows) + rows]).ravel()
        return self.program.sums(len(rows), rows.repeat(2), terms[in_turn])

    def holder_and_values(self, label: str, expression: Expression) -> tuple[Party | None, Values]:
        """For an expression that may be of any family or items."""
        template = self._template([Piece(label, None, expression)], of_any_holder=True)
        domain = int(template.domain_of_sides[0].max(initial=COMMON))
        return self.scope.holders[domain], self._written(template).get(template.left_sides, domain)

    def totals(self, is_wanted: Vector) -> Values:
        """The formulas of y: of the marked aggregates and of all that are read. Others are 0."""
        aggregates, starts = self.scope.formulas.aggregates, self.scope.aggregate_starts
        is_done, targets, terms = np.zeros(len(aggregates), dtype=bool), [], []
        while True:
            is_read = np.diff(np.flatnonzero(self.is_read).searchsorted(starts)) > 0
            if not (due := np.flatnonzero((is_wanted | is_read) & ~is_done)).size:
                break
            is_done[due], batch = True, [aggregates[number] for number in due]
            terms.append(self.values([Piece(item.name, item.family, item.total) for item in batch]))
            for item, start in zip(batch, starts[due], strict=True):
                shape = item.family.count if item.family else 1, item.total.numel()
                at = np.broadcast_to(item.at, shape).ravel() if item.family else np.arange(shape[1])
                targets.append(start + at)
        added_at = np.concatenate([np.arange(self.scope.n_states), *targets])
        added = Terms.of(Values.joined([self.states_in_x, *terms]))
        return self.program.sums(starts[-1], added_at, added)

    def _count(self, domain: int) -> int:
        return len(self.scope.domains.lineage[domain])

    def _runs(self, pieces: Sequence[Piece]) -> Iterator[tuple[int, slice]]:
        """Domains, with the outputs that can be read together."""
        done = 0
        for domain, run in groupby(pieces, lambda piece: self.scope.domain(piece.holder)):
            lengths = [piece.expression.numel() for piece in run]
            for length in [sum(lengths)] if domain == COMMON else lengths:
                yield domain, slice(done, done := done + length)

    def _fetched(self, pieces: Sequence[Piece], nodes: Vector, table: Table) -> Values:
        return Values.joined(table.get(nodes[span], domain) for domain, span in self._runs(pieces))

    def _template(
        self,
        pieces: Sequence[Piece],
        is_relation: Vector | None = None,
        of_any_holder: bool = False,
    ) -> Template:
        """Raises ValueError if a piece uses a symbol that its holder does not see."""
        scope, outputs = self.scope, [piece.expression for piece in pieces]
        template = Template(
            tape_of(outputs, scope.symbols), scope.domain_of, scope.domains, is_relation
        )
        used = np.array(template.domain_of_sides)
        for domain, span in self._runs(pieces):
            if of_any_holder:
                domain = int(used[used < STRAY].max(initial=COMMON))
            is_seen = (used[:, span, None] == scope.domains.ancestors(domain)).any(axis=2)
            for entry in np.flatnonzero(~is_seen.all(axis=0))[:1].tolist():
                piece, within = _located(pieces, span.start + entry)
                raise foreign_symbol(scope, piece.label, piece.expression[within], domain)
        return template

    def _written(self, template: Template) -> Table:
        scope = self.scope
        ends = template.reads.searchsorted(scope.block_starts)
        read = {
            scope.blocks[number]: template.reads[ends[number] : ends[number + 1]] - start
            for number in np.flatnonzero(np.diff(ends)).tolist()
            for start in [scope.block_starts[number]]
        }
        self._define([block for block in read if block.definition and block not in self._defined])
        symbols = (
            (len(entries), self._of_block(block, entries)) for block, entries in read.items()
        )
        return template.written(self.program, scope.domains, symbols)

    def _of_block(self, block: Block, entries: Vector) -> Values:
        if isinstance(block.definition, Take):
            return self._defined[block][block.definition.where[:, entries].ravel()]
        if block.definition:
            members = np.arange(self._count(block.domain))[:, None]
            return self._defined[block][(members * block.symbols[0].numel() + entries).ravel()]
        if block.side == Side.Y:
            self.is_read[entries] = True
        return self._inputs[block.side][block.places[:, entries].ravel()]

    def _define(self, blocks: list[Block]) -> None:
        """Find the values of the takes' sources, and of the totals."""
        takes = {b: b.definition.source for b in blocks if isinstance(b.definition, Take)}
        labels = (str(block.symbols[0][0].name()).removesuffix("_0") for block in takes)
        sources = self.values([*map(Piece, labels, [None] * len(takes), takes.values())])
        starts = starts_of([source.numel() for source in takes.values()])
        for block, first, last in zip(takes, starts, starts[1:], strict=False):
            self._defined[block] = sources[first:last]
        for block in blocks:
            if isinstance(block.definition, Total) and block not in self._defined:
                self._defined[block] = self._total(block.definition)

    def _total(self, total: Total) -> Values:
        scope, domain = self.scope, self.scope.domain(total.holder)
        items, terms = self.holder_and_values(total.name, total.term)
        ancestors = scope.domains.ancestors(scope.domain(items))
        if domain not in ancestors[:-1]:  # the term is the same for all of a member's items
            kinds = [kind for kind in scope.formulas.items if kind.family is total.holder]
            if len(kinds) != 1:
                raise ValueError(
                    f"{total.name} must add up an expression of some items of {total.holder.name}"
                )
            items, terms = kinds[0], self.values([Piece(total.name, kinds[0], total.term)])
        depth, width = len(scope.domains.ancestors(domain)) - 1, total.term.numel()
        owner = scope.domains.lineage[scope.domain(items)][:, depth]
        targets = (np.int64(width) * owner[:, None] + np.arange(width)).ravel()
        return self.program.sums(width * total.holder.count, targets, Terms.of(terms))


def _located(pieces: Sequence[Piece], entry: int) -> tuple[Piece, int]:
    starts = starts_of([piece.expression.numel() for piece in pieces])
    number = int(starts.searchsorted(entry, side="right")) - 1
    return pieces[number], entry - int(starts[number])
