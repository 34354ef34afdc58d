"""The default method: predictor-corrector steps under a watchdog."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace

import numpy as np

from sparsegnep.certify.status import Status, Stop
from sparsegnep.certify.verdicts import verdict
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.recovery.recoveries import leave_saddle, recover
from sparsegnep.solver.recovery.watchdog import FAR, has_diverged, has_patience, watched_from
from sparsegnep.solver.result import Kind
from sparsegnep.solver.rule import LOOK_ALIKES, Rule, true_copies
from sparsegnep.solver.start.points import centred_start, earlier_point, recentred
from sparsegnep.solver.state import Move, Recovery, State, Watch
from sparsegnep.solver.steps.active_set import (
    CHEAP,
    CROWD,
    leaves_a_bound,
    polishes,
    shortcut,
    warm_step,
)
from sparsegnep.solver.steps.rounding import roundings
from sparsegnep.solver.steps.stepping import step

RESTARTS = 3  # after which a saddle is reported, not left
WORTH_JUDGING = 100  # how far the merit may overstate the judge's residuals, which cost half a step
HOPE = 10  # and how much faster than the merit those may fall in the last steps
UNCONVERGED = 1e-3  # a residual of the judge's that shows a small merit to mean nothing
SHARP = 10  # times the tolerance: a doubt about x that is worth no further step
EXTRA_STEPS = 12  # past the tolerance, where polishing fails and steps are cheap
# Where active-set steps fail, μ is the least of these shares of a merit that allows so long a step.
WARM_CENTRES, LEAST_CENTRE, LONG_STEP = (0.03, 1.0, 30.0), 1e-8, 0.8


def _breaks_rows(state: State, tol: float) -> bool:
    """Whether that is so plain that the judge need not be asked."""
    problem = state.point.problem
    worst = problem.across.max(problem.rows.violations(state.point.rows))
    return problem.whole_n > CROWD and worst > WORTH_JUDGING * tol


def _recentred(state: State, share: float) -> State:
    """A warm start for steps along the central path, from the best point so far."""
    assert state.scaling is not None
    assert state.best is not None
    # The best merit may be small with many pairs on the wrong side, and the first is outdated.
    merit = math.sqrt(state.watch.first * state.watch.best)
    mu = float(np.clip(share * merit, LEAST_CENTRE, 1))
    warm = watched_from(recentred(state.best, state.scaling, mu), state.scaling, Watch())
    return replace(warm, history=state.history)


def outlying(state: State) -> float:
    """The merit is a mean and the judge takes the worst, which in a large game is far above it."""
    return min(max(state.point.problem.whole_n / CROWD, 1), WORTH_JUDGING)


class AcceleratedRule(Rule):
    """Damped predictor-corrector steps, and recoveries when their progress stops."""

    def start(self) -> State:
        return self._first_state(self.open())

    def _first_state(self, problem: Problem) -> State:
        """The earlier result if there is one, or else a point well inside."""
        if self.task.earlier is None:
            return watched_from(*centred_start(problem, self.task.guess, self.linear), Watch())
        cold, scaling = centred_start(problem, None, self.linear)
        point = earlier_point(scaling.problem, self.task.earlier)
        if point.is_finite and not self.options.strict_forcing:
            return watched_from(point, scaling, Watch(on_active_set=True))
        state = watched_from(point, scaling, Watch())
        if point.is_finite and self.has_converged(state):
            return state
        warm = _recentred(state, WARM_CENTRES[0])
        return warm if warm.point.is_finite else watched_from(cold, scaling, Watch())

    def has_converged(self, state: State) -> bool:
        return self._is_worth_judging(state) and self._passes(state)

    def _is_worth_judging(self, state: State) -> bool:
        watch, settings = state.watch, self.task.settings
        if watch.idle or len(state.history) > settings.max_iter:
            return watch.current <= math.sqrt(WORTH_JUDGING * settings.tol)
        stricter = outlying(state) if state.history else 1.0
        return watch.current <= min(settings.tol / stricter, watch.judge_below)

    def _passes(self, state: State) -> bool:
        tol = self.task.settings.tol
        return state.assessment.residuals.within(tol) and not has_diverged(state.point)

    def finish(self, state: State) -> Move:
        may_move = len(state.history) <= self.task.settings.max_iter
        if may_move and (move := self._improvement(state)):
            return move
        outcome, better = verdict(state.assessment, self.task.settings.tol, self.task.resources)
        if (
            better is not None
            and may_move
            and state.watch.recoveries.count(Recovery.RESTART) < RESTARTS
        ):
            return leave_saddle(state, better)
        raise outcome

    def _improvement(self, state: State) -> Move | None:
        """More digits for x, where the tolerance is met but leaves something unsettled."""
        doubt, extra = state.assessment.doubt, state.watch.extra_steps
        is_cheap = state.point.problem.whole_n <= CROWD
        is_sharp = doubt <= SHARP * self.task.settings.tol
        if is_sharp or extra >= (EXTRA_STEPS if is_cheap else 1) or not self.linear.is_direct:
            return None
        for move in self._passing(state, polishes(state, self.linear), extra + 1):
            if move.state.assessment.doubt < 0.5 * doubt:
                return move
        further = step(state, self) if is_cheap else None
        for move in self._passing(state, [further] if further else [], extra + 1):
            gains = move.state.watch.current < 0.5 * state.watch.current
            if gains or move.state.assessment.doubt < 0.5 * doubt:
                return move
        return None

    def _passing(self, state: State, moves: Iterable[Move], extra_steps: int) -> Iterator[Move]:
        """The moves after which the judge agrees, and will be asked again."""
        for move in moves:
            watch = replace(move.state.watch, extra_steps=extra_steps, idle=1)
            reached = replace(move.state, watch=watch)
            if _breaks_rows(reached, self.task.settings.tol) or not self.has_converged(reached):
                continue
            if state.point.problem.convex or not leaves_a_bound(state, reached):
                yield replace(move, state=reached)

    def move(self, state: State) -> Move | None:
        if (copies := true_copies(state.point)) is not None:
            return Move(self._first_state(self.open(copies)), Kind.RESTART, note=LOOK_ALIKES)
        if not has_patience(state.watch) or has_diverged(state.point):
            return None
        if state.is_judged:  # and refused; its residuals fall about as fast as the merit
            worst, tol = max(astuple(state.assessment.residuals)), self.task.settings.tol
            below = HOPE * state.watch.current / np.clip(worst / tol, 1.0, 1 / UNCONVERGED)
            misled = state.watch.current <= tol and worst > max(UNCONVERGED, tol)
            is_cheap = state.point.problem.whole_n <= CHEAP and state.watch.current <= tol
            is_due = (is_cheap or (misled and state.watch.misled)) and state.best is state.point
            if is_due and (move := self._exact_finish(state)):
                return move
            state = replace(state, watch=replace(state.watch, judge_below=below, misled=misled))
        if state.watch.on_active_set:
            return warm_step(state, self.linear) or self._back_to_the_path(state)
        return shortcut(state, self.linear, self.task.resources) or step(state, self)

    def _exact_finish(self, state: State) -> Move | None:
        """A move after which the judge agrees, from a point that only it still refuses."""

        def candidates() -> Iterator[Move]:
            for sharper in polishes(state, self.linear) if self.linear.is_direct else ():
                yield sharper
                yield from roundings(sharper.state)
                if not state.point.problem.affine:
                    yield from roundings(sharper.state, state.point)
            yield from roundings(state)

        return next(self._passing(state, candidates(), EXTRA_STEPS), None)

    def _back_to_the_path(self, state: State) -> Move | None:
        move = None
        for share in WARM_CENTRES:
            warm = _recentred(state, share)
            move = (step(warm, self) if warm.point.is_finite else None) or move
            if move and move.length >= LONG_STEP:
                break
        return move

    def recover(self, state: State) -> Move:
        if self._passes(state):
            return self.finish(state)
        is_near = state.watch.current <= math.sqrt(self.task.settings.tol)
        if move := (is_near and self._exact_finish(state)) or recover(state, self):
            return move
        diverged = has_diverged(state.point, FAR)
        worst = max(astuple(state.assessment.residuals))
        raise Stop(
            Status.DIVERGED if diverged else Status.STALLED,
            f"The iterates {'grow without bound' if diverged else 'make no progress'} "
            f"at a relative residual of {worst:.1e}.",
        )
