"""Finding, in a game's matrices, that its own equalities conserve flows."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.flows.graph import FlowGraph
from sparsegnep.flows.limits import Limits, limits_of
from sparsegnep.newton.network import arc_ends
from sparsegnep.problem.patterns import compact, keep_entries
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


def is_large(problem: Problem) -> bool:
    """Whether looking for flows can pay."""
    # Without aggregates it may be any linear program with a few rows of +1 and -1.
    limited = problem.m > problem.bounds.n_lower and problem.aggregates.size
    return problem.n * (LIMITED if limited else 1) >= FEWEST_VARIABLES


def find_flows(problem: Problem, merge_copies: bool = True) -> Flows | None:
    """None unless x >= 0, and the linear rows hold the balances of one-source or one-sink flows.

    A variable that is fixed at 0 or in no balance is taken for a loop, which no path uses.
    """
    lb, fixed = problem.bounds.lb, problem.bounds.fixed
    if not (problem.rows.linear and problem.rows.n_inequalities < problem.n_rows - len(fixed)):
        return None
    if problem.across.any(lb != 0):
        return None
    problem = merged(problem, find_copies(problem)) if merge_copies else problem
    size, totals = problem.n_rows - len(fixed), problem.aggregates.values(lb)
    rows, at_zero = problem.rows.derivatives(lb, totals), problem.rows.values(lb, totals)[:size]
    if not rows.symmetric and (rows.is_dense_when_whole() or rows.whole().nnz != rows.own.nnz):
        return None
    G = rows.own[:size] if fixed.size else rows.own
    balances = _are_balances(G, problem)
    ends = arc_ends(keep_entries(G, np.repeat(balances, np.diff(G.indptr))))
    if ends is None:
        return None
    ends[:, fixed] = -1
    whole = _whole_graph(ends[0], ends[1], -at_zero * balances)
    if not whole:
        return None
    return Flows(problem, _split(whole), limits_of(problem, G, at_zero, np.flatnonzero(~balances)))


def _are_balances(G: Sparse, problem: Problem) -> Vector:
    """Marks the equalities within one player that have no entry but +1 and -1."""
    filled, owner = np.flatnonzero(np.diff(G.indptr)), problem.players.owner
    first, last = G.indices[G.indptr[filled]], G.indices[G.indptr[filled + 1] - 1]
    balances = np.arange(G.shape[0]) >= problem.rows.n_inequalities
    balances[filled] &= owner[first] == owner[last]
    other = np.flatnonzero(np.abs(G.data) != 1)
    balances[np.searchsorted(G.indptr, other, side="right") - 1] = False
    return np.asarray(balances)


def _whole_graph(tail: Vector, head: Vector, values: Vector) -> FlowGraph | None:
    """All commodities in one graph, each with a first node for the arcs that lack an end."""
    size, inner, inside = len(values), (tail >= 0) & (head >= 0), np.maximum(tail, head)
    touched = np.zeros(size + 1, dtype=bool)
    touched[tail] = touched[head] = True
    rows = np.flatnonzero(touched[:size])
    if not values.any() or values[~touched[:size]].any():
        return None
    links = sparse.csr_array((np.ones(inner.sum()), (tail[inner], head[inner])), (size, size))
    label = csgraph.connected_components(links, connection="weak")[1]
    del links
    rows = rows[np.argsort(label[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(label[rows], prepend=-1))
    first_nodes = starts + np.arange(len(starts))
    row = np.insert(rows, starts, -1).astype(np.int32)
    node, first_node = np.zeros((2, size + 1), dtype=np.int32)
    node[row] = np.arange(len(row))
    first_node[rows] = np.repeat(first_nodes, np.diff(starts, append=len(rows)))
    tail, head = (np.where(end < 0, first_node[inside], node[end]) for end in (tail, head))
    demand = np.insert(values[rows], starts, 0.0)
    total, scale = (np.add.reduceat(terms, first_nodes) for terms in (demand, np.abs(demand)))
    demand[first_nodes] = np.where(np.abs(total) > BALANCED * scale, -total, 0.0)
    return _oriented(tail, head, demand, row, first_nodes)


def _oriented(
    tail: Vector, head: Vector, demand: Vector, row: Vector, first_nodes: Vector
) -> FlowGraph | None:
    """The graph with each commodity leaving one source; None if one has several of each."""
    size, lengths = len(demand), np.diff(first_nodes, append=len(demand))
    sources, sinks = (np.add.reduceat(1 * ends, first_nodes) for ends in (demand < 0, demand > 0))
    if (np.minimum(sources, sinks) > 1).any():
        return None
    signs = np.where(sources > 1, -1.0, 1.0)
    if (sources > 1).any():
        demand *= np.repeat(signs, lengths)
        turned = np.repeat(sources > 1, lengths)[tail]
        tail, head = np.where(turned, head, tail), np.where(turned, tail, head)
    source = first_nodes.copy()
    source[sources > 0] = np.flatnonzero(demand < 0)
    variable = np.argsort(tail, kind="stable").astype(np.int32)
    tail, head = tail[variable], head[variable]
    indptr = np.append(0, np.cumsum(np.bincount(tail, minlength=size)))
    pattern = _pattern(head, indptr)
    return FlowGraph(
        variable, tail, head, pattern, np.maximum(demand, 0), row, first_nodes, source, signs
    )


def _pattern(head: Vector, indptr: Vector) -> Sparse:
    """Built from its parts, so that parallel arcs stay apart."""
    size = len(indptr) - 1
    return compact(sparse.csr_array((np.broadcast_to(1.0, len(head)), head, indptr), (size, size)))


def _split(whole: FlowGraph) -> tuple[FlowGraph, ...]:
    """Graphs of a few commodities each."""
    node_cuts = np.append(whole.first_nodes, len(whole.demand))
    arc_cuts = whole.pattern.indptr[node_cuts]
    cuts = np.flatnonzero(np.diff(arc_cuts[:-1] // GRAPH_ARCS, prepend=-1))
    graphs = []
    for start, stop in pairwise([*cuts, len(whole.first_nodes)]):
        low, high = int(node_cuts[start]), int(node_cuts[stop])
        arcs = slice(arc_cuts[start], arc_cuts[stop])
        head = whole.head[arcs] - low
        graphs.append(
            replace(
                whole,
                variable=whole.variable[arcs],
                tail=whole.tail[arcs] - low,
                head=head,
                pattern=_pattern(head, whole.pattern.indptr[low : high + 1] - arcs.start),
                demand=whole.demand[low:high],
                row=whole.row[low:high],
                first_nodes=whole.first_nodes[start:stop] - low,
                sources=whole.sources[start:stop] - low,
                signs=whole.signs[start:stop],
            )
        )
    return tuple(graphs)
