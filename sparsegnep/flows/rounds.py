"""Solving a game of flows in rounds: price all arcs, choose a working set, call the solver.

Only the whole problem is ever judged solved.
"""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.optimality import assess
from sparsegnep.certify.verdicts import verdict
from sparsegnep.flows.first_flows import first_flows
from sparsegnep.flows.pricing import Prices, price
from sparsegnep.flows.recognition import Flows, find_flows, is_large
from sparsegnep.flows.restriction import Restriction, restricted
from sparsegnep.flows.schedule import CONGESTED, Round
from sparsegnep.flows.selection import Selection, select
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.equilibration import equilibrated
from sparsegnep.solver.accelerated import WORTH_JUDGING, AcceleratedRule
from sparsegnep.solver.history import begin, describe
from sparsegnep.solver.loop import Run
from sparsegnep.solver.point import evaluate
from sparsegnep.solver.recovery.watchdog import watched_from
from sparsegnep.solver.rule import Task
from sparsegnep.solver.start.scaling import fill_gaps, group_mean
from sparsegnep.solver.state import State, Watch
from sparsegnep.solver.worth import Worth

SHARPER = 0.03  # of the tolerance: the last steps are cheap, and x gains digits from them
# A block's μ is its own gap, but at least these shares of the mean gap, since it feels the
# others' moves, and of the demand that x misses.
OTHERS_GAP, MISSED_DEMAND, LEAST_MU = 0.3, 0.1, 1e-10
PHASE = "working set"


def is_on_working_sets(task: Task, state: State) -> bool:
    """Whether a state is that of a round, or of the prices between two."""
    between = task.settings.method == "accelerated" and state.worth is None
    return between or state.point.problem.find(Restriction) is not None


def widened(task: Task, state: State, prices: Prices | None = None) -> State:
    """A round's state in the whole problem; any other as it is."""
    if prices is None and not state.point.problem.find(Restriction):
        return state
    point = evaluate(task.problem, prices.iterate() if prices else state.original)
    last = describe(point, task.settings.options, state.history[-1])
    return State(point, history=(*state.history[:-1], last), linear_solver=state.linear_solver)


def solve_in_rounds(run: Run) -> str:
    """Raise Stop, or return when the whole problem must be solved: with a reason, if begun."""
    task, settings = run.task, run.task.settings
    wanted = settings.options.working_set and not settings.options.strict_forcing
    if run.last is None:
        wanted &= settings.method == "accelerated" and is_large(task.problem)
    else:
        wanted = is_on_working_sets(task, run.last)
    with task.resources.phase("set-up"):
        flows = find_flows(task.problem) if wanted else None
    if flows is not None:
        _Rounds(run, flows).solve()
    return "the whole game, without a working set" if wanted and run.last else ""


