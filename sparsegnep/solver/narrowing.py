"""The accelerated method on a working set, for games whose variables are flows.

It goes in rounds: price all arcs, choose the working set, and take a few steps on it.
Only the whole game's residuals decide whether it is solved.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.first_flows import first_flows
from sparsegnep.flows.pricing import Prices, price
from sparsegnep.flows.recognition import Flows, find_flows, is_large
from sparsegnep.flows.restriction import Restriction, WorkingSet
from sparsegnep.flows.selection import select
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.solver import rounds
from sparsegnep.solver.accelerated import AcceleratedRule
from sparsegnep.solver.curvature import verdict
from sparsegnep.solver.recovery.watchdog import has_patience
from sparsegnep.solver.result import Status
from sparsegnep.solver.state import Move, Round, State, Watch
from sparsegnep.solver.widening import priced_point, priced_scaling, restriction_of

SHARPER = 0.03  # of the tolerance: the last steps are cheap, and x gains digits from them
PHASE = "working set"


def _whole_state(prices: Prices) -> State:
    point = priced_point(prices)
    return State(point, priced_scaling(prices), point, Watch(current=0.0, best=0.0, mark=0.0))


class NarrowingRule(AcceleratedRule):
    """Falls back on the whole game, for good, if working sets make no progress."""

    # Each is kept with the state that it belongs to.
    _priced: tuple[State, Prices] | None = None
    _widened: tuple[State, State] | None = None

    @cached_property
    def _flows(self) -> Flows | None:
        return find_flows(self.form)

    def open_working_set(self, working_set: WorkingSet) -> StandardForm:
        """The standard form of that game, with a fresh linear solver for it."""
        if self._flows is None:
            raise ValueError("a working set needs a game of flows")
        form = StandardForm(Restriction(self._flows, working_set))
        self.renew_linear_solver(form)
        return form

    def start(self) -> State:
        form = self.open(merge=True)
        wanted = self.options.working_set and not self.options.strict_forcing and is_large(form)
        state = self._narrow_start(self._flows) if wanted and self._flows else None
        return state or self._whole_start()

    def _whole_start(self) -> State:
        self._flows = self._priced = self._widened = None  # the whole game needs their memory
        return self.first_state(self.form)

    def _narrow_start(self, flows: Flows) -> State | None:
        """None if the flows are too congested, or have costs that pricing cannot handle."""
        task, tol = self.task, self.task.settings.tol
        with task.resources.phase(PHASE):
            prices = first_flows(flows, task.guess)
            if not (prices.valid and prices.gap < rounds.CONGESTED):
                return None
            missed = 0.0 if task.guess is None else prices.imbalance()
            if max(prices.gap, missed) < (SHARPER**2 if task.guess is None else 1) * tol:
                state = _whole_state(prices)
                if state.residuals.within(tol):
                    return state
            return self._narrowed(prices, None, None, missed)

    def has_converged(self, state: State) -> bool:
        if state.round is None:
            return super().has_converged(state)
        tol = self.task.settings.tol
        return (
            self._is_done(state)
            and self._prices(state).gap <= 10 * tol
            and self.whole(state).residuals.within(tol)
        )

    def _is_done(self, state: State) -> bool:
        """Whether the working set's own game is solved."""
        slowing = state.watch.idle or len(state.history) > self.task.settings.max_iter
        return self._is_within(state, self.task.settings.tol * (1.0 if slowing else SHARPER))

    def _prices(self, state: State) -> Prices:
        game = restriction_of(state.point)
        assert game is not None
        if self._priced is None or self._priced[0] is not state:
            self._priced = self._widened = None
            with self.task.resources.phase(PHASE):
                self._priced = state, price(game.flows, game.whole(state.point.x))
        return self._priced[1]

    def whole(self, state: State) -> State:
        if state.round is None:
            return state
        if self._widened is None or self._widened[0] is not state:
            with self.task.resources.phase(PHASE):
                whole = _whole_state(self._prices(state))
            whole = replace(whole, history=state.history, linear_solver=state.linear_solver)
            self._priced, self._widened = None, (state, whole)
        return self._widened[1]

    def finish(self, state: State) -> Move:
        if state.round is None:
            return super().finish(state)
        whole = self.whole(state)
        assert whole.scaling is not None
        outcome = verdict(whole.point, whole.scaling, self.task.resources)
        if outcome.status == Status.SOLVED or len(state.history) > self.task.settings.max_iter:
            raise outcome
        return self._give_up(state)

    def move(self, state: State) -> Move:
        if state.round is None:
            return super().move(state)
        is_over = rounds.needs_new_prices(state, state.round) or self._is_done(state)
        narrowed = self._next_round(state, state.round) if is_over else state
        move = self._step(narrowed) if narrowed and has_patience(narrowed.watch) else None
        if move is None:
            return self._give_up(state)
        if narrowed is state:
            return move
        note = f"working set of {move.state.point.form.n:,} variables"
        return replace(move, note="; ".join(filter(None, [note, move.note])))

    def _next_round(self, state: State, last: Round) -> State | None:
        prices, game = self._prices(state), restriction_of(state.point)
        assert game is not None
        self._priced = self._widened = None
        if not prices.valid or rounds.is_futile(last, prices.gap):
            return None
        with self.task.resources.phase(PHASE):
            multipliers = np.full(self.form.n, np.inf)
            of_kept = state.point.dual[: state.point.form.m]
            multipliers[game.working_set.kept] = of_kept if rounds.may_drop(last, prices.gap) else 0
            return replace(self._narrowed(prices, multipliers, last), history=state.history)

    def _narrowed(
        self, prices: Prices, multipliers: Vector | None, last: Round | None, missed: float = 0.0
    ) -> State:
        gap, ladder = max(prices.gap, missed), self.linear.ladder
        selection = select(prices, multipliers, rounds.margin(gap))
        form = self.open_working_set(selection.working_set(prices))
        self.linear.ladder = ladder  # a preconditioner that was needed stays so
        state = rounds.opening_state(form, selection, prices.x, missed)
        return rounds.with_round(state, gap, prices.paid, last)

    def _give_up(self, state: State) -> Move:
        self.renew_linear_solver(self.form)
        fresh = replace(self._whole_start(), history=state.history)
        return Move(fresh, "restart", note="the whole game, without a working set")
