"""Restarts for a run that has stalled, each tried at most once, in this order."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.resources import Resources
from sparsegnep.solver.curvature import concave_rows, convexifying_shift
from sparsegnep.solver.point import Point
from sparsegnep.solver.recovery.levenberg import LARGEST, levenberg_marquardt
from sparsegnep.solver.recovery.watchdog import watched_from
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start.points import centred_start, recentred
from sparsegnep.solver.state import Move, State, Watch

REMEDIES = {
    "cold": "a start without the earlier result",
    "separate": "separate multipliers for copies",
    "levenberg": "Levenberg-Marquardt steps from the best iterate",
    "recentre": "a recentred, rescaled point",
    "proximal": "proximal steps",
    "scatter": "Levenberg-Marquardt steps from scattered points",
    "convexify": "convexified steps from a perturbed point",
}
CAUTIOUS = ("proximal", "convexify")  # runs that modify the Newton matrix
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
    order = list(REMEDIES)
    if state.scaling is not None and concave_rows(state.point, state.scaling).any():
        order.insert(order.index("levenberg"), "convexify")
    untried = (name for name in order if name not in state.watch.tried.split())
    return next((name for name in untried if applies.get(name, True)), None)


def modified_matrix(matrix: NewtonMatrix, state: State, resources: Resources) -> NewtonMatrix:
    """The matrix of a cautious run. The changes vanish as the run converges to a minimum."""
    point, form, scaling = state.point, state.point.form, state.scaling
    assert scaling is not None
    distance = min(1.0, state.watch.current)
    if state.watch.attempt == "proximal":
        shift = distance**0.5 * scaling.gradient / scaling.x
    else:
        if distance > 1e-3:  # linearised, a concave row errs on its safe side
            kept = point.dual[form.n_bounds :] * ~concave_rows(point, scaling)
            S, U = form.curvature(point.x, point.y, kept)
            matrix = replace(matrix, S=S, U=U)
        shift = convexifying_shift(matrix, form, scaling, resources)
    # Linearised rows may contradict each other, so nonlinear ones are allowed to give way.
    gives = (np.arange(form.n_rows) < form.n_inequalities) & (not form.linear)
    slack = matrix.slack + 0.1 * distance * gives * scaling.row / scaling.multiplier
    return replace(matrix, barrier=matrix.barrier + shift, slack=slack)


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
            guess = _perturbed(
                state.best.x, scaling, 0.1 * (remedy == "convexify"), len(state.history)
            )
        point, scaling = centred_start(form, guess, rule.linear)
    old = state.watch
    watch = Watch(remedy, f"{old.tried} {remedy}", feasible=old.feasible, together=True)
    return Move(
        replace(watched_from(point, scaling, watch), history=state.history),
        "restart",
        note=REMEDIES[remedy],
    )
