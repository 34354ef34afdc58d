"""Differentiating a Model's formulas."""

from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Function
from sparsegnep.autodiff.slopes import Entries, Jacobian, slopes
from sparsegnep.autodiff.values import JUMPS, MOVES, SLOT, Side, Terms, Values
from sparsegnep.games.game import Progress, Steering, silently
from sparsegnep.games.symbolic.effects import Effects
from sparsegnep.games.symbolic.formulation import Formulation
from sparsegnep.games.symbolic.names import located
from sparsegnep.games.symbolic.scope import Scope
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes
from sparsegnep.linalg.memo import Memo
from sparsegnep.problem.ownership import SHARED
from sparsegnep.ranks.across import ALONE, Across


class Derivatives(Formulation):
    """Everything about a model that does not depend on its parameters' values."""

    def __init__(
        self,
        scope: Scope,
        masks: tuple[Vector, Vector],
        progress: Progress = silently,
        steering: Steering = Steering.READERS,
        across: Across = ALONE,
    ) -> None:
        progress("reading the formulas")
        super().__init__(scope, masks, steering, across)
        program, n, self.memo = self._program, len(self._player), Memo()
        progress("differentiating the aggregates")
        self.B = TotalSlopes(program, self._totals, n)
        self._effects = Effects(program, *self._direct_slopes(across))
        self.nested = self.B.nested or self._has_pools or bool(len(self.slope_keys))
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
