"""A last Newton step with the active set taken as known.

Where a constraint is active with a zero multiplier, x is only as accurate as the square
root of the gap. One step that sends each w or its λ to zero restores the missing digits.
"""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.libraries import Singular
from sparsegnep.solver.point import Blocks, Direction
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Kind
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.damping import Diagonals
from sparsegnep.solver.steps.newton_system import NewtonSystem
from sparsegnep.solver.steps.step_length import clipped

SHRINK = 1e-7  # what is left of a vanishing w or λ, so that the point stays inside
ACTIVE = 100  # times its w: a pair that vanishes on both sides is safest without a multiplier
CHEAP = 500  # variables up to which a few more steps cost nothing to speak of
KEPT = -0.25  # dλ/λ: halfway from an active pair's 0 to the -1/2 of one that vanishes on both sides
LINEAR_RATE = 0.03  # μ falls faster than this only where no pair does
UNDECIDED = 10  # times the tolerance: a w and its λ that are both larger leave x inexact
LEVEL, ACCURACY = 1e-9, 1e-4  # the regularisation, as active rows may be dependent, and the solve's


def needs_polish(state: State, tol: float) -> bool:
    """Whether some w and its λ are both large, or the last step suggests so."""
    assert state.worth is not None
    point, recent = state.point, [record.mu for record in state.history[-2:]]
    if point.problem.whole_n <= CHEAP and len(recent) == 2 and recent[1] > LINEAR_RATE * recent[0]:
        return True
    return (
        point.problem.across.max(np.minimum(point.slack, state.worth.pressure(point)))
        > UNDECIDED * tol
    )


def polished(state: State, linear: LinearSolver) -> Move | None:
    """The polishing move; None if its system is singular."""
    point, worth = state.point, state.worth
    assert worth is not None
    metric, m = Metric(point.problem, worth), point.problem.m

    def newton_step(stiffer: Vector, pairs: Vector) -> Direction:
        system = NewtonSystem(point, linear, stiffer * point.dual[:m] / point.slack)
        rounding = Diagonals(point, worth, system.matrix).regularization(LEVEL, LEVEL)
        system.factor(rounding, metric.weights())
        target = Blocks(-point.H.stationarity, None, -point.H.rows, -pairs)
        return system.solve(target, ACCURACY * metric.norm(point.H), np.inf)[0]

    try:
        active = worth.pressure(point) > ACTIVE * point.slack
        if point.problem.whole_n <= CHEAP:  # the indicator of Theorem 4.6 needs no units
            active = newton_step(np.ones(m), point.H.pairs).dual[:m] > KEPT * point.dual[:m]
        stiffer = np.where(active, 1 / SHRINK, SHRINK)
        direction = newton_step(stiffer, point.H.pairs * np.maximum(stiffer, 1))
    except Singular:
        return None
    direction = clipped(point, direction, 1 - SHRINK)
    reached = replace(state, point=point.moved(direction, 1.0))
    return Move(reached, Kind.POLISH, direction, sigma=0.0)
