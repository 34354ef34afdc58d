"""Trips that fall as their cost rises: demand * exp(-elasticity * (cost / reference - 1)).

The trips between a pair of zones are at most those at no cost. That many flow to a row of their
own: by a free arc for staying at home, or over the roads and a last arc that pays back what the
trip is worth. That is a logarithm of this arc's flow, which interior points keep positive.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.commodities import Commodities

# Of the given trips. It is added to those that are made, so that the first has a finite worth.
FEWEST = 1e-9


@dataclass(frozen=True)
class ElasticTrips:
    """The last arcs of the trips that are made. The next variable has those that are given up."""

    variables: Vector  # ascending
    given: Vector  # the trips at the reference cost
    most: Vector  # and at no cost
    scale: Vector  # the cost over which they fall by a factor of e

    def of(self, variables: Vector | slice, is_off_road: Vector) -> "ElasticTrips":
        """The same among some variables, of which those marked are on no link."""
        pairs: Vector | slice
        if isinstance(variables, slice):
            start, stop, _ = variables.indices(np.iinfo(np.intp).max)
            pairs = slice(*np.searchsorted(self.variables, [start, stop]))
            places = self.variables[pairs] - start
        else:
            places = np.flatnonzero(is_off_road)
            found = np.searchsorted(self.variables, variables[places], side="right") - 1
            is_made = self.variables[found] == variables[places]
            places, pairs = places[is_made], found[is_made]
        return ElasticTrips(places, self.given[pairs], self.most[pairs], self.scale[pairs])

    def _trips(self, x: Vector) -> tuple[Vector, Vector]:
        """A positive number, and the negative flow that the paper's methods may add to it."""
        made = x.take(self.variables)
        return np.maximum(made, 0) + FEWEST * self.given, np.minimum(made, 0)

    def cost(self, x: Vector) -> Vector:
        """Minus the inverse demand."""
        made, below = self._trips(x)
        return np.asarray(self.scale * (np.log(made / self.most) + below / made))

    def slope(self, x: Vector) -> Vector:
        """Its derivative."""
        return np.asarray(self.scale / self._trips(x)[0])

    def benefit(self, x: Vector) -> Vector:
        """Minus its integral: what the trips that are made are worth."""
        made, below = self._trips(x)
        trips = (made + below) * np.log(made / self.most) + below**2 / (2 * made)
        return np.asarray(self.scale * (made - trips))


def with_staying_home(
    flows: Commodities, rows: Vector, elasticity: Vector, reference: Vector, no_link: int
) -> tuple[Commodities, ElasticTrips]:
    """Makes the arrivals at these rows, ascending, elastic. The new arcs are on `no_link`."""
    commodity, most = flows.row_commodity[rows], flows.arrivals[rows] * np.exp(elasticity)
    added = np.bincount(commodity, minlength=len(flows.counts))
    row_ends, ends = np.cumsum(flows.row_counts)[commodity], np.cumsum(flows.counts)[commodity]
    shift = np.repeat(np.cumsum(added) - added, flows.row_counts)
    moved = np.append(np.arange(len(shift)) + shift, -1).astype(np.int32)
    pairs, places = np.arange(len(rows)), np.repeat(ends, 2)
    tails = np.column_stack([moved[rows], np.full(len(rows), -1)]).ravel()
    arrivals = flows.arrivals.copy()
    arrivals[rows] = 0.0
    elastic = replace(
        flows,
        link=np.insert(flows.link, places, no_link),
        counts=flows.counts + 2 * added,
        head_row=np.insert(moved.take(flows.head_row), places, np.repeat(row_ends + pairs, 2)),
        tail_row=np.insert(moved.take(flows.tail_row), places, tails),
        row_counts=flows.row_counts + added,
        row_node=np.insert(flows.row_node, row_ends, flows.row_node[rows]),
        arrivals=np.insert(arrivals, row_ends, most),
    )
    made = ends + 2 * pairs
    return elastic, ElasticTrips(made, flows.arrivals[rows], most, reference / elasticity)