class _Rounds:
    def __init__(self, run: Run, flows: Flows) -> None:
        self._run, self._flows, self._task = run, flows, run.task
        self._rule, self._tol = AcceleratedRule(run.task), run.task.settings.tol

    def solve(self) -> None:
        """Return if flows are too congested, costs cannot be priced, or the gap stays open."""
        run, opening = self._run, None
        if run.last is None:
            with self._task.resources.phase(PHASE):
                if not self._begin():
                    return
        elif run.state.worth:
            self._rule.renew_linear_solver(run.state.point.problem, run.state)
        while True:
            is_on_working_set = opening is not None or run.state.worth is not None
            if is_on_working_set and not run.iterate(self._rule, self._is_over, opening):
                return
            with self._task.resources.phase(PHASE):
                prices = price(self._flows, run.state.point.original_x)
                if not self._conclude_if_solved(prices) or not prices.valid:
                    return
                run.require_budget()
                if (opening := self._next_round(prices)) is None:
                    return
                del prices
            self._rule.linear.notes.append(f"working set of {opening.point.problem.n:,} variables")

    def _begin(self) -> bool:
        guess = self._task.guess
        prices = first_flows(self._flows, guess)
        if not (prices.valid and prices.gap < CONGESTED):
            return False
        missed = 0.0 if guess is None else prices.imbalance()
        gap = max(prices.gap, missed)
        if gap < (SHARPER**2 if guess is None else 1) * self._tol:
            point = evaluate(self._task.problem, prices.iterate())
            state = State(point, history=(describe(point, self._task.settings.options),))
        else:
            state = begin(
                self._opening(prices, None, Round(gap, prices.paid, gap), missed), self._rule
            )
        self._run.reach(state)
        return True

    def _is_over(self, state: State) -> bool:
        restriction = state.point.problem.find(Restriction)
        assert restriction is not None
        return restriction.round.needs_new_prices(state) or self._is_solved(state)

    def _is_solved(self, state: State) -> bool:
        """Whether the working set's own problem is."""
        slowing = state.watch.idle or len(state.history) > self._task.settings.max_iter
        tol, point = self._tol * (1.0 if slowing else SHARPER), state.point
        if state.watch.current > WORTH_JUDGING * tol and not state.watch.idle:
            return False
        return assess(point.problem, point.x, point.row_multipliers).residuals.within(tol)

    def _conclude_if_solved(self, prices: Prices) -> bool:
        """Raise the verdict on the whole problem; False if it is one that only that can mend."""
        state, phase = self._run.state, self._task.resources.phase
        if prices.gap > WORTH_JUDGING * self._tol or (state.worth and not self._is_solved(state)):
            return True
        whole = widened(self._task, state, prices)
        with phase("stopping test"):
            if not whole.assessment.residuals.within(self._tol):
                return True
            outcome, better = verdict(whole.assessment, self._tol, self._task.resources)
        if better is not None and len(state.history) <= self._task.settings.max_iter:
            return False
        self._run.reach(whole)
        raise outcome

    def _next_round(self, prices: Prices) -> State | None:
        state = self._run.state
        last = state.point.problem.find(Restriction)
        if last is None:
            gap = max(prices.gap, missed := prices.imbalance())
            opening = self._opening(prices, None, Round(gap, prices.paid, gap), missed)
        elif (chosen := last.round.followed_by(prices.gap, prices.paid)).is_futile():
            return None
        else:
            assert state.point.problem.transform is not None
            of_kept = state.point.problem.transform.back(state.point.iterate).dual
            multipliers = np.full(self._task.problem.n, np.inf)
            # After a setback the working set only grows, so that the rounds cannot cycle.
            multipliers[last.working_set.kept] = (
                0 if chosen.setbacks else of_kept[: len(state.point.x)]
            )
            opening = self._opening(prices, multipliers, chosen, 0.0)
        return replace(opening, history=state.history)

    def _opening(
        self, prices: Prices, multipliers: Vector | None, chosen: Round, missed: float
    ) -> State:
        selection = select(prices, multipliers, chosen.margin())
        problem = restricted(self._flows, selection.working_set(prices), chosen)
        # A preconditioner that was needed stays so.
        self._rule.renew_linear_solver(problem, self._run.last)
        return _recentred(problem, selection, prices.x, missed)


def _recentred(problem: Problem, selection: Selection, x: Vector, missed: float) -> State:
    """Near the whole problem's x, with each block centred as far as its own gap requires."""
    arcs, across = selection.arcs, problem.across
    block, excess, x = arcs.block, arcs.excess, x[arcs.variable]
    size = group_mean(block, np.maximum(arcs.cheapest, x))
    cost = group_mean(block, np.abs(problem.costs.gradient(x, problem.aggregates.values(x))))
    pair = size * fill_gaps(across, np.maximum(cost, arcs.unit))
    member = np.empty(problem.n_rows + 1, dtype=int)
    member[arcs.head_row] = np.arange(problem.n)
    gap = group_mean(block, x * excess) / pair
    least = max(OTHERS_GAP * across.sum(gap) / problem.n, MISSED_DEMAND * missed, LEAST_MU)
    mu = np.maximum(gap, least)
    x = np.maximum(x, np.minimum(np.sqrt(np.minimum(mu, 1)) * size, mu * pair / excess))
    dual = np.concatenate([np.maximum(excess, mu * pair / x), selection.potential])
    scaled = equilibrated(problem, size, size[member[:-1]])
    assert scaled.transform is not None
    point = evaluate(scaled, scaled.transform.forth(Iterate(x, dual, x)))
    return watched_from(point, Worth(scaled, pair, pair[member[:-1]]), Watch())
