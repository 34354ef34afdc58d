"""Choosing the working set: the arcs whose flow is not yet settled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.graph import roots, subtree_sums
from sparsegnep.flows.pricing import UNUSED, PricedGraph, Prices
from sparsegnep.flows.restriction import WorkingSet
from sparsegnep.solver.start.scaling import group_mean

USED = 0.05  # an arc that brings this share of its head's inflow stays, whatever it costs


class KeptArcs(NamedTuple):
    """A value of each kind per kept variable."""

    variable: Vector
    tail_row: Vector
    head_row: Vector
    block: Vector  # numbers the sets of variables that the kept rows tie together
    excess: Vector
    on_tree: Vector
    cheapest: Vector  # the flow on the trees
    unit: Vector  # the commodity's mean cost


@dataclass(frozen=True)
class Selection:
    """Some of a game's arcs and rows, and what the prices say about them."""

    arcs: KeptArcs
    demand: Vector  # per kept row
    potential: Vector  # their multipliers

    def sizes(self, x: Vector) -> Vector:
        """Per kept arc, the mean flow in its block."""
        return group_mean(self.arcs.block, np.maximum(self.arcs.cheapest, x[self.arcs.variable]))

    def working_set(self, prices: Prices, limits: Vector, penalty: Vector) -> WorkingSet:
        """All other arcs are held at their flow on the trees."""
        arcs, held = self.arcs, prices.cheapest_flows()
        held[arcs.variable] = 0.0
        return WorkingSet(
            arcs.variable, held, arcs.tail_row, arcs.head_row, self.demand, limits, penalty
        )


def select(prices: Prices, multipliers: Vector, margin: float) -> Selection:
    """Keep the arcs that are used or within `margin` of a cheapest path, if they are on a cycle.

    `multipliers` are those of x >= 0 so far, or infinite. Any other arc is either unused, or
    carries exactly the demand beyond it.
    """
    carrying = next(part for part in prices.parts if part.graph.demand.any())

    def selected(part: PricedGraph) -> Selection:
        unit = part.paid / part.volume
        unit = part.graph.at_arcs(np.where(unit > 0, unit, prices.paid / part.volume.sum()))
        candidates = _candidates(part, prices.x, multipliers, unit, margin)
        # Without any cycle one arc must stay, for a game needs a variable.
        return _on_cycles(part, candidates, unit, force=part is carrying)

    return _joined([selected(part) for part in prices.parts], prices.flows.problem.players.owner)


def _candidates(
    part: PricedGraph, x: Vector, multipliers: Vector, unit: Vector, margin: float
) -> Vector:
    graph, trees, x = part.graph, part.trees, x.take(part.graph.variable)
    share = x / np.bincount(graph.head, x).take(graph.head)
    share[x <= 2 * UNUSED] = 0.0
    price = np.minimum(part.excess, multipliers[graph.variable])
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


def _on_cycles(part: PricedGraph, arcs: Vector, unit: Vector, force: bool) -> Selection:
    """The arcs that are no bridges. They form blocks, each of which hangs from a top node."""
    graph, trees, size = part.graph, part.trees, len(part.trees.arc)
    chords = arcs[trees.arc.take(graph.head.take(arcs)) != arcs]
    covered = _covered(part, chords)
    if force and not chords.size:
        covered[np.argmax(trees.flow * (trees.arc >= 0))] = True
    top = roots(np.where(covered, trees.parent, np.arange(size, dtype=np.int32)))
    nodes = np.flatnonzero(covered)
    nodes = nodes[np.argsort(top[nodes], kind="stable")]
    arcs = np.sort(np.append(chords, trees.arc[nodes]))
    arcs = arcs[np.argsort(top[graph.head[arcs]], kind="stable")]
    row, head = np.full(size, -1, dtype=np.int32), graph.head[arcs]
    row[nodes] = np.arange(len(nodes))
    # Summing what leaves a block avoids the cancellation in inflow minus outflow.
    bridged = ~covered & (trees.arc >= 0)
    demand = graph.demand + np.bincount(trees.parent[bridged], trees.flow[bridged], size)
    on_tree = trees.arc[head] == arcs
    kept = KeptArcs(
        variable=graph.variable[arcs],
        tail_row=row[graph.tail[arcs]],
        head_row=row[head],
        block=np.cumsum(np.diff(top[head], prepend=-1) != 0) - 1,
        excess=part.excess[arcs],
        on_tree=on_tree,
        cheapest=np.where(on_tree, trees.flow[head], 0.0),
        unit=unit[arcs],
    )
    return Selection(kept, demand[nodes], trees.distance[top[nodes]] - trees.distance[nodes])


def _covered(part: PricedGraph, chords: Vector) -> Vector:
    """Marks the nodes whose tree arc is on a cycle: some chord has just one end below it."""
    # Random labels cancel where both ends are below, and otherwise with a chance of 2^-64.
    labels = np.random.default_rng(0).integers(2**64, size=len(chords), dtype=np.uint64)
    ends = np.zeros(len(part.trees.arc), dtype=np.uint64)
    np.add.at(ends, part.graph.head.take(chords), labels)
    np.subtract.at(ends, part.graph.tail.take(chords), labels)
    return np.asarray(subtree_sums(part.trees.parent, ends) != 0)


def _joined(pieces: list[Selection], player: Vector) -> Selection:
    """One selection, with its rows and blocks numbered through, and its arcs player by player."""
    renumbered, rows, blocks = [], 0, 0
    for piece in pieces:
        arcs = piece.arcs
        tail, head = (np.where(end < 0, -1, end + rows) for end in (arcs.tail_row, arcs.head_row))
        renumbered.append(arcs._replace(tail_row=tail, head_row=head, block=arcs.block + blocks))
        rows, blocks = rows + len(piece.demand), blocks + int(arcs.block.max(initial=-1)) + 1
    arcs = KeptArcs(*map(np.concatenate, zip(*renumbered, strict=True)))
    order = np.argsort(player[arcs.variable], kind="stable")
    return Selection(
        KeptArcs(*(values[order] for values in arcs)),
        np.concatenate([piece.demand for piece in pieces]),
        np.concatenate([piece.potential for piece in pieces]),
    )
