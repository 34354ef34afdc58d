"""Link costs of the Bureau of Public Roads (BPR) form."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.network import RoadNetwork

LEAST_FLOW = 1e-100  # dividing by its square stays finite


class LinkCosts:
    """c(y) = base + scale * (y / capacity) ** power, and its derivatives."""

    _last: tuple[Vector, tuple[Vector, Vector, Vector]] | None = None

    def __init__(self, roads: RoadNetwork, free_links: int = 0) -> None:
        """So many links that cost nothing follow those of the network."""
        time, fixed, b, power, capacity = (
            np.append(getattr(roads, name), np.zeros(free_links))
            for name in ("free_flow_time", "fixed_cost", "b", "power", "capacity")
        )
        scale = time * b
        varies = (scale > 0) & (power > 0) & np.isfinite(capacity)
        self._base = time + fixed + np.where(power == 0, scale, 0.0)
        self._scale = np.where(varies, scale, 0.0)
        self._capacity = np.where(varies, capacity, 1.0)
        self._power = np.where(varies, power, 1.0)
        self._straight = self._power == 1
        self.affine = bool(self._straight.all())
        self.free = (self._base == 0) & ~varies

    def __call__(self, flow: Vector) -> tuple[Vector, Vector, Vector]:
        """c, c' and c''. The paper's methods visit negative flows, where curved costs stay flat."""
        last = self._last  # each group of players asks for the same
        if last is None or not np.array_equal(last[0], flow):
            last = self._last = flow.copy(), self._evaluated(flow)
        return last[1]

    def _evaluated(self, flow: Vector) -> tuple[Vector, Vector, Vector]:
        positive = flow > LEAST_FLOW
        safe = np.where(positive, flow, 1.0)
        delay = np.where(positive, self._scale * (safe / self._capacity) ** self._power, 0.0)
        slope = np.where(self._straight, self._scale / self._capacity, self._power * delay / safe)
        cost = self._base + np.where(self._straight, slope * flow, delay)
        return cost, slope, (self._power - 1) * slope / safe

    def integral(self, flow: Vector) -> Vector:
        """The integral of c from 0 to the flow."""
        delay = self(flow)[0] - self._base
        return np.asarray(flow * (self._base + delay / (self._power + 1)))
