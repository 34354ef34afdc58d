"""Restarts for a run that has stalled, each tried at most once, in this order."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.solver.levenberg import LARGEST, levenberg_marquardt
from sparsegnep.solver.point import Point
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start import centred_start, recentred
from sparsegnep.solver.state import Move, State, Watch
from sparsegnep.solver.watchdog import watched_from

REMEDIES = {
    "cold": "a start without the earlier result",
    "separate": "separate multipliers for copies",
    "levenberg": "Levenberg-Marquardt steps from the best iterate",
    "recentre": "a recentred, rescaled point",
    "proximal": "proximal steps",
    "scatter": "Levenberg-Marquardt steps from scattered points",
    "convexify": "convexified steps from a perturbed point",
}
SCATTERED_POINTS = 6


def next_remedy(state: State, rule: Rule) -> str | None:
    """The first untried remedy that suits the game."""
    form = state.point.form
    small = form.n + len(state.point.dual) <= LARGEST
    applies = {
        "cold": rule.task.earlier is not None,
        "separate": form.stored_as is not None,
        "levenberg": small,
        "scatter": small,
        "convexify": not form.game._convex,
    }
    untried = (name for name in REMEDIES if name not in state.watch.tried.split())
    return next((name for name in untried if applies.get(name, True)), None)


def _perturbed(x: Vector, scaling: Scaling, spread: float, seed: int) -> Vector:
    return np.asarray(x + spread * scaling.x * np.random.default_rng(seed).uniform(-1, 1, len(x)))


def _scattered(
    form: StandardForm, guess: Vector | None, rule: Rule
) -> tuple[Point, Scaling, float]:
    first, scaling = centred_start(form, guess, rule.linear)
    best = first, np.inf
    for seed in range(SCATTERED_POINTS):
        start = centred_start(form, _perturbed(first.x, scaling, seed, seed), rule.linear)[0]
        found = levenberg_marquardt(start, scaling, rule.task.resources)
        best = min(best, found, key=lambda pair: pair[1])
        if best[1] < 1e-6:
            break
    return best[0], scaling, best[1]


def restart(state: State, remedy: str, rule: Rule) -> Move:
    """The jump to the remedy's starting point."""
    assert state.best is not None
    assert state.scaling is not None
    form, scaling = state.point.form, state.scaling
    guess = rule.task.guess if rule.task.earlier is None else None
    if remedy in ("levenberg", "scatter"):
        if remedy == "scatter":
            point, scaling, residual = _scattered(form, guess, rule)
        else:
            point, residual = levenberg_marquardt(state.best, scaling, rule.task.resources)
        point = recentred(point, scaling, float(np.clip(residual**2, 1e-12, 1.0)))
        point = point if point.is_finite else state.best
    else:
        form = rule.open(merge=False) if remedy == "separate" else form
        if remedy in ("recentre", "convexify"):
            guess = _perturbed(state.best.x, scaling, 0.1 * (remedy == "convexify"), 0)
        point, scaling = centred_start(form, guess, rule.linear)
    old = state.watch
    watch = Watch(remedy, f"{old.tried} {remedy}", feasible=old.feasible, together=True)
    return Move(
        replace(watched_from(point, scaling, watch), history=state.history),
        "restart",
        note=REMEDIES[remedy],
    )
