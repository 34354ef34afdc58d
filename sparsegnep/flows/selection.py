"""Choosing the working set: the arcs whose flow is not yet settled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import UNUSED, PricedGraph, Prices
from sparsegnep.flows.restriction import Held, WorkingSet
from sparsegnep.flows.segments import Segments, in_series
from sparsegnep.kernels import selection as kernels
from sparsegnep.kernels.graphs import sorted_by_label
from sparsegnep.problem.players import Players
from sparsegnep.solver.start.ties import Groups

USED = 0.05  # an arc that brings this share of its head's inflow stays, whatever it costs
NEWCOMERS, FEW_NEWCOMERS = 0.5, 30  # unused chords per used one, and per graph
SURCHARGE = 0.03  # of the gap, in mean costs of an arc: less than a round leaves anyway
CHARGED_GAP = 1e-3  # below it regularisation holds such flow, and a charge only shortens steps


class Earlier(NamedTuple):
    """The last working set's variables, ascending, and the multipliers of their bounds."""

    variables: Vector
    multipliers: Vector

    def at(self, variables: Vector) -> Vector:
        """The multipliers of these; infinite for those that were left out."""
        place = np.searchsorted(self.variables, variables)
        was_kept = np.append(self.variables, -1)[place] == variables
        return np.where(was_kept, np.append(self.multipliers, np.inf)[place], np.inf)

    def within(self, variables: slice) -> Vector:
        """The same for a range."""
        kept = slice(*np.searchsorted(self.variables, [variables.start, variables.stop]))
        multipliers = np.full(variables.stop - variables.start, np.inf)
        multipliers[self.variables[kept] - variables.start] = self.multipliers[kept]
        return multipliers


class KeptArcs(NamedTuple):
    """A value of each kind per kept variable."""

    variable: Vector
    tail_row: Vector
    head_row: Vector
    block: Vector  # numbers the sets of variables that the kept rows tie together
    cost: Vector
    excess: Vector
    on_tree: Vector
    cheapest: Vector  # the flow on the trees
    unit: Vector  # the commodity's mean cost


class _Piece(NamedTuple):
    """One graph's part of a Selection."""

    arcs: KeptArcs
    demand: Vector
    potential: Vector


@dataclass(frozen=True)
class Selection:
    """Some of a game's arcs and rows, and what the prices say about them."""

    arcs: KeptArcs
    demand: Vector  # per kept row
    potential: Vector  # their multipliers
    kept: Vector  # all variables that move
    segments: Segments  # of those. Each of the `arcs` stands for one, under its last variable

    def contracted(self) -> "Selection":
        """The same with the arcs in series as one, from a selection that has them singly."""
        arcs = self.arcs
        segments, is_inside = in_series(arcs.tail_row, arcs.head_row, self.demand)
        row = np.append(np.cumsum(~is_inside) - 1, -1).astype(np.int32)
        first = np.flatnonzero(~np.append(is_inside, False)[arcs.tail_row])
        first = first[np.argsort(segments.segment[first])]
        joined = KeptArcs(*(values[segments.last] for values in arcs))._replace(
            tail_row=row[arcs.tail_row[first]],
            head_row=row[arcs.head_row[segments.last]],
            cost=segments.sums(arcs.cost),
            excess=segments.sums(arcs.excess),
        )
        demand = self.demand[~is_inside]
        on_the_way = np.bincount(joined.tail_row + 1, segments.offset[first], len(demand) + 1)[1:]
        potential = self.potential[~is_inside]
        return Selection(joined, demand + on_the_way, potential, self.kept, segments)

    def sizes(self, x: Vector) -> Vector:
        """Per kept arc, the mean flow in its block."""
        return Groups(self.arcs.block).means(np.maximum(self.arcs.cheapest, x[self.arcs.variable]))

    def _surcharge(self, gap: float) -> Vector:
        """Flow round a cycle that costs nothing would grow without bound on the central path."""
        arcs, rows = self.arcs, len(self.demand)
        charge = SURCHARGE * min(gap, 1) * (gap > CHARGED_GAP) * arcs.unit
        free, surcharge = np.flatnonzero(arcs.cost < charge), np.zeros(len(charge))
        if free.size:
            tops = rows + arcs.block[free]
            tail, head = (
                np.where(e[free] < 0, tops, e[free]) for e in (arcs.tail_row, arcs.head_row)
            )
            graph = sparse.csr_array((np.ones(len(free)), (tail, head)), (tops.max() + 1,) * 2)
            label = csgraph.connected_components(graph, connection="strong")[1]
            surcharge[free] = charge[free] * (label[tail] == label[head])
        return surcharge

    def working_set(
        self, prices: Prices, gap: float, limits: Vector, penalty: Vector
    ) -> WorkingSet:
        """All other arcs are held at their flow on the trees."""
        arcs, held = self.arcs, np.empty(len(prices.x))
        prices.load(held)
        moving, rows = (self.kept, self.segments), (arcs.tail_row, arcs.head_row, self.demand)
        return WorkingSet(*moving, Held(held), self._surcharge(gap), *rows, limits, penalty)


