"""Differentiating a Model's formulas."""

from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Function
from sparsegnep.autodiff.slopes import Entries, Jacobian, slopes
from sparsegnep.autodiff.values import JUMPS, MOVES, NO_INDICES, SLOT, Side, Terms, Values
from sparsegnep.games.game import Progress, Steering, silently
from sparsegnep.games.symbolic.effects import Effects
from sparsegnep.games.symbolic.expansion import Expansion, Piece
from sparsegnep.games.symbolic.limits import row_limits, variable_limits
from sparsegnep.games.symbolic.mistakes import require_complete
from sparsegnep.games.symbolic.names import Names, located
from sparsegnep.games.symbolic.scope import Scope, starts_of
from sparsegnep.games.symbolic.state_parts import Parts, state_parts
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes
from sparsegnep.linalg.memo import Memo
from sparsegnep.problem.ownership import SHARED
from sparsegnep.ranks.across import ALONE, Across


class Derivatives:
    """Everything about a model that does not depend on its parameters' values.

    The `masks` are the places and values of some parameters that count as constants.
    After the real players come the states' remainder as one, and each entry of a price, whose part
    of F is its excess. Given several ranks, the solver sees all sums, so that they agree on y.
    """

    def __init__(
        self,
        scope: Scope,
        masks: tuple[Vector, Vector],
        progress: Progress = silently,
        steering: Steering = Steering.READERS,
        across: Across = ALONE,
    ) -> None:
        progress("reading the formulas")
        require_complete(scope)
        self.scope, self.names, self.steering = scope, Names(scope), steering
        self.memo, self._expansion = Memo(), Expansion(scope)
        self._program = program = self._expansion.program
        self.masks = masks
        self._expansion.fix_parameters(*masks)
        self._number_players()
        self._read_formulas(across)
        self.parts = Parts(NO_INDICES, NO_INDICES, NO_INDICES)
        self.places = np.arange(scope.n, dtype=SLOT)  # in x, of the entries of the user's
        if scope.n_states:
            self._add_states()
        self._player = np.arange(len(self.sizes), dtype=SLOT).repeat(self.sizes)
        n = len(self._player)
        self.lb, self.ub, self.start = variable_limits(self._expansion, self.places, n)
        self.row_lb, self.row_ub = row_limits(self._expansion, self._is_equality, len(self.owner))
        del self._expansion

        progress("differentiating the aggregates")
        self.B = TotalSlopes(program, self._totals, n)
        self._effects = Effects(program, *self._direct_slopes(across))
        self.nested = self.B.nested or bool(len(self.slope_keys))
        self.B.entries.clear()
        self.totals = Totals(program, self._totals)
        progress("differentiating the costs")
        self.costs, self.rows = Function(program, self._costs), Function(program, self._rows)
        self.gradient = Function(program, self._gradient())
        progress("differentiating the constraints")
        of_rows = slopes(program, self._rows, (Side.X, Side.Y))
        self._require_takers_to_move_their_rows(of_rows[Side.X])
        self.linear = self._is_affine(self.rows, of_rows)
        forces = Values.constant(np.zeros(n)) if self.linear else self._forces
        read = program.places_read(Values.joined([self.gradient.values, forces]), Side.Y)
        self._is_shown[read] = True
        self.shown = np.flatnonzero(self._is_shown)
        self.row_jacobian = self._jacobians(of_rows, len(self.owner))
        progress("finding the curvature")
        self.row_curvature = self._jacobians(slopes(program, forces, (Side.X, Side.Y)), n)
        of_gradient = slopes(program, self.gradient.values, (Side.X, Side.Y))
        self.jacobian = self._jacobians(of_gradient, n)
        # A jump in a cost leaves no trace in its gradient.
        self.affine = self._is_affine(self.gradient, of_gradient) and not self.costs.has(JUMPS)

    def _number_players(self) -> None:
        scope = self.scope
        # Each entry of a price counts apart, or a large market would hide a small one's excess.
        self.n_prices = scope.n - scope.first_state - scope.n_states
        unowned = [scope.n_states] * bool(scope.n_states) + [1] * self.n_prices
        self.sizes = np.append(scope.sizes, unowned).astype(int)
        takers = np.repeat([p.price_taker for p in scope.parties], np.diff(scope.player_starts))
        self.is_taker = np.append(takers, np.ones(len(unowned))).astype(bool)
        owners = [
            np.repeat(scope.players(item.holder) if item.holder else SHARED, item.rows.numel())
            for item in scope.formulas.relations
        ]
        self.owner = np.concatenate([NO_INDICES, *owners]).astype(SLOT)
        self.row_starts = self.names.row_starts

    def _read_formulas(self, across: Across) -> None:
        scope, expansion, formulas = self.scope, self._expansion, self.scope.formulas
        pieces = [Piece(f"the objective of {p.name}", p, p.cost) for p in scope.parties]
        pieces += [Piece(f"the excess of {p.name}", None, p.equation) for p in formulas.prices]
        values, real = expansion.values(pieces), len(scope.sizes)
        self._excess = values[real:]
        self._costs = Values.joined([values[:real], Values.constant(0 * self.sizes[real:])])
        relations = expansion.relations(
            [
                Piece(item.name, item.holder, item.rows, item.lb is None)
                for item in formulas.relations
            ]
        )
        self._rows, self._is_equality = expansion.differences(relations), relations.is_equality
        self.is_unsigned = relations.equates_to_a_constant & (self.owner == SHARED)

        # The solver does not see the sums that only aggregates read.
        is_sum = np.array([item.family is not None for item in formulas.aggregates], dtype=bool)
        of_states = np.zeros(scope.n_states, dtype=bool)
        self.is_sum = np.append(of_states, is_sum.repeat(np.diff(scope.aggregate_starts)))
        self._is_shown = ~self.is_sum | expansion.is_read | across.is_split
        pieces = [
            Piece(f"the equation of {state.name}", None, state.equation, state.is_compared)
            for state in formulas.states
        ]
        equations = expansion.relations(pieces)
        if not equations.is_equality[np.repeat(*_compared(pieces))].all():
            raise ValueError("the equation of a state must be written with == in all its entries")
        self._defects = expansion.differences(equations)
        self._totals = expansion.totals(~is_sum | across.is_split)
        read = np.diff(np.flatnonzero(expansion.is_read).searchsorted(scope.aggregate_starts))
        self.has_all_sums = bool(read[is_sum].all())

    def _added_aggregates(self, formulas: Values, are_sums: bool) -> Values:
        """Append to y. The solver sees such sums only if a formula reads them."""
        first, count = len(self._totals), len(formulas)
        self._totals = Values.joined([self._totals, formulas])
        self.is_sum = np.append(self.is_sum, np.full(count, are_sums))
        self._is_shown = np.append(self._is_shown, np.full(count, not are_sums))
        return self._program.inputs(Side.Y, np.arange(first, first + count, dtype=SLOT))

    def _add_states(self) -> None:
        """Each player's parts end its variables. The rows are the bounds, then the equations."""
        scope, program, size = self.scope, self._program, self.scope.n_states
        defects = self._added_aggregates(self._defects, are_sums=False)
        outputs = Values.joined([self._costs, self._rows])
        holder = np.append(np.arange(len(self.sizes)), self.owner)
        self.parts = state_parts(program, scope, self._totals, outputs, holder, self.steering)
        player, entry, equation = self.parts
        counts = np.bincount(player, minlength=len(self.sizes))
        self.places += starts_of(counts)[:-1].repeat(self.sizes).astype(SLOT)
        self.part_places = (self.sizes.cumsum()[player] + np.arange(len(player))).astype(SLOT)
        self.sizes += counts
        self._expansion.place_x(self.places)
        added = [program.inputs(Side.X, self.part_places), self._expansion.states_in_x]
        entries = np.append(entry, np.arange(size))
        self._totals[:size] = program.sums(size, entries, Terms.of(Values.joined(added)))
        self._rows = Values.joined([self._rows, self._expansion.states, defects[equation[entries]]])
        shared = np.full(size, SHARED)
        self.owner = np.concatenate([self.owner, shared, player, shared]).astype(SLOT)
        lengths = [state.symbol.numel() for state in scope.formulas.states] + [len(entries)]
        self.row_starts = np.append(self.row_starts, self.row_starts[-1] + np.cumsum(lengths))

    def _direct_slopes(self, across: Across) -> tuple[Entries, Entries]:
        """Those of the aggregates' own formulas, by x and by y.

        Where a sum reads an aggregate or a single player, its slope adds up all members. So that
        becomes an aggregate too, which keeps JxF sparse and lets ranks complete it.
        """
        by_x, by_y = self.B.entries
        is_single = np.repeat(
            [p.members is None for p in self.scope.parties], np.diff(self.scope.player_starts)
        )
        is_single = np.append(is_single, np.zeros(len(self.sizes) - len(is_single))).astype(bool)
        of_x = np.flatnonzero(self.is_sum[by_x.rows] & is_single[self._player[by_x.columns]])
        of_x = of_x[: 0 if across.is_split else None]  # no other rank reads that player
        is_of_sum, stride = self.is_sum[by_y.rows], np.int64(len(self._totals))
        own_keys = (by_y.rows * stride + by_y.columns)[is_of_sum]
        keys = np.unique(np.concatenate(across.gathered(own_keys)))
        self.slope_keys = np.append(keys, -1 - of_x)
        if not len(self.slope_keys):
            return by_x, by_y
        of_y = Values.constant(np.zeros(len(keys)))
        of_y[keys.searchsorted(own_keys)] = by_y.values[is_of_sum]
        added = self._added_aggregates(Values.joined([by_x.values[of_x], of_y]), are_sums=True)
        self._is_shown |= across.is_split
        by_x = by_x[np.arange(len(by_x.rows))]  # a copy, since B keeps the values
        by_x.values[of_x] = added[: len(of_x)]
        rows, columns = (part.astype(SLOT) for part in np.divmod(keys, stride))
        by_y = Entries.joined([by_y[~is_of_sum], Entries(rows, columns, added[len(of_x) :])])
        self.B = TotalSlopes(self._program, self._totals, len(self._player))
        return by_x, by_y[np.argsort(by_y.rows, kind="stable")]

    def _gradient(self) -> Values:
        """The costs' part of F."""
        players = np.arange(len(self.sizes), dtype=SLOT)
        gradient = self._effects.gradient(self._costs, players, None, self._player, self.is_taker)
        gradient[len(gradient) - self.n_prices :] = self._excess
        return gradient

    @cached_property
    def _forces(self) -> Values:
        """E v: what the rows add to F. Prices hold no rows, and parts no common equation."""
        rows, player, n = np.arange(len(self.owner), dtype=SLOT), self._player, len(self._player)
        v = self._program.inputs(Side.MULTIPLIERS, rows)
        is_own, is_common = self.owner != SHARED, rows >= len(rows) - self.scope.n_states
        own = self._rows[is_own], self.owner[is_own], v[is_own]
        parts = [self._effects.gradient(*own, player, self.is_taker)]
        holds = np.arange(n) < n - self.n_prices
        follows = holds & ~np.isin(player, self.parts.player)
        for marks, holders in ((~is_own & ~is_common, holds), (is_common, follows)):
            if marks.any():
                shared = self._rows[marks], 0 * rows[marks], v[marks]
                parts.append(
                    self._effects.gradient(*shared, holders - np.int32(1), np.array([False]))
                )
        targets = np.tile(np.arange(n), len(parts))
        return self._program.sums(n, targets, Terms.of(Values.joined(parts)))

    def _is_affine(self, function: Function, entries: list[Entries]) -> bool:
        """A jump has a derivative of 0 on both sides, so constant derivatives are not enough."""
        moves = any(self._program.has(part.values, MOVES).any() for part in entries)
        return self.B.constant and not moves and not function.has(JUMPS)

    def _jacobians(self, entries: list[Entries], height: int) -> tuple[Jacobian, Jacobian]:
        """By x, and by the aggregates that the solver sees."""
        by_x, by_y = entries
        columns = (self._is_shown.cumsum(dtype=SLOT) - 1)[by_y.columns]
        by_y = Entries(by_y.rows, columns, by_y.values)
        return (
            Jacobian(self._program, by_x, (height, len(self._player))),
            Jacobian(self._program, by_y, (height, len(self.shown))),
        )

    def _require_takers_to_move_their_rows(self, by_x: Entries) -> None:
        scope = self.scope
        if not self.is_taker[: len(scope.sizes)].any():
            return
        moved = by_x.rows[self.owner[by_x.rows] == self._player[by_x.columns]]
        is_moved = np.diff(moved.searchsorted(self.names.row_starts)) > 0
        for relation, start, moves in zip(
            scope.formulas.relations, self.row_starts, is_moved, strict=False
        ):
            rows = self._rows[start : start + relation.size]
            if moves or not relation.holder or not self._program.has(rows, MOVES).any():
                continue
            if self.is_taker[self.owner[start]]:
                raise ValueError(
                    f"{relation.name} has no variable of {relation.holder.name}, who as a price "
                    "taker cannot move it; share it with model.subject_to"
                )

    def aggregate_name(self, entry: int) -> str:
        """Of an entry of y, in a model without states."""
        starts = self.scope.aggregate_starts
        if entry >= starts[-1]:
            entry = int(self.slope_keys[entry - starts[-1]] // starts[-1])
        return self.scope.formulas.aggregates[located(starts, entry)[0]].name

    @cached_property
    def by_parameters(self) -> list[tuple[Jacobian, Jacobian]]:
        """Of the gradient, the forces and the rows: the derivatives by parameters and by all y."""
        widths, pairs = (int(self.scope.parameter_starts[-1]), len(self._totals)), []
        for values in (self.gradient.values, self._forces, self._rows):
            direct, by_y = (
                Jacobian(self._program, entries, (len(values), width))
                for entries, width in zip(
                    slopes(self._program, values, (Side.PARAMETERS, Side.Y)), widths, strict=True
                )
            )
            pairs.append((direct, by_y))
        return pairs


def _compared(pieces: list[Piece]) -> tuple[Vector, Vector]:
    marks = np.array([piece.is_relation for piece in pieces], dtype=bool)
    return marks, np.array([piece.expression.numel() for piece in pieces], dtype=int)
