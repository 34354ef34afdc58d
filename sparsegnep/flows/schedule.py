"""When the shifts are over, how wide a round's working set is, and when that round is over."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from sparsegnep.flows.penalties import HEADROOM
from sparsegnep.solver.result import Kind, Record
from sparsegnep.solver.state import State

LAST_ROUND = 1e-5  # the gap from which a round without limits goes on to the tolerance
IDLE_ROUNDS = 8  # in which the gap must halve; a penalty may have to rise as many times
MARGIN, WIDEST_MARGIN = 0.3, 0.1  # costs are uncertain by about the root of the gap
CLOSED = 0.1  # the share of a gap of this size that a round aims to leave
BOLDER = 0.25  # that share falls by this power of the gap, as fewer arcs are in doubt
CLOSED_UNDER_LIMITS = 0.3  # there, steps cost more than prices, which are therefore taken early
OUTGROWN = 5  # times its own gap: a gap in the whole game that calls for a new working set
LONG_STEP = 0.5  # a shorter one changes too little for new prices
CAUTION, MOST_CAUTIONS = 0.1, 2  # on those aims after a setback: prices may have come too early
SETTLED = 0.3  # of its first merit: a round must also have made up for its recentring
PASSES, CLOSING = 5, 0.25  # so many passes of shifts must leave at most this share of the gap


def shifts_gain(history: Sequence[Record]) -> bool:
    """Whether the passes with which this history ends are worth another."""
    passes = takewhile(lambda record: record.kind == Kind.SHIFT, reversed(history))
    gaps = [record.mu for record in passes]
    return len(gaps) <= PASSES or min(gaps[:PASSES]) < CLOSING * min(gaps[PASSES:])


@dataclass(frozen=True)
class Round:
    """What was known when the working set was chosen."""

    gap: float  # to the cheapest paths and at the limits, relative to ...
    paid: float  # ... cost times flow
    mark: float  # the gap when it last halved
    idle: int = 0  # rounds since then
    setbacks: int = 0  # all rounds so far in which it did not halve

    def followed_by(self, gap: float, paid: float) -> "Round":
        """The next round, given its prices."""
        if gap <= 0.5 * self.mark:
            return Round(gap, paid, gap, 0, self.setbacks)
        return Round(gap, paid, self.mark, self.idle + 1, self.setbacks + 1)

    def is_futile(self) -> bool:
        """Whether new working sets have stopped closing the gap."""
        return self.idle > IDLE_ROUNDS

    @property
    def margin(self) -> float:
        """How much dearer than the cheapest, relative to a mean arc, an arc may be and enter."""
        return float(min(WIDEST_MARGIN, MARGIN * self.gap**0.5))

    def own_gap(self, state: State) -> float:
        """That of the working set's problem."""
        return state.point.problem.across_pairs.sum(state.point.H.pairs) / self.paid

    def is_outgrown(self, state: State, gap: float) -> bool:
        """Whether the working set's own errors cannot explain the whole game's gap."""
        point, across, scaling = state.point, state.point.problem.across, state.scaling
        assert scaling is not None
        g = slice(point.problem.rows.n_inequalities)
        unbalanced = across.dot(np.abs(point.H.stationarity), point.x)
        unbalanced += point.problem.across_rows.dot(
            np.abs(point.H.rows[g]), HEADROOM * point.row_multipliers[g] + scaling.row[g]
        )
        return gap > OUTGROWN * self.own_gap(state) + unbalanced / self.paid

    def needs_new_prices(self, state: State, limited: bool) -> bool:
        """Whether the working set's own gap is far below what the last prices showed."""
        if limited:
            caution = CAUTION ** min(max(self.idle - 1, 0), MOST_CAUTIONS)
            aim = CLOSED_UNDER_LIMITS * self.gap * (state.history[-1].step >= LONG_STEP)
        else:
            caution = CAUTION ** min(self.setbacks, MOST_CAUTIONS)
            aim = CLOSED * self.gap * (self.gap / CLOSED) ** BOLDER * (self.gap > LAST_ROUND)
        settled = state.watch.current < caution * SETTLED * state.watch.first
        return bool(settled and self.own_gap(state) < caution * aim)
