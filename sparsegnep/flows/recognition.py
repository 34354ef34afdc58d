"""Finding, in a game's matrices, that its own equalities conserve flows."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.flows.graph import FlowGraph
from sparsegnep.problem.patterns import compact, entry_rows
from sparsegnep.problem.problem import Problem

FEWEST_VARIABLES = 20_000  # below this, a step costs more in Python than in arithmetic
GRAPH_ARCS = 60_000  # per graph: enough to hide Python's overhead, few enough for the cache
BALANCED = 1e-13  # the relative sum of a commodity's rows that counts as 0


@dataclass(frozen=True)
class Flows:
    """A game in which each variable is an arc of some commodity."""

    problem: Problem
    graphs: tuple[FlowGraph, ...]


def is_large(problem: Problem) -> bool:
    """Whether looking for flows can pay."""
    return problem.n >= FEWEST_VARIABLES


def find_flows(problem: Problem) -> Flows | None:
    """None unless all constraints are x >= 0 and the balances of one-source or one-sink flows.

    A variable that is fixed at 0 or in no row is taken for a loop, which no path uses.
    """
    lb, size = problem.bounds.lb, problem.n_rows - len(problem.bounds.fixed)
    if not (problem.rows.linear and size) or problem.m > problem.bounds.n_lower or lb.any():
        return None
    totals = problem.aggregates.values(lb)
    rows = problem.rows.derivatives(lb, totals)
    G = rows.own[:size] if problem.bounds.fixed.size else rows.own
    filled = np.flatnonzero(np.diff(G.indptr))
    first, last = G.indices[G.indptr[filled]], G.indices[G.indptr[filled + 1] - 1]
    if not (
        rows.symmetric and np.array_equal(problem.players.owner[first], problem.players.owner[last])
    ):
        return None
    ends = _arc_ends(G, problem.bounds.fixed)
    whole = ends and _whole_graph(*ends, -problem.rows.values(lb, totals)[:size])
    return Flows(problem, _split(whole)) if whole else None


def _arc_ends(G: Sparse, fixed: Vector) -> tuple[Vector, Vector] | None:
    """Each variable's rows with -1 and with +1, or -1 for none; None if it has other entries."""
    rows, ends = entry_rows(G), np.full((2, G.shape[1]), -1, dtype=np.int32)
    for end, sign in zip(ends, (-1, 1), strict=True):
        entries = G.data == sign
        end[G.indices[entries]] = rows[entries]
    if np.count_nonzero(ends >= 0) < G.nnz:
        return None
    ends[:, fixed] = -1
    return ends[0], ends[1]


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
