"""The working set round a solution: all that can move when costs change a little."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.penalties import Penalties
from sparsegnep.flows.pricing import ArcCosts, price
from sparsegnep.flows.recognition import find_flows, is_large
from sparsegnep.flows.restriction import Restriction, restricted
from sparsegnep.flows.schedule import Round
from sparsegnep.flows.selection import Earlier, select
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.elastic import Elasticity

MARGIN = 1e-6  # of a mean arc's cost: an unused arc that is dearer stays unused


def surroundings(problem: Problem, iterate: Iterate) -> tuple[Problem, Iterate, Vector]:
    """A problem, its iterate, and the variables kept. Only a large game of flows shrinks."""
    whole = problem, iterate, np.arange(problem.n)
    flows = find_flows(problem, merge_copies=False) if is_large(problem) else None
    if flows is None:
        return whole
    prices = price(ArcCosts(flows, iterate.x, iterate.dual[flows.limits.place]))
    if not prices.valid:
        return whole
    selection = select(prices, Earlier(np.zeros(0, dtype=int), np.zeros(0)), MARGIN, sparing=False)
    kept, penalties = selection.arcs.variable, Penalties(prices, np.full(len(flows.limits), np.inf))
    limits = penalties.within_reach(kept, selection.sizes(prices.x))
    working_set = selection.working_set(prices, 0.0, limits, penalties.penalty[limits])
    problem = restricted(flows, working_set, Round(prices.gap, prices.paid, prices.gap))
    if elasticity := problem.find(Elasticity):
        problem = elasticity.source
    restriction = problem.find(Restriction)
    assert restriction is not None
    x, split = iterate.x[kept], restriction.n_inequalities
    of_rows = np.insert(prices.tolls[limits], split, selection.potential)
    slack = np.append(x, iterate.slack[flows.limits.place[limits[:split]]])
    place = np.insert(flows.limits.place[limits], split, np.full(len(selection.demand), -1))
    problem = _with_names(problem, flows.problem, kept, place)
    return problem, Iterate(x, np.append(selection.arcs.excess, of_rows), slack), kept


def _with_names(part: Problem, whole: Problem, kept: Vector, place: Vector) -> Problem:
    """`place` has each row's among the whole problem's multipliers, or -1 for a balance."""

    def row_name(row: int) -> str:
        return "a balance of flows" if place[row] < 0 else whole.constraint_name(int(place[row]))

    lb, ub, name = part.bounds.lb, part.bounds.ub, whole.bounds.variable_name
    bounds = Bounds(lb, ub, lambda index: name(int(kept[index])))
    return replace(part, bounds=bounds, rows=replace(part.rows, name=row_name))
