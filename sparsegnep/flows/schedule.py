"""How wide a round's working set is, and when the round is over."""

from dataclasses import dataclass

from sparsegnep.solver.state import State

CONGESTED = 0.2  # from this gap on, the working set would change too often
LAST_ROUND = 1e-5  # the gap from which a round goes on to the tolerance
IDLE_ROUNDS = 3  # in which the gap must halve
MARGIN, WIDEST_MARGIN = 0.3, 0.1  # costs are uncertain by about the root of the gap
CLOSED = 0.1  # the share of a gap of this size that a round aims to leave
BOLDER = 0.25  # that share falls by this power of the gap, as fewer arcs are in doubt
CAUTION, MOST_CAUTIONS = 0.1, 2  # on that aim after a setback: prices may have come too early
SETTLED = 0.3  # of its first merit: a round must also have made up for its recentring


@dataclass(frozen=True)
class Round:
    """What was known when the working set was chosen."""

    gap: float  # to the cheapest paths, relative to ...
    paid: float  # ... cost times flow
    mark: float  # the gap when it last halved
    idle: int = 0  # rounds since then
    setbacks: int = 0  # all rounds so far in which it did not halve

    def _is_halved_by(self, gap: float) -> bool:
        return gap <= 0.5 * self.mark

    def followed_by(self, gap: float, paid: float) -> "Round":
        """The next round, given its prices."""
        if self._is_halved_by(gap):
            return Round(gap, paid, gap, 0, self.setbacks)
        return Round(gap, paid, self.mark, self.idle + 1, self.setbacks + 1)

    def is_futile(self) -> bool:
        """Whether new working sets have stopped closing the gap."""
        return self.gap > 2 * CONGESTED or self.idle > IDLE_ROUNDS

    def margin(self) -> float:
        """How much dearer than the cheapest, relative to a mean arc, an arc may be and enter."""
        return float(min(WIDEST_MARGIN, MARGIN * self.gap**0.5))

    def needs_new_prices(self, state: State) -> bool:
        """Whether the working set's own gap is far below what the last prices showed."""
        aim = CLOSED * self.gap * (self.gap / CLOSED) ** BOLDER
        caution, point = CAUTION ** min(self.setbacks, MOST_CAUTIONS), state.point
        return bool(
            self.gap > LAST_ROUND
            and point.problem.across.sum(point.H.pairs) < caution * aim * self.paid
            and state.watch.current < caution * SETTLED * state.watch.first
        )
