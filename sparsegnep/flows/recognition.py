"""Finding, in a game's matrices, that its own equalities conserve flows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.flows.graph import FlowGraph
from sparsegnep.flows.limits import Limits, limits_of
from sparsegnep.kernels import graphs
from sparsegnep.kernels.workers import in_parallel
from sparsegnep.kkt.preconditioners.network import arc_ends
from sparsegnep.problem.functions import Costs
from sparsegnep.problem.network_rows import NetworkRows
from sparsegnep.problem.patterns import keep_entries
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.merging import find_copies, merged

FEWEST_VARIABLES = 20_000  # below this, a step costs more in Python than in arithmetic
LIMITED = 4  # times fewer will do under limits, which make the whole game's steps dearer
GRAPH_ARCS = 60_000  # per graph: enough to hide Python's overhead, few enough for the cache
BALANCED = 1e-13  # the relative sum of a commodity's rows that counts as 0


@dataclass(frozen=True)
class Flows:
    """A game in which each variable is an arc of some commodity."""

    problem: Problem
    graphs: tuple[FlowGraph, ...]
    limits: Limits

    @cached_property
    def separate_costs(self) -> dict[FlowGraph, Costs] | None:
        """Those of each graph alone, if the game offers that."""
        part = self.problem.costs.of
        return {graph: part(graph.variables) for graph in self.graphs} if part else None

    def imbalance(self, x: Vector) -> tuple[float, float]:
        """Relative to all demand: how far x is from conserving flow, and the surplus in that."""

        def sums(part: FlowGraph) -> tuple[float, float, float]:
            errors, demand = part.balance_errors(x[part.variables]), part.graph.demand
            surplus = np.maximum(errors, 0)
            surplus[part.graph.sources] = 0.0
            return np.abs(errors).sum(), surplus.sum(), np.maximum(demand, 0).sum()

        terms = np.reshape(in_parallel(sums, self.graphs), (-1, 3))
        errors, surplus, demand = map(self.problem.across.sum, terms.T)
        return errors / max(demand, TINY), surplus / max(demand, TINY)


def needs_working_sets(problem: Problem) -> bool:
    """Whether the game asks for them, even where they save no time."""
    network = problem.rows.network
    return problem.across.anywhere(network and network.needs_working_sets)


def is_large(problem: Problem) -> bool:
    """Whether looking for flows can pay."""
    # Without aggregates it may be any linear program with a few rows of +1 and -1.
    limited = (
        problem.across.anywhere(problem.m > problem.bounds.n_lower) and problem.aggregates.size
    )
    return problem.whole_n * (LIMITED if limited else 1) >= FEWEST_VARIABLES


def find_flows(problem: Problem, merge_copies: bool = True) -> Flows | None:
    """None unless x >= 0, and the linear rows hold the balances of one-source or one-sink flows.

    A variable that is fixed at 0 or in no balance is taken for a loop, which no path uses.
    """
    lb, fixed = problem.bounds.lb, problem.bounds.fixed
    across, has_equalities = (
        problem.across,
        problem.rows.n_inequalities < problem.n_rows - len(fixed),
    )
    if not (problem.rows.linear and across.everywhere(has_equalities)) or across.any(lb != 0):
        return None
    network = problem.rows.network
    if not across.everywhere(network):
        problem = merged(problem, find_copies(problem)) if merge_copies else problem
        network = _as_network(problem)
    found = _graphs(network) if network and network.demand.any() else None
    if not (across.everywhere(found) and network and found):
        return None
    return Flows(problem, found, limits_of(problem, network))


def _as_network(problem: Problem) -> NetworkRows | None:
    """Rows that are no balances count as balances without an arc or a demand."""
    lb, fixed = problem.bounds.lb, problem.bounds.fixed
    size, totals = problem.n_rows - len(fixed), problem.aggregates.values(lb)
    rows, at_zero = problem.rows.derivatives(lb, totals), problem.rows.values(lb, totals)[:size]
    if not rows.symmetric and (
        problem.across.is_split or rows.is_dense_when_whole() or rows.whole().nnz != rows.own.nnz
    ):
        return None
    G = rows.own[:size] if fixed.size else rows.own
    balances = _are_balances(G, problem)
    ends = arc_ends(keep_entries(G, np.repeat(balances, np.diff(G.indptr))))
    if ends is None:
        return None
    ends[:, fixed], others = -1, np.flatnonzero(~balances)
    return NetworkRows(
        ends[0], ends[1], -at_zero * balances, 0, others, G[others], -at_zero[others]
    )


def _are_balances(G: Sparse, problem: Problem) -> Vector:
    """Marks the equalities within one player that have no entry but +1 and -1."""
    filled, owner = np.flatnonzero(np.diff(G.indptr)), problem.players.owner
    first, last = G.indices[G.indptr[filled]], G.indices[G.indptr[filled + 1] - 1]
    balances = np.arange(G.shape[0]) >= problem.rows.n_inequalities
    balances[filled] &= owner[first] == owner[last]
    balances[problem.rows.common] = False
    other = np.flatnonzero(np.abs(G.data) != 1)
    balances[np.searchsorted(G.indptr, other, side="right") - 1] = False
    return np.asarray(balances)


def _graphs(network: NetworkRows) -> tuple[FlowGraph, ...] | None:
    """Graphs of a few commodities each; None if a demand has no arc."""
    cuts = graphs.independent_ranges(network.tail, network.head, len(network.demand), GRAPH_ARCS)
    met = np.full(len(network.demand), -1, dtype=np.int32)
    ranges = [slice(start, stop) for start, stop in pairwise(cuts.tolist())]
    found = tuple(filter(None, in_parallel(lambda arcs: _graph(network, arcs, met), ranges)))
    return None if len(found) < len(ranges) or network.demand[met < 0].any() else found


def _graph(network: NetworkRows, arcs: slice, met: Vector) -> FlowGraph | None:
    """Commodities with one sink are turned round; None if one has several of each."""
    tail, head, row, first_nodes = graphs.commodities(network.tail[arcs], network.head[arcs], met)
    demand, first, lengths = network.demand.take(row), first_nodes[:-1], np.diff(first_nodes)
    demand[first] = 0.0
    total, scale = (np.add.reduceat(terms, first) for terms in (demand, np.abs(demand)))
    demand[first] = np.where(np.abs(total) > BALANCED * scale, -total, 0.0)
    sources, sinks = (np.add.reduceat(ends, first, dtype=int) for ends in (demand < 0, demand > 0))
    if (np.minimum(sources, sinks) > 1).any():
        return None
    signs = np.where(sources > 1, -1.0, 1.0)
    if (sources > 1).any():
        demand *= np.repeat(signs, lengths)
        turned = np.repeat(sources > 1, lengths)[tail]
        tail, head = np.where(turned, head, tail), np.where(turned, tail, head)
    source = first.astype(np.uint32)
    source[sources > 0] = np.flatnonzero(demand < 0)
    row += network.first
    row[first] = -1
    leaving = graphs.sorted_by_label(tail, len(row))
    return FlowGraph(
        arcs, graphs.Graph(tail, head, *leaving, first_nodes, source, demand), row, signs
    )
