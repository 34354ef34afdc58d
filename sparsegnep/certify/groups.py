"""Judging a large game of flows by groups of players, which saves memory and suits threads.

A group's problem has one more player, whose single variable stands in for what all others add
to the aggregates and the shared rows. Money is counted within the group, which is stricter.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from sparsegnep.annotations import ROUNDING, Sparse, Vector
from sparsegnep.certify.optimality import HIDDEN, Findings, Residuals, assess
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import taken
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Aggregates, Costs, Pair, RowDerivatives, Rows
from sparsegnep.problem.network_rows import NetworkRows, incidence
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import compact, magnitudes, read_only, row_reduce, stack_rows
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Problem

GROUP_VARIABLES = 600_000  # most are at rest; with fewer, threads would queue for the interpreter
NO_FLOW = ROUNDING**2  # of the largest: it stays below the rounding error of a rounding error


def assess_in_groups(problem: Problem, x: Vector, row_multipliers: Vector) -> Findings | None:
    """None unless the game is convex and offers its parts, and x is above its only bounds, 0."""
    network, across, bounds = problem.rows.network, problem.across, problem.bounds
    offers_parts = network and problem.costs.of and problem.aggregates.columns
    if not (across.everywhere(offers_parts) and network and problem.convex):
        return None
    if (
        problem.whole_bounds != problem.whole_n
        or across.any(bounds.lb != 0)
        or not across.min(x) > 0
    ):
        return None
    v = row_multipliers[network.others]
    v[: problem.rows.n_inequalities] = np.maximum(v[: problem.rows.n_inequalities], 0)
    sizes, extent = magnitudes(network.G), across.max(x)
    completed = problem.across_rows.among(network.others).completed
    entries = completed(row_reduce(np.add, sizes, sizes.data, 0.0))
    is_unused = completed(sizes @ x) <= NO_FLOW * extent * entries
    point = _Point(
        *(problem, network, read_only(x), problem.aggregates.values(x), extent),
        *(row_multipliers[network.first :], v, completed(network.G @ x), is_unused & (v != 0)),
        network.G.T.tocsr() if v.size else None,
    )
    players = problem.players
    firsts = np.flatnonzero(np.diff(players.starts // GROUP_VARIABLES, prepend=-1))
    groups = [slice(*ends) for ends in pairwise([*firsts.tolist(), len(players)])]
    residuals = np.transpose(in_parallel(point.judge, groups))
    return Findings(problem, Residuals(*map(across.max, residuals)))


@fused(EACH)
def _pressure(
    gradient: Vector, toll: Vector, toll_terms: Vector, head: Vector, tail: Vector
) -> Vector:
    """At least 0 where the force on a variable does not lift it, and is not lost in rounding."""
    terms = np.abs(gradient) + toll_terms + np.abs(head) + np.abs(tail)
    known = HIDDEN * np.abs(gradient) - ROUNDING * terms
    return np.minimum(gradient + toll + head - tail + ROUNDING * terms, known)


@dataclass(frozen=True)
class _Point:
    problem: Problem
    network: NetworkRows
    x: Vector
    y: Vector
    extent: float  # the largest entry of x
    of_balances: Vector  # multipliers
    of_shared: Vector
    shared_terms: Vector  # G x
    is_idle: Vector  # marks the shared rows that have a multiplier, but no flow
    by_variable: Sparse  # the transpose of G, if that has rows

    def judge(self, players: slice) -> tuple[float, ...]:
        """A group's three residuals."""
        with np.errstate(all="ignore"):
            variables, rows = self._ranges(players)
            tail, head = (
                np.maximum(ends[variables] - rows.start, -1)
                for ends in (self.network.tail, self.network.head)
            )
            moving = np.flatnonzero(~self._at_rest(variables, rows, tail, head))
            tail, head, kept = tail[moving], head[moving], moving + variables.start
            needed = np.append(self.network.demand[rows] != 0, False)
            needed[tail] = needed[head] = True
            row = np.flatnonzero(needed[:-1])
            renamed = np.full(len(needed), -1, dtype=np.int32)
            renamed[row] = np.arange(len(row))
            A = incidence(np.append(renamed[tail], -1), np.append(renamed[head], -1), len(row))
            problem = self._problem(kept, compact(A.tocsr()), row + rows.start)
            v = np.append(self.of_shared, self.of_balances[rows][row])
            # Arcs without flow count as on their bound, also those that nothing presses there.
            x = np.where(self.x[kept] > NO_FLOW * self.extent, self.x[kept], 0.0)
            found = assess(problem, np.append(x, self.extent), v)
        if np.isnan(found.residuals.primal):
            return np.nan, np.nan, np.nan
        return found.residuals.primal, found.force_errors[:-1].max(), found.gaps[:-1].max()

    def _ranges(self, players: slice) -> tuple[slice, slice]:
        """The players' variables, and their balances."""
        blocks, first = self.problem.players, self.network.first
        owner = self.problem.rows.owner[first : first + len(self.network.demand)]
        rows = np.searchsorted(owner, np.array([players.start, players.stop], dtype=owner.dtype))
        last = blocks.block(players.stop - 1).stop
        return slice(blocks.block(players.start).start, last), slice(*rows.tolist())

    def _at_rest(self, variables: slice, rows: slice, tail: Vector, head: Vector) -> Vector:
        """Marks the arcs that are pressed onto 0. Their conditions hold, whatever the scale."""
        assert self.problem.costs.of is not None
        x, v = self.x[variables], np.append(self.of_balances[rows], 0.0)
        gradient = self.problem.costs.of(variables).gradient(x, self.y)
        tolls: tuple[Vector | float, ...] = 0.0, 0.0
        is_needed: Vector | bool = False
        if self.of_shared.size:
            G = self.by_variable[variables]
            is_needed = abs(G) @ self.is_idle > 0  # or nobody would answer for that multiplier
            tolls = G @ self.of_shared, abs(G) @ np.abs(self.of_shared)
        pressure = _pressure(gradient, *tolls, taken(v, head % len(v)), taken(v, tail % len(v)))
        at_rest = (pressure >= 0) & (x <= NO_FLOW * self.extent) & np.logical_not(is_needed)
        # A demand must keep the arcs that could meet it, and a problem needs a variable.
        at_rest &= np.append(self.network.demand[rows] == 0, True)[head]
        at_rest[0] = False
        return np.asarray(at_rest)

    def _with_stand_in(self, columns: Sparse, whole: Vector, kept: Vector) -> Sparse:
        """CSC columns of the kept variables, and one that makes up the `whole` values."""
        others = (whole - columns @ self.x[kept]) / self.extent
        rows = np.flatnonzero(others).astype(columns.indices.dtype)
        indptr = np.append(columns.indptr, columns.nnz + len(rows))
        parts = np.append(columns.data, others[rows]), np.append(columns.indices, rows), indptr
        return compact(sparse.csc_array(parts, (len(whole), len(kept) + 1)))

    def _problem(self, kept: Vector, A: Sparse, balances: Vector) -> Problem:
        whole, n = self.problem, len(kept) + 1
        assert whole.costs.of is not None
        assert whole.aggregates.columns is not None
        members = whole.players.owners(kept[[0, -1]]) + np.arange(2)
        sizes = np.diff(np.searchsorted(kept, whole.players.starts[slice(*members)]), append=n - 1)
        sizes = np.append(sizes[sizes > 0], 1)
        B, G = self._with_stand_in(whole.aggregates.columns(kept), self.y, kept), A
        toll = 0.0  # on the stand-in
        if self.of_shared.size:
            shared = self._with_stand_in(self.by_variable[kept].T, self.shared_terms, kept)
            G, toll = stack_rows([shared.tocsr(), A], n), (self.of_shared @ shared)[-1]
        bound = np.append(self.network.bound, self.network.demand[balances])
        # The judge asks of a row's owner only whether there is one.
        owner = np.repeat([SHARED, 0], [len(self.of_shared), len(balances)])
        derivatives = RowDerivatives.plain(G, B)
        return Problem(
            Players(sizes, np.zeros(len(sizes), dtype=bool), unowned=1),
            Bounds(np.broadcast_to(0.0, n), np.broadcast_to(np.inf, n)),
            _with_stand_in_at_rest(whole.costs.of(kept), toll),
            Aggregates.linear(B),
            Rows(
                owner, whole.rows.n_inequalities, lambda x, y: G @ x - bound, lambda *_: derivatives
            ),
        )


def _with_stand_in_at_rest(costs: Costs, toll: float) -> Costs:
    """Its gain cancels its toll, or the judge would try how things stand without it."""

    def extended(matrix: Sparse, columns: int) -> Sparse:
        parts = matrix.data, matrix.indices, np.append(matrix.indptr, matrix.indptr[-1])
        return sparse.csr_array(parts, (matrix.shape[0] + 1, columns))

    def jacobian(x: Vector, y: Vector) -> Pair:
        by_x, by_y = costs.jacobian(x[:-1], y)
        return extended(by_x, len(x)), extended(by_y, len(y))

    return Costs(lambda x, y: np.append(costs.gradient(x[:-1], y), -toll), jacobian)
