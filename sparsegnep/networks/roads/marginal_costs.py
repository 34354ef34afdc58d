"""What one more car unit on a link costs its owner."""

from copy import copy
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import multiplied
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import taken
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.networks.roads.elastic_demand import ElasticTrips
from sparsegnep.problem.patterns import diagonal_matrix, with_values
from sparsegnep.problem.tallies import Tallies


@fused(EACH)
def _with_effect(level: Vector, slope: Vector, own_flow: Vector) -> Vector:
    return level + slope * own_flow


class MarginalCosts:
    """The gradient of a routing game, whose y holds the link totals, then each fleet's own.

    Each variable adds to its link's total. The fleets' come first, and add to their own too.
    Under elastic demand there is one more link, which is free and has the arcs off the roads.
    A *table* has a row per class and a column per link; `place` is each variable's in it.
    """

    def __init__(
        self,
        link_costs: LinkCosts,
        totals: Tallies,
        nash: bool,
        worth: Vector,
        place: Vector,
        elastic: ElasticTrips | None,
    ) -> None:
        self.link_costs, self.totals, self._nash = link_costs, totals, nash
        self.worth, self.place, self.elastic = worth[:, None], place, elastic
        self.charges: Vector | float = 0.0  # a table

    @property
    def links(self) -> int:
        """Their number."""
        return len(self.link_costs.free)

    def of(self, variables: Vector | slice) -> "MarginalCosts":
        """The same for some variables, listed player by player."""
        totals = self.totals.of(variables)
        place = totals.entry if len(self.worth) == 1 else self.place[variables]
        elastic = self.elastic and self.elastic.of(variables, totals.entry == self.links - 1)
        part = MarginalCosts(self.link_costs, totals, self._nash, self.worth[:, 0], place, elastic)
        part.charges = self.charges
        return part

    def under(self, charges: Vector) -> "MarginalCosts":
        """The same with this table of charges."""
        charged = copy(self)
        charged.charges = charges
        return charged

    def _with_own_effect(self, level: Vector, slope: Vector, x: Vector, y: Vector) -> Vector:
        """From two tables. Adds the owner's flow times `slope`, unless it is a price taker."""
        own, split = x if self._nash else np.broadcast_to(0.0, len(x)), len(self.totals.second)
        if split:
            own = np.concatenate([y[self.totals.second], own[split:]])
        level, slope = level.ravel(), slope.ravel()
        return np.asarray(_with_effect(taken(level, self.place), taken(slope, self.place), own))

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """Per variable."""
        cost, slope, _ = self.link_costs(y[: self.links])
        paid = self._with_own_effect(self.worth * cost + self.charges, self.worth * slope, x, y)
        if self.elastic:
            paid[self.elastic.variables] = self.elastic.cost(x)
        return paid

    def costs(self, x: Vector, y: Vector) -> Vector:
        """Per variable: all that its flow pays, less what its trips are worth."""
        table = self.worth * self.link_costs(y[: self.links])[0] + self.charges
        paid: Vector = multiplied(taken(table.ravel(), self.place), x)
        if self.elastic:
            paid[self.elastic.variables] = -self.elastic.benefit(x)
        return paid

    def externalities(self, x: Vector, y: Vector, valued_flow: Vector | None) -> Vector:
        """Per variable: what one more unit adds to a total, less what its owner pays.

        That is the total cost or, if each link's flow is given at its worth, the loss of welfare.
        """
        flow = y[: self.links]
        cost, slope, _ = self.link_costs(flow)
        if valued_flow is None:
            added = (1 - self.worth) * cost + slope * flow
        else:
            added = np.broadcast_to(slope * valued_flow, (len(self.worth), self.links))
        unpaid = self._with_own_effect(added - self.charges, -self.worth * slope, x, y)
        if self.elastic and valued_flow is None:
            unpaid[self.elastic.variables] = -self.elastic.cost(x)
        return unpaid

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        """By x and by y."""
        slope, bend = (self.worth * values for values in self.link_costs(y[: self.links])[1:])
        by_total, split = self._with_own_effect(slope, bend, x, y), len(self.totals.second)
        if split:
            of_fleets = np.column_stack([by_total[:split], slope.take(self.place[:split])])
            by_total = np.append(of_fleets, by_total[split:])
        diagonal = slope.take(self.place) if self._nash else np.zeros(len(x))
        diagonal[:split] = 0.0
        if self.elastic:
            diagonal[self.elastic.variables] = self.elastic.slope(x)
        by_x, by_y = self._patterns
        return with_values(by_x, diagonal), with_values(by_y, by_total)

    @cached_property
    def _patterns(self) -> tuple[Sparse, Sparse]:
        by_x = diagonal_matrix(np.broadcast_to(0.0, len(self.totals.entry)))
        by_y = self.totals.matrix().T
        by_x.has_canonical_format = by_y.has_canonical_format = True
        return by_x, with_values(by_y, np.broadcast_to(1.0, by_y.nnz))
