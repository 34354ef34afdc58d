"""Differentiating a game's formulas."""

from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.program import Function
from sparsegnep.autodiff.slopes import Entries, Jacobian, slopes
from sparsegnep.autodiff.values import JUMPS, MOVES, SLOT, Side, Terms, Values
from sparsegnep.games.game import Progress, silently
from sparsegnep.games.symbolic.effects import Effects
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes
from sparsegnep.games.symbolic.written_game import WrittenGame
from sparsegnep.linalg.memo import Memo
from sparsegnep.problem.ownership import SHARED
from sparsegnep.ranks.across import ALONE, Across

Written = TypeVar("Written", bound=WrittenGame, covariant=True)


class Derivatives(Generic[Written]):
    """Everything about a `written` game that does not depend on its parameters' values."""

    def __init__(
        self, written: Written, progress: Progress = silently, across: Across = ALONE
    ) -> None:
        self.written, self.memo = written, Memo()
        self._player = written.players_of_variables()
        program, n = written.program, len(self._player)
        progress("differentiating the aggregates")
        self.B = TotalSlopes(program, written.totals, n)
        self._effects = Effects(program, *self._direct_slopes(across))
        self.nested = self.B.nested or written.has_pools or bool(len(self.slope_of))
        self.B.entries.clear()
        self.totals = Totals(program, written.totals)
        progress("differentiating the costs")
        self.costs, self.rows = Function(program, written.costs), Function(program, written.rows)
        self.gradient = Function(program, self._gradient())
        progress("differentiating the constraints")
        of_rows = slopes(program, written.rows, (Side.X, Side.Y))
        self.linear = self._is_affine(self.rows, of_rows)
        forces = Values.constant(np.zeros(n)) if self.linear else self._forces
        read = program.places_read(Values.joined([self.gradient.values, forces]), Side.Y)
        written.is_shown[read] = True
        self._is_read = np.bincount(read, minlength=len(written.totals)) > 0
        self.shown = np.flatnonzero(written.is_shown)
        self.row_jacobian = self._jacobians(of_rows, len(written.owner))
        progress("finding the curvature")
        self.row_curvature = self._jacobians(slopes(program, forces, (Side.X, Side.Y)), n)
        of_gradient = slopes(program, self.gradient.values, (Side.X, Side.Y))
        self.jacobian = self._jacobians(of_gradient, n)
        # A jump in a cost leaves no trace in its gradient.
        self.affine = self._is_affine(self.gradient, of_gradient) and not self.costs.has(JUMPS)

    def read_by_players(self) -> Vector:
        """Marks the aggregates that the costs, F or its derivative read."""
        is_read = self._is_read.copy()
        is_read[self.written.program.places_read(self.written.costs, Side.Y)] = True
        return is_read

    def nesting(self) -> Sparse:
        """Which aggregates each one reads. On ranks, a sum also needs its slopes."""
        size, count = len(self.written.totals), len(self.slope_of)
        places = self.slope_of, np.arange(size - count, size)
        return self.B.by_y.pattern + sparse.csr_array((np.ones(count, bool), places), (size, size))

    def _direct_slopes(self, across: Across) -> tuple[Entries, Entries]:
        """Those of the aggregates' own formulas, by x and by y.

        Where a sum reads an aggregate or a single player, its slope adds up all members. So that
        becomes an aggregate too, which keeps JxF sparse and lets ranks complete it.
        """
        written = self.written
        by_x, by_y = self.B.entries
        of_x = np.flatnonzero(
            written.is_sum[by_x.rows] & written.is_single[self._player[by_x.columns]]
        )
        of_x = of_x[: 0 if across.is_split else None]  # no other rank reads that player
        self.slope_of = by_x.rows[of_x]  # for each aggregate that is added here: whose slope it is
        is_of_sum, first = written.is_sum[by_y.rows], len(written.totals)
        if len(of_x):
            by_x = by_x[np.arange(len(by_x.rows))]  # a copy, since B keeps the values
            by_x.values[of_x] = written.add_aggregates(by_x.values[of_x], are_sums=True)
        of_sums, of_all_ranks = self._as_aggregates(by_y[is_of_sum], across), None
        if not len(self.slope_of):
            return by_x, by_y
        if across.is_split:  # where B too needs the slopes of all members, also those of slopes
            second = slopes(written.program, written.totals[first:], [Side.Y])[0]
            second = Entries(first + second.rows, second.columns, second.values)
            of_all_ranks = Entries.joined([of_sums, self._as_aggregates(second, across)])
            written.is_shown[:] = True
        self.B = TotalSlopes(written.program, written.totals, len(self._player), of_all_ranks)
        by_y = Entries.joined([by_y[~is_of_sum], of_sums])
        return by_x, by_y[np.argsort(by_y.rows, kind="stable")]

    def _as_aggregates(self, by_y: Entries, across: Across) -> Entries:
        """These slopes of sums, and those that other ranks have, as new entries of y."""
        stride = np.int64(len(self.written.totals))
        own_keys = by_y.rows * stride + by_y.columns
        keys = np.unique(np.concatenate(across.gathered(own_keys)))
        if not len(keys):
            return by_y
        terms = Values.constant(np.zeros(len(keys)))
        terms[keys.searchsorted(own_keys)] = by_y.values
        rows, columns = (part.astype(SLOT) for part in np.divmod(keys, stride))
        self.slope_of = np.append(self.slope_of, rows)
        return Entries(rows, columns, self.written.add_aggregates(terms, are_sums=True))

    def _gradient(self) -> Values:
        """The costs' part of F."""
        written = self.written
        players = np.arange(len(written.sizes), dtype=SLOT)
        gradient = self._effects.gradient(
            written.costs, players, None, self._player, written.is_taker
        )
        gradient[len(gradient) - len(written.excess) :] = written.excess
        return gradient

    @cached_property
    def _forces(self) -> Values:
        """E v: what the rows add to F. Prices hold no rows, and parts no common equation."""
        written = self.written
        rows, player, n = np.arange(len(written.owner), dtype=SLOT), self._player, len(self._player)
        v = written.program.inputs(Side.MULTIPLIERS, rows)
        is_own, is_common = written.owner != SHARED, rows >= len(rows) - written.n_states
        own = written.rows[is_own], written.owner[is_own], v[is_own]
        parts = [self._effects.gradient(*own, player, written.is_taker)]
        holds = np.arange(n) < n - len(written.excess)
        follows = holds & ~np.isin(player, written.steering)
        for marks, holders in ((~is_own & ~is_common, holds), (is_common, follows)):
            if marks.any():
                shared = written.rows[marks], 0 * rows[marks], v[marks]
                parts.append(
                    self._effects.gradient(*shared, holders - np.int32(1), np.array([False]))
                )
        targets = np.tile(np.arange(n), len(parts))
        return written.program.sums(n, targets, Terms.of(Values.joined(parts)))

    def _is_affine(self, function: Function, entries: list[Entries]) -> bool:
        """A jump has a derivative of 0 on both sides, so constant derivatives are not enough."""
        written = self.written
        moves = any(written.program.has(part.values, MOVES).any() for part in entries)
        return self.B.constant and not moves and not function.has(JUMPS)

    def _jacobians(self, entries: list[Entries], height: int) -> tuple[Jacobian, Jacobian]:
        """By x, and by the aggregates that the solver sees."""
        written = self.written
        by_x, by_y = entries
        columns = (written.is_shown.cumsum(dtype=SLOT) - 1)[by_y.columns]
        by_y = Entries(by_y.rows, columns, by_y.values)
        return (
            Jacobian(written.program, by_x, (height, len(self._player))),
            Jacobian(written.program, by_y, (height, len(self.shown))),
        )

    @cached_property
    def by_parameters(self) -> list[tuple[Jacobian, Jacobian]]:
        """Of the gradient, the forces and the rows: the derivatives by parameters and by all y."""
        written = self.written
        widths, pairs = (written.n_parameters, len(written.totals)), []
        for values in (self.gradient.values, self._forces, written.rows):
            direct, by_y = (
                Jacobian(written.program, entries, (len(values), width))
                for entries, width in zip(
                    slopes(written.program, values, (Side.PARAMETERS, Side.Y)), widths, strict=True
                )
            )
            pairs.append((direct, by_y))
        return pairs
