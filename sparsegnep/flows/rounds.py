"""Solving a game of flows: passes of shifts and, where those slow down, rounds of Newton steps.

A round prices all arcs, chooses a working set, and calls the solver on that.
Only the whole problem is ever judged solved.
"""

from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.optimality import Residuals, assess
from sparsegnep.certify.status import Stop
from sparsegnep.certify.verdicts import refuse_empty_rows, verdict
from sparsegnep.flows.first_flows import first_flows
from sparsegnep.flows.opening import opening_state
from sparsegnep.flows.parts import costs_of_part
from sparsegnep.flows.penalties import Penalties
from sparsegnep.flows.pricing import ArcCosts, Prices, price
from sparsegnep.flows.recognition import Flows, find_flows, is_large, needs_working_sets
from sparsegnep.flows.restriction import Restriction, restricted
from sparsegnep.flows.schedule import (
    MISSED_DEMAND,
    SHARPER,
    FreeSchedule,
    LimitedSchedule,
    Round,
    shifts_gain,
    was_slow,
)
from sparsegnep.flows.selection import Earlier, Selection, select
from sparsegnep.flows.shifts import shifted
from sparsegnep.flows.whole_state import PricedPoint, PricedState, priced_state, whole_state
from sparsegnep.problem.transforms.elastic import Elasticity
from sparsegnep.solver.accelerated import WORTH_JUDGING, AcceleratedRule, outlying
from sparsegnep.solver.loop import Run
from sparsegnep.solver.point import Point
from sparsegnep.solver.result import Kind
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import Move, State

# Arcs that are left out no longer hold the tolls, so under limits a set must shrink this far.
WORTH_DROPPING = 0.75
# Under limits, rounds take twice the whole game's steps, and each is ordered anew. So a set with
# more than this share of the unknowns saves nothing.
WORTH_ROUNDS = 0.5
# The least gap and μ at which rounds begin. Shifts leave flows on the boundary, from where steps
# with a smaller μ are short.
ROUGH = 1e-4
ROUND_STEPS = 3  # that a working set typically lasts, and in which its ordering must pay
OUTGROWN_FACTOR = 1.2  # times the variables for which a direct solve was chosen
PHASE = "working set"


def is_on_working_sets(task: Task, state: State) -> bool:
    """Whether a state is that of a round, or of the prices between two."""
    between = task.settings.method == "accelerated" and state.scaling is None
    return between or state.point.problem.find(Restriction) is not None


def widened(task: Task, state: State) -> State:
    """A round's state in the whole problem; any other as it is."""
    if isinstance(state, PricedState):
        return whole_state(state.point.prices, task.settings.options, state)
    if not (restriction := state.point.problem.find(Restriction)):
        return state
    return whole_state(_priced(restriction.flows, state), task.settings.options, state)


def _priced(flows: Flows, state: State) -> Prices:
    if isinstance(state.point, PricedPoint) and state.point.prices.flows is flows:
        return state.point.prices
    return price(ArcCosts(flows, *flows_and_tolls(flows, state)))


def solve_in_rounds(run: Run) -> str:
    """Raise Stop, or return when the whole problem must be solved: with a reason, if begun."""
    task, settings = run.task, run.task.settings
    wanted = settings.options.working_set and not settings.options.strict_forcing
    if run.last is None:
        wanted &= settings.method == "accelerated"
        wanted = wanted and (is_large(task.problem) or needs_working_sets(task.problem))
    else:
        wanted = is_on_working_sets(task, run.last)
    with task.resources.phase("set-up"):
        flows = find_flows(task.problem, settings.options.merge_copies) if wanted else None
    if flows is not None:
        _Rounds(run, flows).solve()
    return "the whole game, without a working set" if wanted and run.last else ""


def flows_and_tolls(flows: Flows, state: State) -> tuple[Vector, Vector]:
    """The whole x and the multipliers of all limits, at a state of the rounds."""
    if isinstance(state.point, PricedPoint):
        return state.point.x, state.point.prices.tolls
    problem, iterate = state.point.problem, state.point.iterate
    if restriction := problem.find(Restriction):
        iterate = problem.to_original(iterate, before=restriction)
        return restriction.x_back(iterate.x), restriction.tolls(iterate)
    return iterate.x, flows.problem.from_original(iterate).dual[flows.limits.place]


def equilibrium_tolls(task: Task, flows: Flows) -> Vector:
    """Those at which the rounds end, on behalf of another problem."""
    run = Run(task)
    if flows.limits.exist:
        with suppress(Stop):
            _Rounds(run, flows).solve()
    return flows_and_tolls(flows, run.last)[1] if run.last else np.zeros(len(flows.limits))


