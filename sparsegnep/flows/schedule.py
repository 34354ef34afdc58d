"""When the shifts are over, how wide a round's working set is, and when that round is over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from sparsegnep.annotations import TINY
from sparsegnep.flows.penalties import HEADROOM
from sparsegnep.solver.result import Kind, Record
from sparsegnep.solver.state import State

LAST_ROUND = 1e-5  # the gap from which a round without limits goes on to the tolerance
IDLE_ROUNDS = 8  # in which the gap must halve; a penalty may have to rise as many times
MARGIN, WIDEST_MARGIN = 0.3, 0.1  # costs are uncertain by about the root of the gap
CLOSED = 0.1  # the share of a gap of this size that a round aims to leave
BOLDER = 0.25  # that share falls by this power of the gap, as fewer arcs are in doubt
CLOSED_UNDER_LIMITS = 0.3  # and the share that is left there when prices are taken
SHARPER = 0.03  # of the tolerance: the last steps are cheap, and x gains digits from them
TOLLS_SETTLED = 1e-3  # the gap from which a negative cost is taken to stay so
MISSED_DEMAND = 0.1  # of the share of demand that flows miss: the least μ of a new round
OUTGROWN = 5  # times its own gap: a gap in the whole game that calls for a new working set
LONG_STEP = 0.5  # a shorter one changes too little for new prices
CAUTION, MOST_CAUTIONS = 0.1, 2  # on those aims after a setback: prices may have come too early
SETTLED = 0.3  # of its first merit: a round must also have made up for its recentring
PASSES, CLOSING = 5, 0.25  # so many passes of shifts must leave at most this share of the gap


def shifts_gain(history: Sequence[Record], share_wanted: float) -> bool:
    """Whether the passes with which this history ends are worth another.

    They are if they close the gap fast, or if as many again would leave only the `share_wanted`
    of it: rounds would begin from a far wider gap.
    """
    passes = takewhile(lambda record: record.kind == Kind.SHIFT, reversed(history))
    gaps = [record.mu for record in passes]
    if len(gaps) <= PASSES:
        return True
    share_left = min(gaps[:PASSES]) / max(min(gaps[PASSES:]), TINY)
    return share_left < max(CLOSING, min(share_wanted, 1.0) ** (PASSES / len(gaps)))


def was_slow(history: Sequence[Record]) -> bool:
    """Whether the last pass alone left more than the share of the gap that `PASSES` may leave."""
    return len(history) > 1 and history[-1].mu > CLOSING * history[-2].mu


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

    def has_closed(self, state: State, aim: float, failures: int) -> bool:
        """Whether its own gap is below the aim, which falls with earlier `failures`."""
        caution = CAUTION ** min(failures, MOST_CAUTIONS)
        settled = state.watch.current < caution * SETTLED * state.watch.first
        return bool(settled and self.own_gap(state) < caution * aim)


class FreeSchedule:
    """Without limits: a round closes most of its gap, and new prices always begin a new round.

    `is_solved` says whether a state solves its working set's problem to the tolerance `tol`.
    """

    def __init__(self, tol: float, is_solved: Callable[[State], bool]) -> None:
        self._tol, self._is_solved = tol, is_solved

    def needs_prices(self, current: Round, state: State) -> bool:
        """Whether the steps pause for cheapest paths."""
        aim = CLOSED * current.gap * (current.gap / CLOSED) ** BOLDER * (current.gap > LAST_ROUND)
        return current.has_closed(state, aim, current.setbacks) or self._is_solved(state)

    def is_worth_judging(self, state: State, gap: float) -> bool:
        """A small gap will do, since flows that vanish may never look conserved."""
        return gap <= SHARPER**2 * self._tol or self._is_solved(state)

    def bears_negative_costs(self, gap: float) -> bool:
        """Never: they are the game's own, and cheapest paths cannot price them."""
        return False

    def keeps_working_set(self, current: Round, state: State, gap: float) -> bool:
        """Never: prices were taken because the working set is spent."""
        return False

    def missed_after_stall(self, state: State) -> float:
        """The share of demand to allow for when recentring: μ had run ahead of other residuals."""
        return state.watch.current / MISSED_DEMAND


class LimitedSchedule:
    """Under limits: prices cost less than steps, so they come early and the round may go on."""

    def __init__(self, tol: float) -> None:
        self._tol = tol

    def needs_prices(self, current: Round, state: State) -> bool:
        """Whether the steps pause for cheapest paths."""
        aim = CLOSED_UNDER_LIMITS * current.gap * (state.history[-1].step >= LONG_STEP)
        return current.has_closed(state, aim, max(current.idle - 1, 0))

    def is_worth_judging(self, state: State, gap: float) -> bool:
        """Only the whole game's gap tells, since the working set's limits are elastic."""
        return gap <= self._tol

    def bears_negative_costs(self, gap: float) -> bool:
        """Tolls may make costs negative for a while, but not in the end."""
        return gap > TOLLS_SETTLED

    def keeps_working_set(self, current: Round, state: State, gap: float) -> bool:
        """Whether the working set's own errors can explain the whole game's gap."""
        point, across, scaling = state.point, state.point.problem.across, state.scaling
        assert scaling is not None
        g = slice(point.problem.rows.n_inequalities)
        unbalanced = across.dot(np.abs(point.H.stationarity), point.x)
        unbalanced += point.problem.across_rows.dot(
            np.abs(point.H.rows[g]), HEADROOM * point.row_multipliers[g] + scaling.row[g]
        )
        return not gap > OUTGROWN * current.own_gap(state) + unbalanced / current.paid

    def missed_after_stall(self, state: State) -> float:
        """None: the gap at the limits already sets the new μ."""
        return 0.0
