"""One pass without linear algebra: flow moves from used paths to the cheapest ones.

Each used arc off its commodity's tree closes a cycle. Gauss-Seidel sweeps over all cycles solve the
game on them, under a linear model of the costs that is renewed from time to time. Limits enter by
an augmented Lagrangian. A sweep costs a small share of the search for cheapest paths, so a pass
makes hundreds.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.flows.parts import aggregate_columns, costs_of_part
from sparsegnep.flows.penalties import Penalties
from sparsegnep.flows.pricing import TRACE, UNUSED, PricedGraph, Prices
from sparsegnep.kernels import shifts
from sparsegnep.kernels.arithmetic import copied
from sparsegnep.kernels.products import arrays_of
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.problem.patterns import compact, magnitudes, transposed

LEFT = 0.01  # of the gap: what a pass aims to leave on its own cycles
# A pass may visit so many arcs of cycles for each variable of the game, which takes as long as
# pricing. A small game counts as this many variables more, for Python's overhead in a pass.
VISITS, OVERHEAD = 3, 8 * CHUNK
# Cycles with an arc for each variable take as much memory as the game. So many take only 400 MB.
FEW_ARCS = 1 << 23
MODEL_VISITS, BATCH_VISITS = 3, 4000  # that it costs to make a model, per arc; and to call a batch
STIFFNESS = 20  # mean costs of an arc, by which a toll rises if its limit's flow doubles
OVERSHOT = 1.5  # times the model's change of slope along a step: the most that the true one may be
LENGTHS = 0.5 ** np.arange(8)  # of a step, in the order in which they are tried
TURNS = 4  # ranks that shift at once overshoot together, and those that take turns must wait


def _cycles(prices: Prices) -> list[shifts.Cycles]:
    """The cycles of each part, with their arcs as variables of the whole game."""

    def search(part: PricedGraph) -> shifts.Cycles:
        graph = part.graph
        cycles = shifts.cycles(graph.graph, part.tree, prices.x[graph.variables], UNUSED)
        return cycles._replace(arcs=cycles.arcs + graph.variables.start)

    return prices.each(search)


def _as_matrix(found: list[shifts.Cycles]) -> tuple[Vector, Sparse]:
    """The variables on these cycles, and what a unit of flow round each cycle adds to them."""
    firsts = np.cumsum([0, *(len(part.arcs) for part in found)]).astype(np.uint32)
    members = np.concatenate([part.members + at for part, at in zip(found, firsts, strict=False)])
    lengths = np.concatenate([np.diff(part.starts) for part in found])
    signs = np.tile([-1.0, 1.0], len(lengths) // 2).repeat(lengths)
    starts = np.append(0, lengths.cumsum()[1::2])
    Z = sparse.csr_array((signs, members.view(np.int32), starts), (len(starts) - 1, firsts[-1]))
    return np.concatenate([part.arcs for part in found]), compact(Z)


class _Reached(NamedTuple):
    """The whole game's flows, aggregates and tolls."""

    x: Vector
    y: Vector
    tolls: Vector


