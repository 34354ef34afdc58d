"""Where the active set changes with the parameter, the derivative depends on the side."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.sensitivity.active_system import ActiveSystem, Response

RESOLVED = 1e-7  # a slack and multiplier below this may be no more than the result's error
HALFWAY = 0.05  # a pair that vanishes on both sides keeps half of its λ, to within this
NOISE = 1e-7  # of the largest change: a smaller one has no sign
TIED = 1e-6  # how closely two constraints must reach their limits to do so together
BLOCK_FLIPS = 8  # rounds in which all wrong constraints change sides; then one does (Murty's rule)
WORK, ROUNDS = 1e6, (6, 100)  # unknowns times factorisations for one side, and their limits


class NoWayOn(Exception):
    """Any step in this direction leaves the game without an equilibrium nearby.

    The argument is a constraint that can no longer hold, or negative if x runs off.
    """


class Side:
    """The piece of the solution map that a shift of the equations enters.

    `system` is that piece's, if `is_found`. `culprits` change between active and slack on the way.
    """

    def __init__(self, base: ActiveSystem, shift: Vector, seeks: bool) -> None:
        point, self._shift, self.system, self.is_found = base.point, shift, base, False
        self._pairs = slice(point.problem.n, point.problem.n + point.problem.m)
        self._is_active, self._is_weak = np.isinf(base.firmness), undecided(base.firmness)
        self._pressure = point.pressure * self._is_active
        self._slack = point.slack * (base.firmness == 0)
        self.culprits = np.zeros(point.problem.m, dtype=bool)
        for attempt in range(int(np.clip(WORK / len(shift), *ROUNDS)) if seeks else 1):
            response = self.system.response(shift)
            flips = self._wrong(response) if response.drift is None else self._first_hit(response)
            if not (flips.any() or (self.system is base and self._is_weak.any())):
                self.is_found = True
                return
            if attempt >= BLOCK_FLIPS:
                flips[np.argmax(flips) + 1 :] = False
            self._is_active ^= flips
            self.system = base.with_firmness(np.where(self._is_active, np.inf, 0.0))
        self.system = base

    def _rates(self, change: Vector, shift: Vector) -> Vector:
        """Of each active constraint's multiplier, and of each other one's slack; 0 for noise."""
        sizes = self.system.point.relative(change)
        rates = np.where(self._is_active, sizes[self._pairs], self.system.openings(change, shift))
        return np.asarray(rates * (np.abs(rates) > NOISE * np.abs(sizes).max()))

    def _wrong(self, response: Response) -> Vector:
        """Marks the constraints whose slack or multiplier would fall below 0."""
        rates = self._rates(response.change, self._shift)
        self.culprits |= self._is_weak & (rates != 0)
        return np.asarray(self._is_weak & (rates < 0))

    def _first_hit(self, response: Response) -> Vector:
        """Multipliers, or an x, that are not unique jump as far as their signs allow."""
        assert response.drift is not None
        rates = self._rates(response.drift, 0 * self._shift)
        if not (falls := rates < 0).any():
            raise NoWayOn(
                np.abs(self.system.point.relative(response.drift)).argmax() - self._pairs.start
            )
        distance = np.where(falls, (self._pressure + self._slack) / -rates, np.inf)
        hits, reached = distance <= (1 + TIED) * distance.min(), distance.min() * rates
        self._pressure = np.where(self._is_active & ~hits, self._pressure + reached, 0.0)
        self._slack = np.where(self._is_active | hits, 0.0, self._slack + reached)
        self._is_weak = hits | (self._is_weak & (reached == 0))
        self.culprits |= hits
        return np.asarray(hits)


def sharpened(system: ActiveSystem) -> ActiveSystem:
    """Theorem 4.6 tells, of pairs that are both small, which one a Newton step would keep."""
    point, n = system.point, system.point.problem.n
    is_tested = undecided(system.firmness) & (point.slack * point.pressure > RESOLVED**2)
    if not is_tested.any():
        return system
    shift, pairs = np.zeros(len(point.dual_scaling)), slice(n, n + point.problem.m)
    shift[pairs] = -point.slack * is_tested
    kept = 1 + point.relative(system.response(shift).change)[pairs] / point.pressure
    is_decided = is_tested & (np.abs(kept - 0.5) > HALFWAY)
    firmness = np.where(is_decided, np.where(kept > 0.5, np.inf, 0.0), system.firmness)
    return system.with_firmness(firmness) if is_decided.any() else system


def undecided(firmness: Vector) -> Vector:
    """Marks the constraints that are active without a multiplier, as far as can be told."""
    return np.asarray((firmness > 0) & np.isfinite(firmness))
