"""The problem of a working set: all other variables are held where they are."""

from dataclasses import dataclass, replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import conserving
from sparsegnep.flows.parts import aggregate_columns, costs_of_part
from sparsegnep.flows.pricing import UNUSED, ArcCosts, price
from sparsegnep.flows.recognition import Flows
from sparsegnep.flows.schedule import Round
from sparsegnep.flows.segments import Segments
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Aggregates, Costs, RowDerivatives, Rows
from sparsegnep.problem.network_rows import incidence
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import compact, read_only, stack_rows
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Iterate, Problem, Transform
from sparsegnep.problem.transforms.elastic import elastic


class Held:
    """The flows outside a working set. Most are unused, and are not stored."""

    def __init__(self, x: Vector) -> None:
        self._is_used = x > UNUSED
        self._flows = x[self._is_used]

    def with_kept(self, kept: Vector, values: Vector | float) -> Vector:
        """The whole x."""
        x = np.full(len(self._is_used), UNUSED)
        x[self._is_used] = self._flows
        x[kept] = values
        return read_only(x)


@dataclass(frozen=True)
class WorkingSet:
    """The variables that may move, and the conservation rows that are left among them."""

    kept: Vector  # indices into x, player by player
    segments: Segments  # of those; they are the variables of its problem
    held: Held
    surcharge: Vector  # on the cost of each segment
    tail_row: Vector  # per segment; -1 where the row follows from the others
    head_row: Vector
    demand: Vector  # per row
    limits: Vector  # those that may bind, as indices into the flows' limits
    penalty: Vector  # at which each gives way


class Restriction(Transform):
    """The way back prices all arcs, since the rows that were left out need multipliers."""

    linear = False

    def __init__(self, flows: Flows, working_set: WorkingSet, chosen: Round) -> None:
        super().__init__(flows.problem)
        self.flows, self.working_set, self.round = flows, working_set, chosen

    def x_back(self, x: Vector) -> Vector:
        chosen = self.working_set
        return chosen.held.with_kept(chosen.kept, chosen.segments.flows(np.maximum(x, UNUSED)))

    @property
    def n_inequalities(self) -> int:
        """The rows are the limits that are inequalities, the balances, and the other limits."""
        return int(np.searchsorted(self.working_set.limits, self.flows.limits.n_inequalities))

    @property
    def limit_rows(self) -> Vector:
        """The rows that are limits."""
        index = np.arange(len(self.working_set.limits))
        return index + len(self.working_set.demand) * (index >= self.n_inequalities)

    def conserved(self, x: Vector) -> Vector:
        """The source's x with the errors in its balances mended, which clipped steps leave."""
        chosen, x = self.working_set, x.copy()
        of_segments = x[chosen.kept[chosen.segments.last]]
        of_segments = conserving(of_segments, chosen.tail_row, chosen.head_row, chosen.demand)
        x[chosen.kept] = chosen.segments.flows(of_segments)
        return np.maximum(x, UNUSED, out=x)

    def per_limit(self, of_rows: Vector, others: float) -> Vector:
        """A value for each of the flows' limits."""
        values = np.full(len(self.flows.limits), others)
        values[self.working_set.limits] = of_rows
        return values

    def tolls(self, iterate: Iterate) -> Vector:
        """The multipliers of the flows' limits."""
        return self.per_limit(iterate.dual[len(iterate.x) + self.limit_rows], 0.0)

    def back(self, iterate: Iterate) -> Iterate:
        return price(ArcCosts(self.flows, self.x_back(iterate.x), self.tolls(iterate))).iterate()


def restricted(flows: Flows, working_set: WorkingSet, chosen: Round) -> Problem:
    """Its players are those with a kept variable. Its limits are elastic, so it is feasible."""
    whole, kept, demand = flows.problem, working_set.kept, working_set.demand
    restriction, segments = Restriction(flows, working_set, chosen), working_set.segments
    n = len(segments.last)
    members, sizes = np.unique(whole.players.owners(kept[segments.last]), return_counts=True)
    players = Players(sizes, whole.players.price_takers[members])
    A = incidence(working_set.tail_row, working_set.head_row, len(demand))
    if A.indices.max(initial=0) >= A.shape[0]:  # SciPy would convert it unchecked
        raise ValueError("an arc of the working set ends in no row")
    held = working_set.held.with_kept(kept, segments.offset)
    held_totals = whole.aggregates.values(held)
    B = segments.columns(aggregate_columns(whole, kept, held, held_totals).tocsr())
    A, limits, split = (
        compact(A.tocsr()),
        flows.limits.G[working_set.limits],
        restriction.n_inequalities,
    )
    of_limits = flows.limits.across.among(working_set.limits)
    room = flows.limits.bound[working_set.limits] - of_limits.completed(limits @ held)
    common = restriction.limit_rows[of_limits.common]
    completed = whole.across.sharing(common).completed
    G = A
    if len(room):
        limits = segments.columns(limits[:, kept])
        G = compact(stack_rows([limits[:split], A, limits[split:]], n))
    bound, derivatives = np.insert(room, split, demand), RowDerivatives.plain(G, B)
    owner = np.insert(np.full(len(room), SHARED), split, players.owner[A.indices[A.indptr[:-1]]])
    costs = segments.costs(costs_of_part(whole, kept, held, held_totals))
    problem = Problem(
        players,
        Bounds(np.broadcast_to(0.0, n), np.broadcast_to(np.inf, n)),
        _surcharged(costs, working_set.surcharge),
        Aggregates.linear(B, held_totals, whole.across_aggregates),
        Rows(
            owner,
            split,
            lambda x, y: completed(G @ x) - bound,
            lambda x, y: derivatives,
            common=common,
        ),
        whole.convex,
        restriction,
        whole.across,
    )
    return elastic(problem, G, restriction.limit_rows, working_set.penalty)


def _surcharged(costs: Costs, surcharge: Vector) -> Costs:
    if not surcharge.any():
        return costs
    return replace(costs, gradient=lambda x, y: costs.gradient(x, y) + surcharge, of=None)
