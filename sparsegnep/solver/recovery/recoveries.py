"""The three ways on from a run that has stalled: a restart, a search, and Algorithm 1."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, MANY_ROUNDINGS
from sparsegnep.certify.minimality import Deviation
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.merging import Merging
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Point, carried, evaluate
from sparsegnep.solver.recovery.levenberg import LARGEST, levenberg_marquardt
from sparsegnep.solver.recovery.watchdog import FAR, has_diverged, watched_from
from sparsegnep.solver.result import Kind
from sparsegnep.solver.rule import EXACT, SEPARATE, Rule
from sparsegnep.solver.start.points import (
    PERTURBATION,
    centred_start,
    perturbed,
    recentred,
    widened,
)
from sparsegnep.solver.start.states import simulated
from sparsegnep.solver.state import Move, Recovery, State, Watch

COLD = "a cold start"
WIDENINGS = 6  # each about tenfold: the start may be so much smaller than the solution
SETTLED = 1e-7  # of the merit: a μ this small shows a stall at the end, not a small start
REWIND_CENTRE = 0.1  # μ after a rewind, as a share of the best merit
SEARCHES = 10  # from the best iterate, then from the start, each half a unit of x farther out
FOUND = 1e-3  # a relative residual from which Newton's steps should finish
PLAUSIBLE = 1e-2  # and the judge's there, which is near 1 where costs have merely faded


def recover(state: State, rule: Rule) -> Move | None:
    """The first recovery that suits the stall and is not used up.

    Inexact steps may be to blame, so factors come first if they are cheap, and otherwise last.
    """
    return (
        _with_factors(state, rule, at_any_cost=False)
        or _with_the_same_solver(state, rule)
        or _with_factors(state, rule, at_any_cost=True)
        or _without_the_guess(state, rule)
    )


def _start(state: State, rule: Rule, problem: Problem | None = None) -> tuple[Point, DualScaling]:
    """A start in the state's problem or another, from the guess unless that was given up."""
    assert state.scaling is not None
    is_trusted = rule.task.earlier is None and Recovery.COLD not in state.watch.recoveries
    # An affine game's derivatives show its units from anywhere, so a guess gets one chance.
    is_trusted = is_trusted and not (state.point.problem.affine and state.watch.recoveries)
    guess = rule.task.guess if is_trusted else None
    return centred_start(problem or state.scaling.unscaled, guess, rule.linear)


def _with_factors(state: State, rule: Rule, at_any_cost: bool) -> Move | None:
    if not rule.turn_to_factors(state, at_any_cost):
        return None
    return Move(watched_from(*_start(state, rule), Watch()), Kind.RESTART, note=EXACT)


def _without_the_guess(state: State, rule: Rule) -> Move | None:
    """A guess may be too far off for its units to serve, or lie on the way to no equilibrium."""
    task = rule.task
    if task.guess is None or task.earlier or task.auxiliary:
        return None
    if Recovery.COLD in state.watch.recoveries:
        return None
    state = replace(state, watch=replace(state.watch, recoveries=(Recovery.COLD,)))
    try:
        point, scaling = _start(state, rule)
    except ValueError:  # the game is defined only near the guess
        return None
    return Move(watched_from(point, scaling, Watch((Recovery.COLD,))), Kind.RESTART, note=COLD)


def _with_the_same_solver(state: State, rule: Rule) -> Move | None:
    point, best, scaling = state.point, state.best, state.scaling
    assert best and scaling  # noqa: PT018
    used = [recovery for recovery in state.watch.recoveries if recovery is not Recovery.COLD]
    problem, is_warm = point.problem, rule.task.earlier is not None
    has_descended = any(record.kind == Kind.DESCENT for record in state.history)
    is_plain = problem.affine or (problem.rows.linear and not has_descended)
    monotone = is_plain and point.derivatives.symmetric and not state.watch.damping
    early = problem.across.max(best.H.pairs / scaling.pair) > SETTLED * min(1.0, state.watch.best)
    if is_warm and not used:
        return _restart(state, *_start(state, rule), COLD)
    if monotone and early and len(used) < WIDENINGS and not has_diverged(point):
        return _restart(state, widened(best, scaling), scaling, "a wider start")
    if problem.states and not problem.rows.linear and len(used) == is_warm:
        guess = simulated(scaling.unscaled, _start(state, rule)[0].original_x)
        start = centred_start(scaling.unscaled, guess, rule.linear)
        return _restart(state, *start, "simulated states")
    if problem.find(Merging):
        return _restart(state, *_start(state, rule, rule.open_apart()), SEPARATE)
    small = problem.across.added(problem.n + len(point.dual)) <= LARGEST and not rule.task.auxiliary
    # The search forms the whole JH, of which a rank has only a part.
    if small and not problem.across.is_split and not {Recovery.SEARCH, Recovery.REWIND} & {*used}:
        first, units = _start(state, rule)
        if move := _search(state, [carried(best, units.problem), first], units, rule):
            return move
    if Recovery.REWIND in used or has_diverged(
        point, FAR if small and not problem.affine else FAR**2
    ):
        return None
    return _rewind(state, best, scaling)


def _restart(
    state: State, point: Point, scaling: DualScaling, note: str, used: Recovery = Recovery.RESTART
) -> Move:
    safe = used is Recovery.REWIND
    point = point if point.is_finite else carried(state.point, scaling.problem)
    begun = watched_from(point, scaling, Watch((*state.watch.recoveries, used), safe=safe))
    return Move(begun, Kind.REWIND if safe else Kind.RESTART, note=note)


def _rewind(state: State, best: Point, scaling: DualScaling) -> Move:
    """Go back to the best iterate, and raise w until that lies well inside Z_I."""
    problem, level = best.problem, REWIND_CENTRE * min(1.0, state.watch.best)
    point = recentred(best, scaling, level)
    g, slack = point.H.rows[: problem.rows.n_inequalities], point.slack.copy()
    slack[problem.bounds.count :] += np.maximum(max(level, FEW_ROUNDINGS) - g, 0)
    point = evaluate(problem, point.iterate._replace(slack=slack))
    return _restart(
        state, point, scaling, "back to the best iterate and Algorithm 1", Recovery.REWIND
    )


def _search(state: State, starts: list[Point], scaling: DualScaling, rule: Rule) -> Move | None:
    """A jump to near a KKT point, if one is found."""
    (start, first), trials = starts, 0
    for search in range(SEARCHES):
        point, residual, taken = levenberg_marquardt(start, scaling, rule.task.resources)
        trials += taken
        near = residual < FOUND and not has_diverged(point, FAR**2)
        if near and State(point).assessment.residuals.within(PLAUSIBLE):
            point = recentred(point, scaling, max(residual**2, MANY_ROUNDINGS))
            return _restart(state, point, scaling, f"{trials} least-squares steps", Recovery.SEARCH)
        start = recentred(replace(first, x=perturbed(first, 0.5 * search, search)), scaling, 1.0)
    return None


def leave_saddle(state: State, better: Deviation) -> Move:
    """Restart where one player gains, and perturb the others, who may be on saddles too."""
    point, scaling, problem = state.point, state.scaling, state.point.problem
    assert scaling is not None
    x = perturbed(point, seed=len(state.history))
    own = problem.players.block(better.player)
    x[own] = problem.from_original(state.original._replace(x=better.x)).x[own]
    # A barrier that outweighs the gain would push the player back.
    mu = min(PERTURBATION**2 * better.gain / problem.across.max(scaling.variable[own]), 1.0)
    moved = recentred(replace(point, x=problem.bounds.keep_inside(x)), scaling, mu)
    return _restart(state, moved, scaling, "off a saddle")
