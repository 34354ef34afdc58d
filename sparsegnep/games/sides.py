"""A game's constraints as the paper's rows g <= 0 and h = 0."""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.addition import (
    Addition,
    Slopes,
    probes,
    require_same,
    require_same_count,
)
from sparsegnep.games.constraints import Balances, LinearConstraint
from sparsegnep.games.game import Game
from sparsegnep.kernels.arithmetic import copied, moved
from sparsegnep.kernels.operands import taken
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Pair, RowDerivatives
from sparsegnep.problem.network_rows import NetworkRows
from sparsegnep.problem.ownership import SHARED, own_gradients
from sparsegnep.problem.patterns import compact, entry_rows, keep_entries, scaled, stack_rows
from sparsegnep.problem.players import Players
from sparsegnep.ranks.across import ALONE, NONE, Across


class Sides:
    """Each constraint's lower sides and upper sides, then all equalities and fixed variables."""

    def __init__(
        self,
        game: Game,
        players: Players,
        bounds: Bounds,
        B: Callable[..., Sparse],
        across: Across = ALONE,
    ) -> None:
        self._game, self._players, self._fixed = game, players, bounds.fixed
        self._B, self._across = B, across
        rows, fixed_at = game._rows, game.lb[bounds.fixed]
        lb, ub, owner = rows.lb, rows.ub, rows.owner
        if bounds.fixed.size:
            lb, ub = np.append(lb, fixed_at), np.append(ub, fixed_at)
            owner = np.append(owner, players.owners(bounds.fixed).astype(owner.dtype))
        equal = lb == ub
        below, above = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (lb, ub))
        sides = np.concatenate([below, above])
        order = np.argsort(np.searchsorted(rows.offsets, sides, side="right"), kind="stable")
        self.n_inequalities, self._size = len(sides), len(lb)
        # Millions of rows that are in order already need no arrays to say so.
        self._source: Vector | slice = slice(None)
        in_order = np.array_equal(sides[order], np.arange(self._size - np.count_nonzero(equal)))
        if not in_order:
            self._source = np.append(sides[order], np.flatnonzero(equal))
        self._lower = np.flatnonzero(order < len(below))  # the rows that are turned round
        self._limit, self.owner = ub[self._source], owner[self._source]
        if self._lower.size:
            self._limit = self._limit.copy()
            self._limit[self._lower] = lb[sides[order][self._lower]]
        self.common, self._shared, self._addition = NONE, NONE, None
        if across.is_split:
            self.common, self._shared = (
                np.flatnonzero(owners == SHARED).astype(np.int32)
                for owners in (self.owner, rows.owner)
            )
            self._addition = self._agreed_addition(bounds)
        self.n_shared = len(self._shared)
        self._exchanged: Vector | slice = slice(None)  # of the shared rows

    def of_rows(self, of_given: Vector, of_variables: Vector) -> Vector:
        """A value for each side, from one for each of the game's rows and for each variable."""
        return np.asarray(np.append(of_given, of_variables[self._fixed])[self._source])

    def exchanging(self, is_common: Vector, B: Callable[..., Sparse] | None) -> "Sides":
        """The same if ranks add up only the marked ones of the game's rows, and have this B."""
        sides = copy(self)
        sides._exchanged, sides._B = np.flatnonzero(is_common[self._shared]), B or self._B
        sides.common = np.flatnonzero(np.pad(is_common, (0, len(self._fixed)))[self._source])
        return sides

    def _agreed_addition(self, bounds: Bounds) -> Addition | None:
        """None if the shared rows are plain matrices."""
        rows, shared, across = self._game._rows, self._shared, self._across

        def name(index: int) -> str:
            return rows.name(int(shared[index]))

        require_same_count(across, len(shared), "shared rows")
        for side in (rows.lb, rows.ub):
            require_same(across, side[shared], np.zeros(1), lambda i: f"the limits of {name(i)}")
        order = np.searchsorted(shared, self._sources(self.common))
        require_same(across, order, np.zeros(1), lambda i: "which shared rows form a constraint")
        if across.everywhere(rows.linear and rows.is_curved is None):
            return None
        points = probes(bounds, self._game._n_aggregates, 1 if rows.linear else 2)
        slopes = [tuple(part[shared] for part in rows.jacobian(*point)) for point in points]
        values, is_sum = rows.values(*points[0])[shared], np.zeros(len(shared), dtype=bool)
        is_curved = None if rows.is_curved is None else rows.is_curved[shared]
        addition = Addition(
            across, points[0][0], values, Slopes(slopes, is_curved), is_sum, is_curved is None, name
        )
        # A rank with the sides the other way round shows only in a constant that is not 0.
        is_unsigned = is_sum if rows.is_unsigned is None else rows.is_unsigned[shared]
        is_blind = addition.reads_x & ~addition.has_rest
        if culprits := across.named(map(name, np.flatnonzero(is_unsigned & is_blind)[:1].tolist())):
            raise ValueError(
                f"{culprits[0]} cannot be split over ranks, since 0 == b and b == 0 look alike; "
                "write subject_to(a - b, lb=0, ub=0)"
            )
        return addition

    def _signs(self) -> Vector:
        signs = np.ones(len(self.owner))
        signs[self._lower] = -1.0
        return signs

    def values(self, x: Vector, y: Vector) -> Vector:
        values = self._game._rows.values(x, y)
        if (common := self._shared[self._exchanged]).size:
            own, add = values[common], self._addition
            values[common] = add.total(own, x, self._exchanged) if add else self._across.total(own)
        if self._fixed.size:
            values = np.append(values, x[self._fixed])
        values = moved(taken(values, self._source), -1.0, self._limit)
        values[self._lower] *= -1
        return values

    def network(self) -> NetworkRows | None:
        """If the first constraint is Balances, and all others are shared and linear."""
        balances, *rest = self._game.constraints or [None]
        matrices = [item.A for item in rest if isinstance(item, LinearConstraint)]
        if not isinstance(balances, Balances) or len(matrices) < len(rest) or self._fixed.size:
            return None
        first, count = self.n_inequalities, len(balances.lb)
        others = np.r_[:first, first + count : len(self.owner)]
        if (self.owner[others] != SHARED).any():
            return None
        G, bound = stack_rows(matrices, len(balances._tail)), self._limit[others]
        if others.size:
            signs = self._signs()[others]
            G, bound = scaled(G[self._sources(others) - count], signs), signs * bound
        ends = balances._tail, balances._head
        return NetworkRows(*ends, balances.ub, first, others, G, bound, balances.needs_working_sets)

    def _sources(self, rows: Vector) -> Vector:
        return rows if isinstance(self._source, slice) else self._source[rows]

    def derivatives(self, x: Vector, y: Vector) -> RowDerivatives:
        by_x, by_y = self._game._rows.jacobian(x, y)
        if self._addition and not self._game._rows.linear:
            self._addition.confirm(by_x[self._shared], by_y[self._shared])
        if count := len(self._fixed):
            pins = (np.ones(count), self._fixed, np.arange(count + 1))
            by_x = stack_rows([by_x, sparse.csr_array(pins, (count, len(x)))], len(x))
            by_y = stack_rows([by_y, sparse.csr_array((count, len(y)))], len(y))
        if not isinstance(self._source, slice):
            by_x, by_y = by_x[self._source], by_y[self._source]
        if self._lower.size:
            by_x, by_y = scaled(by_x, self._signs()), scaled(by_y, self._signs())
        B = self._B(x, y)
        seen = self._players.reading(by_y, self.owner)
        own = own_gradients(compact(by_x), seen, B, self.owner, self._players.owner)
        held = self._held(own) if self._players.unowned else own
        foreign = RowDerivatives(by_x, by_y, held, B, False).involve_others()
        symmetric = held is own and not foreign[self.owner != SHARED].any()
        return RowDerivatives(by_x, by_y, held, B, self._across.everywhere(symmetric))

    def _held(self, own: Sparse) -> Sparse:
        """Prices hold no shared row that a player can act on.

        Only players without parts in the states hold their common equation.
        """
        players, states = self._players, self._game._states
        row, player = entry_rows(own), players.owner[own.indices]
        holds = player < len(players) - self._game._prices
        holders = np.bincount(row, holds, own.shape[0])
        holds |= self._across.sharing(self.common).completed(holders)[row] == 0
        if states:
            common = row >= own.shape[0] + states.common_rows[0]
            holds &= ~common | ~np.isin(player, players.owner[states.of_players])
        return keep_entries(own, holds | (self.owner[row] != SHARED))

    def curvature(self, x: Vector, y: Vector, multipliers: Vector) -> Pair:
        rows = self._game._rows
        if rows.linear:  # but not on all ranks
            return sparse.csr_array((len(x), len(x))), sparse.csr_array((len(x), len(y)))
        by_x, by_y = zip(*rows.curvature(x, y, self.net(multipliers)[: len(rows.lb)]), strict=True)
        return sum(by_x[1:], by_x[0]), sum(by_y[1:], by_y[0])

    def net(self, multipliers: Vector) -> Vector:
        """Upper minus lower multiplier for each of the game's rows, then each fixed variable."""
        signed = copied(multipliers)
        signed[self._lower] *= -1
        if isinstance(self._source, slice):
            return signed
        return np.bincount(self._source, signed, self._size).astype(float, copy=False)

    def placing(self) -> Sparse:
        """The transpose of `net`, as a matrix."""
        rows = np.arange(len(self.owner) + 1)
        return sparse.csr_array(
            (self._signs(), self._sources(rows[:-1]), rows), (len(self.owner), self._size)
        )

    def name(self, row: int) -> str:
        source, given = int(self._sources(np.array(row))), len(self._game._rows.lb)
        if source < given:
            return self._game._rows.name(source)
        return f"the fixed value of {self._game._variable_name(int(self._fixed[source - given]))}"
