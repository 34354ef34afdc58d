"""Restarts for a run that has stalled, each tried at most once."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.certify.minimality import Deviation
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.equilibration import Equilibration
from sparsegnep.problem.transforms.merging import Merging
from sparsegnep.solver.point import Point, carried
from sparsegnep.solver.recovery.convexity import concave_rows
from sparsegnep.solver.recovery.levenberg import LARGEST, levenberg_marquardt
from sparsegnep.solver.recovery.watchdog import watched_from
from sparsegnep.solver.result import Kind
from sparsegnep.solver.rule import SEPARATE, Rule
from sparsegnep.solver.start.points import centred_start, recentred
from sparsegnep.solver.state import Move, Remedy, State, Watch
from sparsegnep.solver.worth import Worth

NOTES = {
    Remedy.COLD: "a start without the earlier result",
    Remedy.SEPARATE: SEPARATE,
    Remedy.LEVENBERG: "Levenberg-Marquardt steps from the best iterate",
    Remedy.RECENTRE: "a recentred, rescaled point",
    Remedy.PROXIMAL: "proximal steps",
    Remedy.SCATTER: "Levenberg-Marquardt steps from scattered points",
    Remedy.CONVEXIFY: "convexified steps from a perturbed point",
}
CAUTIOUS = (Remedy.PROXIMAL, Remedy.CONVEXIFY)  # runs that modify the Newton matrix
SCATTERED_POINTS = 6  # each a unit of x farther out
FOUND = 1e-6  # a residual from which Newton's steps are sure to finish
PERTURBATION = 0.1  # in units of x: enough to leave a saddle or a symmetry


def next_remedy(state: State, rule: Rule) -> Remedy | None:
    """The first untried remedy that suits the game."""
    problem = state.point.problem
    small = problem.n + len(state.point.dual) <= LARGEST
    applies = {
        Remedy.COLD: rule.task.earlier is not None,
        Remedy.SEPARATE: problem.find(Merging) is not None,
        Remedy.LEVENBERG: small,
        Remedy.SCATTER: small,
        Remedy.CONVEXIFY: not problem.convex,
    }
    order = list(Remedy)
    if problem.across.any(concave_rows(state.point)):
        order.insert(order.index(Remedy.LEVENBERG), Remedy.CONVEXIFY)
    untried = (remedy for remedy in order if remedy not in state.watch.tried)
    return next((remedy for remedy in untried if applies.get(remedy, True)), None)


def _perturbed(point: Point, spread: float, seed: int) -> Vector:
    """In the user's units."""
    noise = np.random.default_rng(seed).uniform(-spread, spread, len(point.x))
    return point.problem.original_x(point.x + noise)


def _scattered(problem: Problem, guess: Vector | None, rule: Rule) -> tuple[Point, Worth, float]:
    first, worth = centred_start(problem, guess, rule.linear)
    best = first, np.inf
    for seed in range(SCATTERED_POINTS):
        start = centred_start(problem, _perturbed(first, seed, seed), rule.linear)[0]
        found = levenberg_marquardt(carried(start, worth.problem), worth, rule.task.resources)
        best = min(best, found, key=lambda pair: pair[1])
        if best[1] < FOUND:
            break
    return best[0], worth, best[1]


def restart(state: State, remedy: Remedy, rule: Rule) -> Move:
    """The jump to the remedy's starting point."""
    best, worth, units = state.best, state.worth, state.point.problem.find(Equilibration)
    assert best and worth and units  # noqa: PT018
    problem = rule.open_apart() if remedy is Remedy.SEPARATE else units.source
    guess = rule.task.guess if rule.task.earlier is None else None
    if remedy in (Remedy.LEVENBERG, Remedy.SCATTER):
        if remedy is Remedy.SCATTER:
            point, worth, residual = _scattered(problem, guess, rule)
        else:
            point, residual = levenberg_marquardt(best, worth, rule.task.resources)
        point = recentred(point, worth, float(np.clip(residual**2, MANY_ROUNDINGS, 1.0)))
        point = point if point.is_finite else carried(best, worth.problem)
    else:
        if remedy in (Remedy.RECENTRE, Remedy.CONVEXIFY):
            spread = PERTURBATION * (remedy is Remedy.CONVEXIFY)
            guess = _perturbed(best, spread, len(state.history))
        point, worth = centred_start(problem, guess, rule.linear)
    return _jump(state, remedy, point, worth)


def leave_saddle(state: State, better: Deviation) -> Move:
    """Go where one player gains, and perturb the others, who may be on saddles too."""
    point, worth, problem = state.point, state.worth, state.point.problem
    assert worth is not None
    x = point.x + np.random.default_rng(len(state.history)).uniform(-1, 1, problem.n) * PERTURBATION
    own = problem.players.block(better.player)
    x[own] = problem.from_original(state.original._replace(x=better.x)).x[own]
    # A barrier that outweighs the gain would push the player back.
    mu = min(PERTURBATION**2 * better.gain / problem.across.max(worth.variable[own]), 1.0)
    moved = replace(point, x=problem.bounds.keep_inside(x))
    moved = recentred(moved, worth, mu)
    return _jump(state, Remedy.CONVEXIFY, moved if moved.is_finite else point, worth)


def _jump(state: State, remedy: Remedy, point: Point, worth: Worth) -> Move:
    restarted = watched_from(point, worth, Watch((*state.watch.tried, remedy)))
    return Move(restarted, Kind.RESTART, note=NOTES[remedy])