class _Group:
    """Some commodities' cycles, which get this `share` of a pass's work.

    It holds the flows on them, the aggregates and the tolls, as far as they have come.
    """

    def __init__(
        self,
        prices: Prices,
        penalties: Penalties,
        cycles: list[shifts.Cycles],
        start: _Reached,
        share: float,
    ) -> None:
        problem, limits = prices.flows.problem, prices.flows.limits
        self._across, self._limits, self._whole = problem.across, limits, start.x
        self.variables, self._Z = _as_matrix(cycles)
        self.x, self._y, self.tolls = start.x[self.variables], start.y, start.tolls
        point = self.variables, start.x, self._y
        self._costs = costs_of_part(problem, *point)
        self._B = aggregate_columns(problem, *point)
        self._G = limits.columns[:, self.variables]
        self._ZB, self._ZG = (compact(self._Z @ transposed(A)) for A in (self._B, self._G))
        self._values, self._penalty = limits.values(start.x), penalties.penalty
        self._floor = np.where(limits.is_inequality, 0, -self._penalty)
        counts = self._across.total(np.array([self.x.sum(), *self._Z.shape, self._Z.nnz]))
        flow, self._all_cycles, arcs, self._all_entries = counts.tolist()
        mean_flow = flow / max(arcs, 1)
        size = np.maximum(limits.terms(start.x), limits.mean_entry * mean_flow + TINY)
        self._stiffness = STIFFNESS * prices.mean_cost / limits.mean_entry / size
        self._aim = share * LEFT * penalties.gap * prices.paid
        two_models = 2 * (MODEL_VISITS + 1) * self._all_entries
        self._budget = max(share * VISITS * (problem.whole_n + OVERHEAD), two_models)

    def reached(self, leaves_traces: bool) -> _Reached:
        """Where the shifts so far have led. A trace that found no flow is wiped."""
        x = copied(self._whole)
        empty = np.where(leaves_traces & (x[self.variables] != TRACE), TRACE, UNUSED)
        x[self.variables] = np.where(self.x > TRACE, self.x, empty)
        return _Reached(x, self._y, self.tolls)

    def equilibrate(self) -> bool:
        """Shift until the budget is spent. Returns whether the cycles settled before that.

        Each model of the costs gets twice the sweeps of the one before, as the steps shrink.
        """
        cost, batches = self._costs.gradient(self.x, self._y), 1
        while self._budget > 0:
            S, U = self._costs.jacobian(self.x, self._y)
            own = S.diagonal()
            dx, dy, tolls, was_settled = self._solved_model(cost, own, U, batches)
            start = self._across.dot_later(cost + transposed(self._G) @ tolls, dx)
            curvature = self._across.dot_later(own * dx + U @ dy, dx)
            of_limits = self._limits.across.completed_later(self._G @ dx)
            for length in LENGTHS:
                trial = np.maximum(self.x + length * dx, UNUSED), self._y + length * dy
                reached = self._costs.gradient(*trial)
                change = self._across.dot(reached - cost, dx)
                if change <= OVERSHOT * max(-start(), curvature()):
                    break
            else:
                return False
            (self.x, self._y), cost = trial, reached
            self.tolls = self.tolls + length * (tolls - self.tolls)
            self._values = self._values + length * of_limits()
            if was_settled:
                return True
            if length == 1:
                batches *= 2
        return False

    def _solved_model(
        self, cost: Vector, own: Vector, U: Sparse, batches: int
    ) -> tuple[Vector, Vector, Vector, bool]:
        """The changes of x and y, the new tolls, and whether there was next to nothing to gain."""
        Z, of_limits = self._Z, self._limits.across
        curvature = magnitudes(Z) @ shifts.slopes(own, arrays_of(U), arrays_of(self._B))
        ZU, ZB, ZG = map(arrays_of, (compact(Z @ U), self._ZB, self._ZG))
        model = shifts.Model(arrays_of(Z), ZU, ZB, ZG, own, curvature)
        x, cost, dy = self.x.copy(), cost.copy(), np.zeros(len(self._y))
        tolls, values, done, wasted = self.tolls, self._values, 0, np.inf
        self._budget -= MODEL_VISITS * self._all_entries
        while not done or (done < batches and wasted > self._aim and self._budget > 0):
            pressure = tolls + self._stiffness * values
            wasted = self._swept(model, x, cost, dy, pressure)
            values = (pressure - tolls) / self._stiffness
            before, tolls = tolls, np.clip(pressure, self._floor, self._penalty)
            if self._limits.exist:
                wasted += of_limits.dot(np.abs(tolls - before), self._penalty / self._stiffness)
            done += 1
        return x - self.x, dy, tolls, done == 1 and wasted <= self._aim

    def _swept(
        self, model: shifts.Model, x: Vector, cost: Vector, dy: Vector, pressure: Vector
    ) -> float:
        """Update these vectors by one batch of sweeps; returns the money that it found wasted."""
        across, limits = self._across, (self._stiffness, self._floor, self._penalty)
        negligible = self._aim / max(self._all_cycles, 1)
        wasted = 0.0
        for turn in range(min(across.ranks, TURNS)):
            moved, pressed, own_waste, visits = dy.copy(), pressure.copy(), 0.0, 0
            if across.rank % TURNS == turn:
                state = x, cost, moved, pressed
                own_waste, visits = shifts.sweep(model, limits, state, negligible)
                visits += len(pressure)
            waste, work = (across.sum_later(np.array([own])) for own in (own_waste, visits))
            of_limits = self._limits.across.completed_later(pressed - pressure)
            dy += across.total(moved - dy)
            pressure += of_limits()
            wasted += waste()
            self._budget -= work()
        self._budget -= BATCH_VISITS
        return wasted


def shifted(prices: Prices, penalties: Penalties, is_slow: bool = False) -> tuple[Vector, Vector]:
    """The whole x and the tolls after one pass.

    Cycles can have several times as many arcs as the game has variables. Groups of commodities
    then shift one after the other, so that memory stays in proportion to the game.

    Where passes settle their cycles and the progress still `is_slow`, commodities that compete for
    a steep arc are finding and forgetting it in turns. Paths that end empty then keep a trace of
    flow, and so their cycles, for the next pass.
    """
    problem, cycles = prices.flows.problem, _cycles(prices)
    fewest_parts = problem.across.min_later(np.array([len(cycles)], dtype=float))
    arcs = problem.across.added(sum(len(part.members) for part in cycles))
    count = int(min(1 + arcs // max(problem.whole_n, FEW_ARCS), fewest_parts()))
    reached = _Reached(prices.x, prices.costs.y, prices.tolls)
    for first in range(count):
        group = _Group(prices, penalties, cycles[first::count], reached, 1 / count)
        has_settled = group.equilibrate()
        reached = group.reached(leaves_traces=is_slow and has_settled)
        del group
    return reached.x, reached.tolls
