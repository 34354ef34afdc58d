"""The problem of a working set: all other variables are held where they are."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import incidence
from sparsegnep.flows.pricing import UNUSED, price
from sparsegnep.flows.recognition import Flows
from sparsegnep.flows.schedule import Round
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Aggregates, Costs, Pair, RowDerivatives, Rows
from sparsegnep.problem.patterns import compact, read_only
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Iterate, Problem, Transform


@dataclass(frozen=True)
class WorkingSet:
    """The variables that may move, and the conservation rows that are left among them."""

    kept: Vector  # indices into x, player by player
    held: Vector  # the whole x, with 0 in their places
    tail_row: Vector  # per kept variable; -1 where the row follows from the others
    head_row: Vector
    demand: Vector  # per row


class Restriction(Transform):
    """The way back prices all arcs, since the rows that were left out need multipliers."""

    linear = False

    def __init__(self, flows: Flows, working_set: WorkingSet, chosen: Round) -> None:
        super().__init__(flows.problem)
        self.flows, self.working_set, self.round = flows, working_set, chosen

    def x_back(self, x: Vector) -> Vector:
        whole = self.working_set.held.copy()
        whole[self.working_set.kept] = np.maximum(x, UNUSED)
        return read_only(whole)

    def back(self, iterate: Iterate) -> Iterate:
        return price(self.flows, self.x_back(iterate.x)).iterate()


def restricted(flows: Flows, working_set: WorkingSet, chosen: Round) -> Problem:
    """Its players are those with a kept variable."""
    whole, kept, demand = flows.problem, working_set.kept, working_set.demand
    restriction = Restriction(flows, working_set, chosen)
    members, sizes = np.unique(whole.players.owner[kept], return_counts=True)
    players = Players(sizes, whole.players.price_takers[members])
    A = incidence(working_set.tail_row, working_set.head_row, len(demand))
    if A.indices.max(initial=0) >= A.shape[0]:  # SciPy would convert it unchecked
        raise ValueError("an arc of the working set ends in no row")
    held_totals = whole.aggregates.values(working_set.held)
    B = compact(whole.rows.derivatives(working_set.held, held_totals).aggregate[:, kept])
    B.sort_indices()
    derivatives = RowDerivatives.plain(A := compact(A.tocsr()), B)
    owner = players.owner[A.indices[A.indptr[:-1]]]
    return Problem(
        players,
        Bounds(np.broadcast_to(0.0, len(kept)), np.broadcast_to(np.inf, len(kept))),
        whole.costs.of(kept) if whole.costs.of else _kept_costs(restriction, held_totals),
        Aggregates.linear(B, held_totals),
        Rows(owner, 0, lambda x, y: A @ x - demand, lambda x, y: derivatives),
        whole.convex,
        restriction,
        whole.across,
    )


def _kept_costs(restriction: Restriction, held_totals: Vector) -> Costs:
    """From the whole problem's, which are evaluated only once if they are affine."""
    costs, kept = restriction.source.costs, restriction.working_set.kept

    def gradient(x: Vector, y: Vector) -> Vector:
        return costs.gradient(restriction.x_back(x), y).take(kept)

    def jacobian(x: Vector, y: Vector) -> Pair:
        by_x, by_y = costs.jacobian(restriction.x_back(x), y)
        return by_x[kept][:, kept].sorted_indices(), by_y[kept]

    if not costs.affine:
        return Costs(gradient, jacobian)
    zero = np.zeros(len(kept))
    at_zero, (S, U) = gradient(zero, held_totals), jacobian(zero, held_totals)
    return Costs(
        lambda x, y: at_zero + S @ x + U @ (y - held_totals), lambda x, y: (S, U), affine=True
    )