class _Rounds:
    def __init__(self, run: Run, flows: Flows) -> None:
        self._run, self._flows, self._task = run, flows, run.task
        self._rule, self._tol = AcceleratedRule(run.task, ROUND_STEPS), run.task.settings.tol
        self._residuals: WeakKeyDictionary[Point, Residuals] = WeakKeyDictionary()

    def solve(self) -> None:
        """Return if costs cannot be priced, the steps stall, or the gap stays open."""
        run, opening, phase = self._run, None, self._task.resources.phase
        if run.last is None:
            with phase(PHASE):
                if not self._begin():
                    return
        if run.state.scaling:
            self._rule.renew_linear_solver(run.state.point.problem, run.state)
        else:
            with phase(PHASE):
                self._shift()
        while True:
            steps, stalled = len(run.state.history), False
            if opening is not None or run.state.scaling is not None:
                stalled = not run.iterate(self._rule, self._needs_prices, opening)
            # The whole game is so much slower that a recentred round comes first.
            if stalled and opening is not None and len(run.state.history) == steps:
                return
            with phase(PHASE):
                opening = self._way_on(stalled)
            if opening is None:
                return

    def _begin(self) -> bool:
        prices = first_flows(self._flows, self._task.guess, self._earlier_tolls())
        if not prices.valid:
            return False
        gap = self._penalties(prices, None).gap
        has_choice = self._flows.limits.exist and not needs_working_sets(self._task.problem)
        if has_choice and gap > self._tol and _is_crowded(prices, gap):
            return False
        self._run.reach(priced_state(prices, gap))
        if self._flows.limits.across.any(self._flows.limits.lengths == 0):
            refuse_empty_rows(self._task.problem)
        return True

    def _shift(self) -> None:
        """Make passes while they close the gap fast. Raise the verdict if they get that far.

        A user who names a linear solver gets Newton steps from where those can begin.
        """
        run, prices = self._run, _priced(self._flows, self._run.state)
        enough = 0.0 if self._task.settings.linear_solver == "auto" else ROUGH
        penalties = self._penalties(prices, None)
        # Under limits the tolls set the pace, which neither patience nor traces quicken.
        is_free = not self._flows.limits.exist
        is_patient = is_free and not _has_own_curvature(prices)
        while prices.valid:
            # Flows from elsewhere need only pass the test. Our own are cheap to sharpen.
            is_own = run.state.history[-1].kind == Kind.SHIFT
            is_own |= len(run.state.history) == 1 and self._task.guess is None
            if penalties.gap <= (SHARPER**2 if is_own else 1) * self._tol:
                self._conclude_if_solved(prices, penalties.gap)
            if penalties.gap <= enough:
                return
            history = run.state.history
            if not shifts_gain(history, is_patient * SHARPER * self._tol / penalties.gap):
                return
            run.require_budget()
            x, tolls = shifted(prices, penalties, is_free and was_slow(history))
            prices = price(ArcCosts(self._flows, x, tolls))
            if prices.valid:
                penalties = self._penalties(prices, None)
                state = priced_state(prices, penalties.gap, run.state)
                run.go_to(state, Move(state, Kind.SHIFT))

    def _earlier_tolls(self) -> Vector:
        earlier, limits = self._task.earlier, self._flows.limits
        if earlier is None:
            return np.zeros(len(limits))
        return np.asarray(self._flows.problem.from_original(earlier).dual[limits.place])

    def _needs_prices(self, state: State) -> bool:
        restriction = state.point.problem.find(Restriction)
        assert restriction is not None
        return self._schedule(state).needs_prices(restriction.round, state)

    def _schedule(self, state: State) -> FreeSchedule | LimitedSchedule:
        """It depends on whether the state is on a working set with limits in reach."""
        if state.point.problem.find(Elasticity):
            return LimitedSchedule(self._tol)
        return FreeSchedule(self._tol, self._is_solved)

    def _is_solved(self, state: State) -> bool:
        """Whether the working set's own problem is."""
        slowing = state.watch.idle or len(state.history) > self._task.settings.max_iter
        tol, point = self._tol * (1.0 if slowing else SHARPER), state.point
        if state.watch.current > WORTH_JUDGING * tol / outlying(state) and not state.watch.idle:
            return False
        if point not in self._residuals:
            self._residuals[point] = assess(point.problem, point.x, point.row_multipliers).residuals
        return self._residuals[point].within(tol)

    def _penalties(self, prices: Prices, last: Restriction | None) -> Penalties:
        unknown = np.full(len(self._flows.limits), np.inf)
        return Penalties(
            prices, last.per_limit(last.working_set.penalty, np.inf) if last else unknown
        )

    def _way_on(self, stalled: bool) -> State | None:
        """Raise the verdict, or return the state to step from: this one, or a new round's."""
        state = self._run.state
        prices = _priced(self._flows, state)
        last = state.point.problem.find(Restriction)
        penalties = self._penalties(prices, last)
        gap = penalties.gap
        if gap <= WORTH_JUDGING * self._tol and not self._conclude_if_solved(prices, gap):
            return None
        schedule = self._schedule(state)
        if not (prices.exact or schedule.bears_negative_costs(gap)):
            return None
        self._run.require_budget()
        if last is None:
            missed, _ = self._flows.imbalance(prices.x)
            gap = max(gap, missed, ROUGH)
            missed = max(missed, ROUGH / MISSED_DEMAND)
            chosen = Round(gap, prices.paid, gap)
        elif not stalled and schedule.keeps_working_set(last.round, state, gap):
            return state
        else:
            penalties.refuse_if_too_tight()
            chosen = last.round.followed_by(gap, prices.paid)
            missed = schedule.missed_after_stall(state) if stalled else 0.0
            if chosen.is_futile():
                return None
        opening = self._opening(prices, penalties, chosen, missed)
        self._rule.linear.notes.append(
            f"working set of {opening.point.problem.whole_n:,} variables"
        )
        return replace(opening, history=state.history)

    def _conclude_if_solved(self, prices: Prices, gap: float) -> bool:
        """Raise the verdict on the whole problem; False if it is one that only that can mend."""
        state, phase = self._run.state, self._task.resources.phase
        if last := state.point.problem.find(Restriction):
            if not self._schedule(state).is_worth_judging(state, gap):
                return True
            # Only at the end: rounds that begin from conserved flows take far more iterations.
            prices = replace(prices, x=last.conserved(prices.x))
        whole = whole_state(prices, self._task.settings.options, state)
        with phase("stopping test"):
            if not whole.findings.residuals.within(self._tol):
                return True
            outcome, better = verdict(whole.findings, self._tol, self._task.resources)
        if better is not None and len(state.history) <= self._task.settings.max_iter:
            return False
        self._run.reach(whole)
        raise outcome

    def _selection(self, prices: Prices, earlier: Earlier, chosen: Round) -> Selection:
        """After a setback the working set only grows, so that the rounds cannot cycle."""
        across, kept = self._flows.problem.across, earlier.variables
        tolled = across.any(prices.tolls != 0)
        margin, before = chosen.margin, across.size(len(kept))
        if not chosen.setbacks:
            selection = select(prices, earlier, margin, sparing=not self._flows.limits.exist)
            size = across.size(len(selection.arcs.variable))
            if not (tolled and before) or size < WORTH_DROPPING * before:
                return selection
        return select(prices, Earlier(kept, np.zeros(len(kept))), margin, sparing=False)

    def _opening(self, prices: Prices, penalties: Penalties, chosen: Round, missed: float) -> State:
        earlier = _earlier(self._run.last)
        selection = self._selection(prices, earlier, chosen)
        limits = np.zeros(0, dtype=int)
        if self._flows.limits.exist:
            limits = penalties.within_reach(selection.arcs.variable, selection.sizes(prices.x))
        selection = selection.contracted()
        working_set = selection.working_set(prices, chosen.gap, limits, penalties.penalty[limits])
        problem = restricted(self._flows, working_set, chosen)
        # A preconditioner that was needed stays so, but a factorisation may have been outgrown.
        last = self._run.last
        has_grown = last and problem.whole_n > OUTGROWN_FACTOR * last.point.problem.whole_n
        outgrown = last and has_grown and last.choice.is_direct
        self._rule.renew_linear_solver(problem, None if outgrown else last)
        return opening_state(problem, selection, prices, earlier, missed, penalties.wasted)


