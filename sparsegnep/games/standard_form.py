"""A game in the paper's form: bounds, rows g(x) <= 0 and rows h(x) = 0."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.copies import first_copies
from sparsegnep.games.game import Game, variable_players
from sparsegnep.games.inputs import as_vector
from sparsegnep.problem.ownership import SHARED, own_gradients, split_by_player
from sparsegnep.problem.patterns import compact, diagonal_matrix, same_pattern, scaled, stack_rows


@dataclass(frozen=True)
class RowDerivatives:
    """First derivatives of the rows (g, then h) and of the aggregates."""

    by_x: Sparse
    by_y: Sparse
    own: Sparse  # the transpose of E
    aggregate: Sparse
    symmetric: bool  # whether `own` is the rows' whole derivative, as for shared rows

    @cached_property
    def forces(self) -> Sparse:
        """The paper's E."""
        return self.own.T


class StandardForm:
    """Orders the inequalities as lower bounds, upper bounds, rows of g.

    Multipliers follow that order and end with those of h. A fixed variable is a row of h.
    With `merge`, copies of a row that several players hold are stored once (Corollary 4.3).
    Rosen's `weights` multiply the players' costs.
    """

    def __init__(self, game: Game, weights: Any = None, *, merge: bool = False) -> None:
        self.game = game
        self.n, self.k = len(game.lb), game._aggregate.shape[0]
        self.player = variable_players(game)
        self.player_starts = np.cumsum(game.sizes) - game.sizes
        self.weights = None
        if weights is not None:
            self.weights = as_vector(weights, len(game.sizes), "weights")
            if (self.weights <= 0).any():
                raise ValueError("weights must be positive")
        self._order_bounds()
        self._order_rows()
        self.linear = game._rows.linear
        self._constant_curvature: tuple[Sparse, Sparse] | None = None
        self._constant: RowDerivatives | None = None
        # Row j as given is stored as row stored_as[j]; None while no copies are merged.
        self.stored_as: Vector | None = None
        self.kept: Vector | slice = slice(None)
        self.owner, self.n_inequalities = self.given_owner, self.given_inequalities
        probed = self.derivatives(*self._probe(0))
        self.holders = self._count_holders(probed)
        if merge:
            self._merge_copies(probed)
        self.shared_rows = np.flatnonzero(self.holders > 1)
        self.n_rows = len(self.owner)
        self.m = self.n_bounds + self.n_inequalities

    def _order_bounds(self) -> None:
        lb, ub = self.game.lb, self.game.ub
        free = lb != ub
        self.fixed = np.flatnonzero(~free)
        has_lower, has_upper = np.isfinite(lb) & free, np.isfinite(ub) & free
        # A slice makes the common case of a bound on everything a view, not a gather.
        self.lower = slice(None) if has_lower.all() else np.flatnonzero(has_lower)
        self.upper = slice(None) if has_upper.all() else np.flatnonzero(has_upper)
        self.n_lower = int(has_lower.sum())
        self.n_bounds = self.n_lower + int(has_upper.sum())

    def _order_rows(self) -> None:
        rows, fixed_at = self.game._rows, self.game.lb[self.fixed]
        lb, ub = np.append(rows.lb, fixed_at), np.append(rows.ub, fixed_at)
        below = np.flatnonzero(np.isfinite(lb) & (lb != ub))
        above = np.flatnonzero(np.isfinite(ub) & (lb != ub))
        sides = np.concatenate([below, above])
        order = np.argsort(np.searchsorted(rows.offsets, sides, side="right"), kind="stable")
        equal = np.flatnonzero(lb == ub)
        self.source = np.concatenate([sides[order], equal])
        self.sign = np.concatenate([np.where(order < len(below), -1.0, 1.0), np.ones(len(equal))])
        self.limit = np.where(self.sign < 0, lb[self.source], ub[self.source])
        self.given_inequalities = len(sides)
        self.given_owner = np.append(rows.owner, self.player[self.fixed])[self.source]
        self._in_order = np.array_equal(self.source, np.arange(len(lb)))

    def _probe(self, seed: int) -> tuple[Vector, Vector]:
        """A generic point inside the bounds, where nothing vanishes or agrees by accident."""
        lb, ub = self.game.lb, self.game.ub
        width = np.minimum(ub - lb, 1.0)
        share = np.random.default_rng(seed).uniform(0.1, 0.9, self.n)
        x = np.clip(0.0, lb, ub - width) + share * width
        return x, self.game._aggregates(x)

    def _count_holders(self, probed: RowDerivatives) -> Vector:
        holders = np.ones(len(self.owner))
        shared = np.flatnonzero(self.owner == SHARED)
        if shared.size:
            _, rows, _ = split_by_player(probed.own[shared], self.player)
            holders[shared] = np.maximum(np.bincount(rows, minlength=len(shared)), 1)
        return holders

    @staticmethod
    def _involves_others(by_x: Sparse, by_y: Sparse, own: Sparse) -> Vector:
        return np.asarray(
            (np.diff(by_x.indptr) != np.diff(own.indptr)) | (np.diff(by_y.indptr) > 0)
        )

    def _merge_copies(self, probed: RowDerivatives) -> None:
        foreign = self._involves_others(probed.by_x, probed.by_y, probed.own)
        candidates = np.flatnonzero(foreign & (self.owner != SHARED))
        if len(candidates) < 2:
            return
        with np.errstate(all="ignore"):
            columns = [self.rows(*self._probe(seed))[candidates] for seed in (1, 2)]
            # A large limit would hide the coefficients in the values alone.
            x, y = self._probe(3)
            columns.append((probed.by_x @ x + probed.by_y @ y)[candidates])
            columns.append(candidates < self.n_inequalities)
            found = first_copies(np.column_stack(columns), self.owner[candidates])
        first = np.arange(len(self.owner))
        first[candidates] = candidates[found]
        kept, stored_as, counts = np.unique(first, return_inverse=True, return_counts=True)
        if len(kept) < len(first):
            self.kept, self.stored_as, self._constant = kept, stored_as, None
            self.holders = np.where(counts > 1, counts, self.holders[kept])
            self.owner = np.where(counts > 1, SHARED, self.owner[kept])
            self.n_inequalities = int((kept < self.given_inequalities).sum())

    @property
    def multiplicity(self) -> Vector:
        """For each inequality, the number of players that hold it."""
        return np.concatenate([np.ones(self.n_bounds), self.holders[: self.n_inequalities]])

    @property
    def counted_inequalities(self) -> int:
        """The paper's m, which counts a shared row once per holder."""
        return self.n_bounds + int(self.holders[: self.n_inequalities].sum())

    def bounds(self, x: Vector) -> Vector:
        """The bounds as rows of g."""
        lb, ub = self.game.lb, self.game.ub
        return np.concatenate([lb[self.lower] - x[self.lower], x[self.upper] - ub[self.upper]])

    def bound_jacobian(self) -> Sparse:
        """The derivative of `bounds`."""
        identity = diagonal_matrix(np.ones(self.n))
        return stack_rows([-identity[self.lower], identity[self.upper]], self.n)

    def at_bounds(self, per_variable: Vector) -> Vector:
        """A value per bound, from a value per variable."""
        if self.n_bounds == self.n_lower:
            return per_variable[self.lower]
        return np.concatenate([per_variable[self.lower], per_variable[self.upper]])

    def add_bound_terms(self, total: Vector, per_bound: Vector, lower_sign: int) -> None:
        """Add upper bounds' terms to their variables, and lower bounds' with `lower_sign`."""
        if lower_sign > 0:
            total[self.lower] += per_bound[: self.n_lower]
        else:
            total[self.lower] -= per_bound[: self.n_lower]
        if self.n_bounds > self.n_lower:
            total[self.upper] += per_bound[self.n_lower : self.n_bounds]

    def subtract_bound_forces(self, total: Vector, per_bound: Vector) -> None:
        """Subtract E times a value per bound."""
        total[self.lower] += per_bound[: self.n_lower]
        if self.n_bounds > self.n_lower:
            total[self.upper] -= per_bound[self.n_lower : self.n_bounds]

    def rows(self, x: Vector, y: Vector) -> Vector:
        """The values of g (without the bounds) and of h."""
        values = np.concatenate([self.game._rows.values(x, y), x[self.fixed]])
        values = values if self._in_order else values[self.source]
        return np.asarray((self.sign * (values - self.limit))[self.kept])

    def derivatives(self, x: Vector, y: Vector) -> RowDerivatives:
        """The rows' first derivatives; computed once if they are constant."""
        if self._constant is not None:
            return self._constant
        by_x, by_y = self.game._rows.jacobian(x, y)
        if self.fixed.size:
            count = len(self.fixed)
            pins = sparse.csr_array(
                (np.ones(count), self.fixed, np.arange(count + 1)), (count, self.n)
            )
            by_x = stack_rows([by_x, pins], self.n)
            by_y = stack_rows([by_y, sparse.csr_array((count, self.k))], self.k)
        if not self._in_order:
            by_x, by_y = by_x[self.source], by_y[self.source]
        if (self.sign < 0).any():
            by_x, by_y = scaled(by_x, self.sign), scaled(by_y, self.sign)
        aggregate = self.game._aggregate_jacobian(x)
        own = own_gradients(compact(by_x), by_y, aggregate, self.given_owner, self.player)
        foreign = self._involves_others(by_x, by_y, own) & (self.given_owner != SHARED)
        symmetric = not foreign.any()
        if self.stored_as is not None:
            given = len(self.stored_as)
            add_copies = sparse.csr_array((np.ones(given), (self.stored_as, np.arange(given))))
            by_x, by_y, own = by_x[self.kept], by_y[self.kept], compact(add_copies @ own)
            own.sort_indices()
            symmetric = not by_y.nnz and same_pattern(by_x, own)
        derivatives = RowDerivatives(by_x, by_y, own, aggregate, symmetric)
        if self.linear:
            self._constant = derivatives
        return derivatives

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """The players' stacked cost gradients."""
        gradient = self.game._checked_gradient(x, y)
        if self.weights is not None:
            gradient *= self.weights[self.player]
        return gradient

    def curvature(self, x: Vector, y: Vector, row_multipliers: Vector) -> tuple[Sparse, Sparse]:
        """S and U of JxF = S + U B."""
        if self._constant_curvature is not None:
            return self._constant_curvature
        by_x, by_y = self.game._checked_jacobian(x, y)
        if self.weights is not None:
            weights = self.weights[self.player]
            by_x, by_y = scaled(by_x, weights), scaled(by_y, weights)
        if not self.linear:
            term_x, term_y = self.row_curvature(x, y, row_multipliers)
            by_x, by_y = by_x + term_x, by_y + term_y
        elif self.game._affine:
            self._constant_curvature = by_x, by_y
        return by_x, by_y

    def row_curvature(self, x: Vector, y: Vector, row_multipliers: Vector) -> tuple[Sparse, Sparse]:
        """What nonlinear rows add to S and U."""
        net = self.net_multipliers(row_multipliers)[: len(self.game._rows.lb)]
        by_x, by_y = zip(*self.game._rows.curvature(x, y, net), strict=True)
        return sum(by_x[1:], by_x[0]), sum(by_y[1:], by_y[0])

    def as_given(self, per_row: Vector) -> Vector:
        """Values per stored row (of g and h, or of g alone), repeated for merged copies."""
        if self.stored_as is None:
            return per_row
        return np.asarray(per_row[self.stored_as[self.stored_as < len(per_row)]])

    def net_multipliers(self, row_multipliers: Vector) -> Vector:
        """Upper minus lower multiplier for each of the game's rows, then each fixed variable."""
        size = len(self.game._rows.lb) + len(self.fixed)
        net = np.bincount(self.source, self.sign * self.as_given(row_multipliers), size)
        return net.astype(float, copy=False)

    def row_name(self, row: int) -> str:
        """The user's name for a stored row of g or h."""
        source, given = int(self.source[self.kept][row]), len(self.game._rows.lb)
        if source < given:
            return self.game._rows.name(source)
        return f"the fixed value of {self.game._variable_name(int(self.fixed[source - given]))}"

    def bound_name(self, bound: int) -> str:
        """The user's name for a bound."""
        variable = int(self.at_bounds(np.arange(self.n))[bound])
        side = "lower" if bound < self.n_lower else "upper"
        return f"the {side} bound of {self.game._variable_name(variable)}"