def select(prices: Prices, earlier: Earlier, margin: float, sparing: bool) -> Selection:
    """Keep the arcs that are used or within `margin` of a cheapest path, if they are on a cycle.

    Any other arc is either unused, or carries exactly the demand beyond it. If `sparing`, the
    margin narrows where it would let in many more arcs than are used, as in a grid of streets.
    """
    carrying = next(part for part in prices.parts if part.graph.graph.demand.any())

    mean_cost = prices.mean_cost  # which is collective, and so not for the threads to ask

    def selected(part: PricedGraph) -> _Piece:
        graph, variables, tree = part.graph.graph, part.graph.variables, part.tree
        x, (cost, excess) = prices.x[variables], prices.cost_and_excess(part)
        inflow, unit = kernels.inflows_and_units(graph, cost, x, mean_cost)
        place = kernels.places_in(graph, tree)
        chords, is_used = kernels.promising_chords(
            *(graph, tree, place, part.distance, excess, earlier.within(variables)),
            *(x, inflow, unit, (2 * UNUSED, USED, margin)),
        )
        if sparing:
            chords = _nearest(chords, is_used, excess[chords] / unit[graph.head[chords]])
        # An arc to a dead end would leave the game no interior.
        chords = chords[kernels.leading_to_demand(graph, tree, place, chords)[graph.head[chords]]]
        top = kernels.block_tops(graph, tree, place, chords)
        if part is carrying and not chords.size:  # a game needs a variable, so one arc stays
            arc = tree[np.argmax(graph.demand[graph.head[tree]])]
            top[graph.head[arc]] = graph.tail[arc]
        return _blocks(part, chords, place, top, (cost, excess), unit)

    return _joined(prices.each(selected), prices.flows.problem.players)


def _nearest(chords: Vector, is_used: Vector, excess: Vector) -> Vector:
    """The used chords, and a share as many of the cheapest others."""
    others, most = excess[~is_used], int(NEWCOMERS * np.count_nonzero(is_used)) + FEW_NEWCOMERS
    if len(others) <= most:
        return chords
    return chords[is_used | (excess <= np.partition(others, most)[most])]


def _blocks(
    part: PricedGraph,
    chords: Vector,
    place: Vector,
    top: Vector,
    costs: tuple[Vector, Vector],
    unit: Vector,
) -> _Piece:
    """The chords and the tree's arcs on their cycles. Each block hangs from its `top` node."""
    graph, size, (cost, excess) = part.graph.graph, len(top), costs
    nodes = np.flatnonzero(top != np.arange(size, dtype=top.dtype))
    arcs = np.append(chords, part.tree[place[nodes]])
    order = sorted_by_label(top[graph.head[arcs]], size)[0]
    arcs, on_tree = arcs[order], order >= len(chords)
    head = graph.head[arcs]
    row, nodes = np.full(size, -1, dtype=np.int32), head[on_tree]
    row[nodes] = np.arange(len(nodes))
    beyond, demand = kernels.block_demands(graph, part.tree, top)
    kept = KeptArcs(
        variable=arcs.astype(np.intp) + part.graph.variables.start,
        tail_row=row[graph.tail[arcs]],
        head_row=row[head],
        block=np.cumsum(np.diff(top[head].astype(np.int32), prepend=-1) != 0) - 1,
        cost=cost[arcs],
        excess=excess[arcs],
        on_tree=on_tree,
        cheapest=np.where(on_tree, beyond[head], 0.0),
        unit=unit[head],
    )
    distance = part.true_distance()
    return _Piece(kept, demand[nodes], distance[top[nodes]] - distance[nodes])


def _joined(pieces: list[_Piece], players: Players) -> Selection:
    """One selection, with its rows and blocks numbered through, and its arcs player by player."""
    renumbered, rows, blocks = [], 0, 0
    for piece in pieces:
        arcs = piece.arcs
        tail, head = (np.where(end < 0, -1, end + rows) for end in (arcs.tail_row, arcs.head_row))
        renumbered.append(arcs._replace(tail_row=tail, head_row=head, block=arcs.block + blocks))
        rows, blocks = rows + len(piece.demand), blocks + int(arcs.block.max(initial=-1)) + 1
    arcs = KeptArcs(*map(np.concatenate, zip(*renumbered, strict=True)))
    order = np.argsort(players.owners(arcs.variable), kind="stable")
    return Selection(
        KeptArcs(*(values[order] for values in arcs)),
        np.concatenate([piece.demand for piece in pieces]),
        np.concatenate([piece.potential for piece in pieces]),
        arcs.variable[order],
        Segments.single(len(order)),
    )