def _has_own_curvature(prices: Prices) -> bool:
    """Whether arcs' costs follow their own flows, as the first graph shows.

    If they follow only totals, the flows are not unique, and Newton steps are short and dear.
    """
    problem, span, y = prices.flows.problem, prices.parts[0].graph.variables, prices.costs.y
    costs = costs_of_part(problem, np.arange(span.start, span.stop), prices.x, y)
    by_x, _ = costs.jacobian(prices.x[span], y)
    return problem.across.anywhere(by_x.data.any())


def _is_crowded(prices: Prices, gap: float) -> bool:
    """Whether a working set at these prices would spare few unknowns of the Newton system."""
    problem, limits = prices.flows.problem, prices.flows.limits
    margin = Round(gap, prices.paid, gap).margin
    selection = select(prices, _earlier(None), margin, sparing=False)
    kept = problem.across.size(len(selection.kept) + len(selection.demand))
    kept += limits.across.size(len(limits)) + problem.aggregates.size
    return kept > WORTH_ROUNDS * (problem.whole_unknowns + problem.aggregates.size)


def _earlier(state: State | None) -> Earlier:
    last = state and state.point.problem.find(Restriction)
    if not (state and last):
        return Earlier(np.zeros(0, dtype=int), np.zeros(0))
    kept, ends = last.working_set.kept, last.working_set.segments.last
    multipliers, order = np.zeros(len(kept)), np.argsort(kept, kind="stable")
    multipliers[ends] = state.point.problem.to_original(state.point.iterate, last).dual[: len(ends)]
    return Earlier(kept[order], multipliers[order])
