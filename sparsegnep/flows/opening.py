"""The first state of a round: near the last flows, and well inside the new working set."""

import numpy as np

from sparsegnep.annotations import TINY, Vector
from sparsegnep.flows.graph import path_sums
from sparsegnep.flows.pricing import Prices
from sparsegnep.flows.restriction import Restriction
from sparsegnep.flows.schedule import MISSED_DEMAND
from sparsegnep.flows.selection import Earlier, Selection
from sparsegnep.problem.patterns import magnitudes
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.elastic import Elasticity
from sparsegnep.problem.transforms.equilibration import equilibrated
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import evaluate
from sparsegnep.solver.recovery.watchdog import watched_from
from sparsegnep.solver.start.scaling import fill_gaps, row_scaling
from sparsegnep.solver.start.ties import Groups
from sparsegnep.solver.state import State, Watch

LEAST_MU = 1e-10  # flows that miss no demand must still start inside their bounds


def opening_state(
    problem: Problem,
    selection: Selection,
    prices: Prices,
    earlier: Earlier,
    missed: float,
    at_limits: float,
) -> State:
    """The state from which the steps on a working set begin.

    `earlier` are the arcs' multipliers so far, `missed` is the share of demand that the flows miss,
    and `at_limits` the gap there in money.
    """
    least_mu = max(MISSED_DEMAND * missed, LEAST_MU)
    if change := problem.find(Elasticity):
        opening = _LimitedOpening(problem, change.source, selection, prices)
        return opening.state(least_mu, change, earlier, at_limits)
    return _FreeOpening(problem, problem, selection, prices).state(least_mu)


class _Opening:
    """Each arc has its block's `size`, and its λ ∘ w is μ times what that is worth."""

    def __init__(
        self, problem: Problem, of_arcs: Problem, selection: Selection, prices: Prices
    ) -> None:
        self._problem, self._selection, self._prices = problem, selection, prices
        self._of_arcs, arcs = of_arcs, selection.arcs
        self._x, self._size = prices.x[arcs.variable], selection.sizes(prices.x)
        cost = np.abs(of_arcs.costs.gradient(self._x, of_arcs.aggregates.values(self._x)))
        cost = fill_gaps(problem.across, np.maximum(Groups(arcs.block).means(cost), arcs.unit))
        self._cost = self._size * cost
        member = np.empty(len(selection.demand) + 1, dtype=int)
        member[arcs.head_row] = np.arange(len(self._x))
        self._member = member[:-1]  # an arc of each balance

    def _centred(self, mu: Vector | float) -> tuple[Vector, Vector]:
        """Flows and multipliers that agree with the cheapest paths where they can."""
        excess, pair = self._selection.arcs.excess, mu * self._cost
        x = np.maximum(self._x, np.minimum(np.sqrt(np.minimum(mu, 1)) * self._size, pair / excess))
        return x, np.maximum(excess, pair / x)

    def _scaled(
        self, iterate: Iterate, units: tuple[Vector, Vector], costs: tuple[Vector, Vector]
    ) -> State:
        scaled = equilibrated(self._problem, *units)
        assert scaled.transform is not None
        point = evaluate(scaled, scaled.transform.forth(iterate))
        return watched_from(point, DualScaling(scaled, *costs), Watch())


class _FreeOpening(_Opening):
    def state(self, least_mu: float) -> State:
        """A block's μ is its own gap, but at least the mean, since it feels the others' moves."""
        arcs, across, cost = self._selection.arcs, self._problem.across, self._cost
        gap = Groups(arcs.block).means(self._x * arcs.excess) / cost
        x, z = self._centred(
            np.maximum(gap, max(across.sum(gap) / self._problem.whole_n, least_mu))
        )
        iterate = Iterate(x, np.append(z, self._selection.potential), x)
        return self._scaled(
            iterate, (self._size, self._size[self._member]), (cost, cost[self._member])
        )


class _LimitedOpening(_Opening):
    def state(
        self, least_mu: float, change: Elasticity, earlier: Earlier, at_limits: float
    ) -> State:
        """Limits tie all blocks to one μ."""
        arcs, across = self._selection.arcs, self._problem.across
        mu = max((across.dot(self._x, arcs.excess) + at_limits) / across.sum(self._cost), least_mu)
        multipliers = self._selection.segments.sums(earlier.at(self._selection.kept))
        return self._with_limits(change, mu, *self._continued(mu, multipliers))

    def _continued(self, mu: float, earlier: Vector) -> tuple[Vector, Vector]:
        """Arcs that stay keep their flow and multiplier, but for raising the smaller one."""
        (x, z), stays, pair = self._centred(mu), np.isfinite(earlier), mu * self._cost
        floor = np.minimum(np.sqrt(mu) * self._size, pair / earlier)
        x = np.where(stays, np.maximum(self._x, floor), x)
        return x, np.where(stays, np.maximum(earlier, pair / x), z)

    def _potential(self, z: Vector) -> Vector:
        """The balances' multipliers at which the arcs of the trees have exactly these."""
        arcs, top = self._selection.arcs, len(self._member)
        parent, rise = np.full(top + 1, top), np.zeros(top + 1)
        head, tail = arcs.head_row[arcs.on_tree], arcs.tail_row[arcs.on_tree]
        parent[head], rise[head] = np.where(tail < 0, top, tail), (z - arcs.excess)[arcs.on_tree]
        return np.asarray(self._selection.potential + path_sums(parent, rise)[:top])

    def _with_limits(self, change: Elasticity, mu: float, x: Vector, z: Vector) -> State:
        restriction = self._problem.find(Restriction)
        assert restriction is not None
        rows, split = restriction.limit_rows, restriction.n_inequalities
        penalty, g = restriction.working_set.penalty, slice(split)
        G = magnitudes(self._of_arcs.rows.derivatives(x, x).by_x[rows])
        across = self._problem.across_rows.among(rows)
        cost, lengths = row_scaling(across, G, self._cost)
        count = np.maximum(lengths, 1) ** 0.5  # its terms move independently
        cost = np.where(cost > 0, cost * count, self._problem.across.median(self._cost))
        size = np.where(lengths > 0, across.completed(G @ self._size) / count, cost / penalty)

        pair, values = mu * cost, self._of_arcs.row_values(x)[rows]
        toll = self._prices.tolls[restriction.working_set.limits]
        slack = np.minimum(np.sqrt(mu) * size[g], pair[g] / np.maximum(toll[g], TINY))
        slack = np.maximum(-values[g], slack)
        toll[g] = np.minimum(np.maximum(toll[g], pair[g] / slack), 0.5 * penalty[g])
        slack = np.maximum(slack, pair[g] / toll[g])
        of = np.searchsorted(rows, change.row)
        unpaid = penalty[of] + change.sign * toll[of]
        x = change.joined(x, np.maximum(-change.sign * values[of], pair[of] / unpaid))
        dual = np.append(change.joined(z, unpaid), np.insert(toll, split, self._potential(z)))

        def laid_out(of_arcs: Vector, of_limits: Vector) -> tuple[Vector, Vector]:
            of_rows = np.insert(of_limits, split, of_arcs[self._member])
            return change.joined(of_arcs, of_limits[of]), of_rows

        iterate = Iterate(x, dual, np.append(x, slack))
        return self._scaled(iterate, laid_out(self._size, size), laid_out(self._cost, cost))
