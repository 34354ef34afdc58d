"""Differentiating a Model's formulas."""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.expressions import column
from sparsegnep.games.formulas import Formulas, Party
from sparsegnep.games.game import Progress, silently
from sparsegnep.games.symbolic import limits
from sparsegnep.games.symbolic.completion import completed
from sparsegnep.games.symbolic.effects import Effects, link_nested_sums
from sparsegnep.games.symbolic.scope import Scope, Side
from sparsegnep.games.symbolic.stack import (
    NO_INDICES,
    Jacobian,
    Piece,
    Stack,
    require_known_symbols,
)
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes
from sparsegnep.problem.ownership import SHARED


class Derivatives:
    """Everything about a model that does not depend on its parameters' values.

    With `all_sums`, the solver also sees the sums that no cost or constraint reads.
    """

    def __init__(self, formulas: Formulas, progress: Progress, all_sums: bool = False) -> None:
        progress("reading the formulas")
        self.formulas, self.game, self._progress = formulas, completed(formulas, all_sums), progress
        game = self.game
        self.scope = scope = Scope(
            game.parties, game.aggregates, formulas.parameters, game.relations, game.parts
        )
        self._number_players()
        self._links = links = link_nested_sums(scope)
        self.nested_slopes = [np.append(link.rows, link.columns) for _, link, _ in links]
        self.totals = Totals(scope)
        costs = Stack(scope, len(self.sizes), self._costs())
        rows = Stack(scope, len(self.owner), self._rows())
        self.curved_rows = rows.is_curved
        self.costs, self.rows = costs.compiled(), rows.compiled()
        self.lb, self.ub, self.start = (
            limits.of_variables(scope, kind, default)
            for kind, default in (("lb", -np.inf), ("ub", np.inf), ("start", np.nan))
        )
        self.row_lb, self.row_ub = (limits.of_rows(scope, game.relations, k) for k in ("lb", "ub"))
        progress("differentiating the aggregates")
        self.B = TotalSlopes(scope)
        self.nested = self.B.nested or bool(links)
        self._effects = Effects(scope, self.B.formulas, links)
        gradient = Stack(scope, scope.starts[-1], self._gradient())
        self.gradient = gradient.compiled()
        progress("differentiating the constraints")
        self.row_jacobian = rows.jacobians()
        self.linear = self.B.constant and rows.is_affine(self.row_jacobian)
        forces = Stack(scope, scope.starts[-1], [] if self.linear else self._forces())
        progress("finding the constraints' curvature")
        self.row_curvature = forces.jacobians()
        progress("finding the costs' curvature")
        self.jacobian = gradient.jacobians()
        self.shown = self._shown_aggregates([costs, rows, gradient, forces])
        if all_sums:
            self.shown = np.arange(len(scope.positions[Side.Y]))
        for _, by_y in (self.row_jacobian, self.row_curvature, self.jacobian):
            by_y.keep_columns(self.shown)
        # A jump in a cost leaves no trace in its gradient.
        self.affine = self.B.constant and gradient.is_affine(self.jacobian) and costs.is_smooth()
        del self._effects, self._progress

    @cached_property
    def by_parameters(self) -> list[tuple[Jacobian, Jacobian]]:
        """Of the gradient, the forces and the rows: the derivatives by parameters and by y."""
        scope, self._progress = self.scope, silently
        self._effects = Effects(scope, self.B.formulas, self._links)
        stacks = [
            Stack(scope, scope.starts[-1], self._gradient()),
            Stack(scope, scope.starts[-1], self._forces()),
            Stack(scope, len(self.owner), self._rows()),
        ]
        del self._effects
        return [(stack.jacobian(Side.PARAMETERS), stack.jacobian(Side.Y)) for stack in stacks]

    def _number_players(self) -> None:
        parties = self.game.parties
        # Each entry of a price counts apart, or a large market would hide a small one's excess.
        self.counts = np.array([p.count if p.excess is None else p.excess.numel() for p in parties])
        self.sizes = np.repeat(
            np.diff(self.scope.starts) // np.maximum(self.counts, 1), self.counts
        )
        first = np.cumsum(self.counts) - self.counts
        self._players = {
            party: np.arange(start, start + party.count)
            for party, start in zip(parties, first, strict=True)
        }
        owners = [
            np.repeat(self._players[item.holder] if item.holder else SHARED, item.rows.numel())
            for item in self.game.relations
        ]
        self.owner = np.concatenate([np.empty(0, dtype=int), *owners]).astype(np.int32)

    def _costs(self) -> Iterator[Piece]:
        for party in self.game.parties:
            yield Piece(f"the objective of {party.name}", party, party.cost, self._players[party])

    def _rows(self) -> Iterator[Piece]:
        for item, start in zip(self.game.relations, self.scope.row_starts, strict=False):
            yield Piece(item.name, item.holder, item.rows, np.arange(start, start + item.size))

    def _shown_aggregates(self, stacks: list[Stack]) -> Vector:
        """The entries of y that the solver sees: not those of sums that only aggregates read."""
        shown, entries = np.zeros(len(self.scope.positions[Side.Y]), dtype=bool), self.scope.entries
        if any(aggregate.family for aggregate in entries):
            shown[np.concatenate([stack.aggregates_read() for stack in stacks])] = True
        for aggregate, own in entries.items():
            shown[own] |= aggregate.family is None
        return np.flatnonzero(shown)

    def _pieces(self, of_singles: Expression, of_members: dict[Party, Expression]) -> list[Piece]:
        """Of a vector with an entry per variable."""
        scope = self.scope
        pieces = [Piece("the model", None, of_singles, scope.positions[Side.X])]
        for party, start, stop in zip(scope.parties, scope.starts, scope.starts[1:], strict=False):
            if party in of_members:
                pieces.append(Piece(party.name, party, of_members[party], np.arange(start, stop)))
        return pieces

    def _own_gradients(self, scalars: Expression, what: str) -> Expression:
        count = scalars.numel()
        return self._effects.of_singles(
            scalars, lambda done: self._progress(f"differentiating {what}: {done} of {count}")
        )

    def _gradient(self) -> list[Piece]:
        """The costs' part of F, where a price has its excess."""
        singles = [party for party in self.game.parties if party.members is None]
        excess = [p for p in singles if p.excess is not None]
        require_known_symbols(
            self.scope, [Piece(f"the excess of {p.name}", p, p.excess, NO_INDICES) for p in excess]
        )
        gradient = self._own_gradients(column([party.cost for party in singles]), "the costs")
        cleared = column([party.excess for party in excess])
        gradient += column([ca.SX.zeros(gradient.numel() - cleared.numel()), cleared])
        return self._pieces(
            gradient, {p: self._effects.of_member(p, p.cost) for p in self.scope.families}
        )

    def _forces(self) -> list[Piece]:
        """E v: what the rows add to F."""
        scope, game, effects = self.scope, self.game, self._effects
        held: dict[Party | None, list[Expression]] = {p: [] for p in (*game.parties, None)}
        common = ca.SX(0)
        for relation, v in zip(game.relations, scope.multipliers, strict=True):
            if relation is game.common_equation:
                common = ca.dot(v, relation.rows)
            else:
                held[relation.holder].append(ca.dot(v, relation.rows))
        work = {
            party: ca.sum1(column(terms)) if terms else ca.SX(0) for party, terms in held.items()
        }
        singles = [party for party in game.parties if party.members is None]
        of_singles = self._own_gradients(column([work[p] for p in singles]), "own constraints")
        of_members = {family: effects.of_member(family, work[family]) for family in scope.families}
        sizes = [scope.own[number].numel() for number in effects.singles]
        for scalar, takers_only in ((work[None], False), (common, True)):
            holds = {
                p: p.excess is None and (p.price_taker or not takers_only) for p in game.parties
            }
            by_singles, by_members = effects.of_all(scalar)
            of_singles += by_singles * np.repeat([float(holds[p]) for p in singles], sizes)
            for family in filter(holds.get, by_members):
                of_members[family] += by_members[family]
        return self._pieces(of_singles, of_members)
