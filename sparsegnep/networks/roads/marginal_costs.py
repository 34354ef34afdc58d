"""What one more unit of flow on a link costs its owner."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.problem.patterns import diagonal_matrix, with_values


class MarginalCosts:
    """The gradient of a routing game, whose y holds the link totals, then each fleet's own.

    The fleets' variables come first; `fleet_total` says which entry of y each adds to.
    """

    def __init__(
        self, link_costs: LinkCosts, link: Vector, fleet_total: Vector, totals: int, nash: bool
    ) -> None:
        self._link_costs, self._link, self._fleet_total = link_costs, link, fleet_total
        self._links, self._nash, split = len(link_costs.free), nash, len(fleet_total)
        columns = link
        if split:
            columns = np.append(np.column_stack([link[:split], fleet_total]), link[split:])
        steps = np.arange(len(link) + 1, dtype=np.int32)
        self.by_aggregate = sparse.csr_array(
            (np.broadcast_to(1.0, len(columns)), columns, steps + np.minimum(steps, split)),
            shape=(len(link), totals),
        )
        self._diagonal = diagonal_matrix(np.broadcast_to(0.0, len(link)))
        self._diagonal.has_canonical_format = self.by_aggregate.has_canonical_format = True

    def of(self, variables: Vector) -> "MarginalCosts":
        """The same for some variables, listed player by player."""
        fleet_total = self._fleet_total[variables[variables < len(self._fleet_total)]]
        totals = self.by_aggregate.shape[1]
        return MarginalCosts(
            self._link_costs, self._link[variables], fleet_total, totals, self._nash
        )

    def _with_own_effect(self, level: Vector, slope: Vector, x: Vector, y: Vector) -> Vector:
        """Add the owner's flow times `slope` for each variable whose owner is no price taker."""
        split = len(self._fleet_total)
        own = x if self._nash else x[:split]
        if split:
            own = np.concatenate([y[self._fleet_total], own[split:]])
        values, effect = level.take(self._link), slope.take(self._link[: len(own)])
        effect *= own
        values[: len(own)] += effect
        return values

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """Per variable."""
        cost, slope, _ = self._link_costs(y[: self._links])
        return self._with_own_effect(cost, slope, x, y)

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        """By x and by y."""
        _, slope, bend = self._link_costs(y[: self._links])
        link, split = self._link, len(self._fleet_total)
        by_total = self._with_own_effect(slope, bend, x, y)
        if split:
            of_fleets = np.column_stack([by_total[:split], slope[link[:split]]])
            by_total = np.append(of_fleets, by_total[split:])
        diagonal = slope.take(link) if self._nash else np.zeros(len(x))
        diagonal[:split] = 0.0
        return with_values(self._diagonal, diagonal), with_values(self.by_aggregate, by_total)
