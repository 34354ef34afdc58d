"""The prices at which limits give way, and the proof that they must."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.verdicts import refuse_if_proven
from sparsegnep.flows.pricing import ArcCosts, Prices, price
from sparsegnep.problem.functions import violations

# A penalty is this many times its toll. That keeps the toll from wandering where it is not unique;
# a closer one would take several times the iterations.
HEADROOM = 3
SATURATED, RAISED = 0.8, 10  # a toll at this share of its penalty wants far more
MINOR_TOLLS = (0.1, 0.0)  # shares of the largest, below which tolls are left out of a proof


class Penalties:
    """What the limits show at some prices. `earlier` are the penalties that led there."""

    def __init__(self, prices: Prices, earlier: Vector) -> None:
        self._prices, limits, tolls = prices, prices.flows.limits, np.abs(prices.tolls)
        self._limits, self._values = limits, limits.values(prices.x)
        self._unit = prices.mean_cost / limits.mean_entry
        self._saturated = tolls > SATURATED * earlier
        self.penalty = np.where(self._saturated, RAISED, HEADROOM) * tolls + self._unit
        worth = HEADROOM * tolls + self._unit
        # The limits' part of the duality gap, in money.
        violated = violations(self._values, limits.n_inequalities)
        of_violations = limits.across.dot_later(worth, violated)
        of_slacks = -limits.across.dot(prices.tolls, self._values)
        self.wasted = of_violations() + of_slacks
        self.gap = prices.gap + self.wasted / prices.paid

    def within_reach(self, kept: Vector, size: Vector) -> Vector:
        """The limits that may bind if all flows double, and the kept ones grow by `size`."""
        growth = self._prices.x.copy()
        growth[kept] += size
        return np.flatnonzero(self._values >= -self._limits.terms(growth))

    def refuse_if_too_tight(self) -> None:
        """Raise Stop if the cheapest paths under the tolls alone pay more than limits allow."""
        flows, x, tolls = self._prices.flows, self._prices.x, self._prices.tolls
        weight, problem, across = np.abs(tolls) / self._unit, flows.problem, flows.limits.across
        # Until tolls outweigh the costs, on some link or in all, cheapest paths prove nothing.
        in_all = across.dot(np.abs(tolls), flows.limits.terms(x)) > 0.5 * self._prices.paid
        if not across.any(self._saturated & (in_all | (weight > HEADROOM))):
            return
        for minor in MINOR_TOLLS:
            major = np.where(weight >= minor * across.max(weight), tolls, 0.0)
            proof = price(ArcCosts(flows, x, major, tolls_alone=True))
            if proof.least > across.dot(major, flows.limits.bound):
                refuse_if_proven(problem, x, proof.multipliers()[problem.bounds.count :])
