"""What one more unit of flow on a link costs its owner."""

from functools import cached_property

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import taken
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.problem.patterns import diagonal_matrix, with_values
from sparsegnep.problem.tallies import Tallies


@fused(EACH)
def _with_effect(level: Vector, slope: Vector, own_flow: Vector) -> Vector:
    return level + slope * own_flow


class MarginalCosts:
    """The gradient of a routing game, whose y holds the link totals, then each fleet's own.

    Each variable adds to its link's total. The fleets' come first, and add to their own too.
    """

    charges: Vector | None = None  # per link; as a default, it also serves older pickles

    def __init__(
        self, link_costs: LinkCosts, totals: Tallies, nash: bool, charges: Vector | None
    ) -> None:
        self._link_costs, self.totals, self._nash, self.charges = link_costs, totals, nash, charges
        self._split = len(totals.second)

    @property
    def links(self) -> int:
        """Their number."""
        return len(self._link_costs.free)

    def of(self, variables: Vector | slice) -> "MarginalCosts":
        """The same for some variables, listed player by player."""
        return MarginalCosts(self._link_costs, self.totals.of(variables), self._nash, self.charges)

    def under(self, charges: Vector) -> "MarginalCosts":
        """The same with these charges."""
        return MarginalCosts(
            self._link_costs, self.totals, self._nash, charges if charges.any() else None
        )

    def _with_own_effect(self, level: Vector, slope: Vector, x: Vector, y: Vector) -> Vector:
        """Add the owner's flow times `slope` for each variable whose owner is no price taker."""
        link, own = self.totals.entry, x if self._nash else np.broadcast_to(0.0, len(x))
        if self._split:
            own = np.concatenate([y[self.totals.second], own[self._split :]])
        return np.asarray(_with_effect(taken(level, link), taken(slope, link), own))

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """Per variable."""
        cost, slope, _ = self._link_costs(y[: self.links])
        return self._with_own_effect(self.with_charges(cost), slope, x, y)

    def with_charges(self, cost: Vector) -> Vector:
        """What the players pay on each link."""
        return cost if self.charges is None else cost + self.charges

    def externalities(self, x: Vector, y: Vector) -> Vector:
        """Per variable: what one more unit adds to the total cost, less what its owner pays."""
        flow = y[: self.links]
        _, slope, _ = self._link_costs(flow)
        return self._with_own_effect(-self.with_charges(-slope * flow), -slope, x, y)

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        """By x and by y."""
        _, slope, bend = self._link_costs(y[: self.links])
        link, split = self.totals.entry, self._split
        by_total = self._with_own_effect(slope, bend, x, y)
        if split:
            of_fleets = np.column_stack([by_total[:split], slope[link[:split]]])
            by_total = np.append(of_fleets, by_total[split:])
        diagonal = slope.take(link) if self._nash else np.zeros(len(x))
        diagonal[:split] = 0.0
        by_x, by_y = self._patterns
        return with_values(by_x, diagonal), with_values(by_y, by_total)

    @cached_property
    def _patterns(self) -> tuple[Sparse, Sparse]:
        by_x = diagonal_matrix(np.broadcast_to(0.0, len(self.totals.entry)))
        by_y = self.totals.matrix().T
        by_x.has_canonical_format = by_y.has_canonical_format = True
        return by_x, with_values(by_y, np.broadcast_to(1.0, by_y.nnz))
