"""Choosing the working set: the arcs whose flow is not yet settled."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import roots, subtree_sums
from sparsegnep.flows.pricing import PricedGraph, Prices
from sparsegnep.flows.restriction import WorkingSet

USED = 0.05  # an arc that brings this share of its head's inflow stays, whatever it costs


@dataclass(frozen=True)
class Selection:
    """A working set, and what the prices say about it."""

    working_set: WorkingSet
    excess: Vector  # per kept variable, like the next three
    cheapest: Vector  # its flow on the trees
    unit: Vector  # its commodity's mean cost
    block: Vector  # numbers the sets of variables that the kept rows tie together
    potential: Vector  # the multipliers of the kept conservation rows


def select(prices: Prices, multipliers: Vector | None, margin: float) -> Selection:
    """Keep the arcs that are used or within `margin` of a cheapest path, if they are on a cycle.

    `multipliers` are those of x >= 0 so far. Any other arc is either unused, or carries
    exactly the demand beyond it.
    """
    form, pieces, rows = prices.flows.form, [], 0
    for part in prices.parts:
        unit = part.paid / part.volume
        unit = part.graph.at_arcs(np.where(unit > 0, unit, prices.paid / part.volume.sum()))
        arcs = _candidates(part, prices.x, multipliers, unit, margin)
        # Without any cycle one arc must stay, for a game needs a variable.
        arcs, nodes, top = _on_cycles(part, arcs, force=not rows)
        starts = np.diff(top[part.graph.head[arcs]], prepend=-1) != 0
        pieces.append((*_piece(part, arcs, nodes, top, rows), unit[arcs], starts))
        rows += len(nodes)
    demand, potential, *per_arc = map(np.concatenate, zip(*pieces, strict=True))
    per_arc[-1] = np.cumsum(per_arc[-1]) - 1
    order = np.argsort(form.player[per_arc[0]], kind="stable")
    kept, tail_row, head_row, *described = (values[order] for values in per_arc)
    held = prices.cheapest_flows()
    held[kept] = 0.0
    excess, cheapest, unit, block = described
    working_set = WorkingSet(kept, held, tail_row, head_row, demand)
    return Selection(working_set, excess, cheapest, unit, block, potential)


def _candidates(
    part: PricedGraph, x: Vector, multipliers: Vector | None, unit: Vector, margin: float
) -> Vector:
    graph, trees, x = part.graph, part.trees, x.take(part.graph.variable)
    share = x / np.bincount(graph.head, x).take(graph.head)
    share[x < 1e-20] = 0.0
    price = part.excess
    if multipliers is not None:
        price = np.minimum(price, multipliers.take(graph.variable))
    # Of x and its multiplier one tends to 0 (Theorem 4.6), and that is the smaller one.
    chosen = share > np.minimum(price / unit, USED)
    near = np.flatnonzero(part.excess < margin * unit)
    onwards = trees.distance[graph.tail[near]] <= trees.distance[graph.head[near]]
    chosen[near[onwards | (share[near] > 0)]] = True
    chosen[trees.arc[trees.arc >= 0]] = True
    # An arc from a node out of reach, or to a dead end, would leave the game no interior.
    reached = trees.arc >= 0
    reached[graph.sources] = True
    arcs = np.flatnonzero(chosen)
    tail, head = graph.tail.take(arcs), graph.head.take(arcs)
    return graph.leading_to_demand(arcs[reached.take(tail) & (tail != head)])


def _on_cycles(part: PricedGraph, arcs: Vector, force: bool) -> tuple[Vector, Vector, Vector]:
    """The arcs that are no bridges, the heads of the trees' among them, and each node's top.

    They form blocks, each of which hangs from its top node. Both lists go block by block.
    """
    graph, trees = part.graph, part.trees
    chords = arcs[trees.arc.take(graph.head.take(arcs)) != arcs]
    # A tree's arc is on a cycle if some chord has just one end below it. Random labels
    # cancel where both ends are below, and otherwise with a chance of 2^-64.
    labels = np.random.default_rng(0).integers(2**64, size=len(chords), dtype=np.uint64)
    ends = np.zeros(len(trees.arc), dtype=np.uint64)
    np.add.at(ends, graph.head.take(chords), labels)
    np.subtract.at(ends, graph.tail.take(chords), labels)
    covered = subtree_sums(trees.parent, ends) != 0
    if force and not chords.size:
        covered[np.flatnonzero((trees.flow > 0) & (trees.arc >= 0))[:1]] = True
    top = roots(np.where(covered, trees.parent, np.arange(len(ends), dtype=np.int32)))
    nodes = np.flatnonzero(covered)
    nodes = nodes[np.argsort(top[nodes], kind="stable")]
    arcs = np.sort(np.append(chords, trees.arc[nodes]))
    return arcs[np.argsort(top[graph.head[arcs]], kind="stable")], nodes, top


def _piece(
    part: PricedGraph, arcs: Vector, nodes: Vector, top: Vector, rows_before: int
) -> tuple[Vector, ...]:
    """Two arrays over the kept rows, then five over the kept arcs."""
    graph, trees, size = part.graph, part.trees, len(top)
    row = np.full(size, -1, dtype=np.int32)
    row[nodes] = rows_before + np.arange(len(nodes))
    tail, head = graph.tail[arcs], graph.head[arcs]
    # Summing what leaves a block avoids the cancellation in inflow minus outflow.
    bridged = (row < 0) & (trees.arc >= 0)
    demand = graph.demand + np.bincount(trees.parent[bridged], trees.flow[bridged], size)
    return (
        demand[nodes],
        trees.distance[top[nodes]] - trees.distance[nodes],
        graph.variable[arcs],
        row[tail],
        row[head],
        part.excess[arcs],
        np.where(trees.arc[head] == arcs, trees.flow[head], 0.0),
    )
