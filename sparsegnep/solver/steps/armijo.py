"""Steps (S.2) and (S.3) of Algorithm 1."""

from dataclasses import replace

from sparsegnep.solver.options import Options
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Kind
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.newton_system import NewtonSystem

SHORTEST_STEP = 1e-12  # below this, the change in ψ is rounding error
TRIALS = 60  # with η_k, which for 0.5 reach that step
TIGHTER = 1e-4  # of δ_k, for a second solve: an inexact direction need not descend


def potential_reduction_step(
    state: State,
    system: NewtonSystem,
    metric: Metric,
    options: Options,
    sigma: float,
    eta: float,
    zeta: float,
) -> Move | None:
    """One step from a point in Z_I; None if ψ cannot be reduced."""
    point = state.point
    target = metric.newton_target(point.H, sigma * metric.mu(point.H))
    smallest = point.problem.across.min(metric.positive_rows(point.H), metric.norm(point.H))
    for tightening in (1.0, TIGHTER):
        direction, accuracy = system.solve_controlled(
            target, metric, tightening * smallest, options.c_tilde
        )
        slope = metric.slope(point.H, system.apply(direction), zeta)
        if slope < 0:
            break
    else:
        return None
    potential, length = metric.potential(point, zeta), 1.0
    for trial in range(2 * TRIALS):
        candidate = point.moved(direction, length)
        # NaN, from outside Z_I or from the game's functions, fails this test.
        if metric.potential(candidate, zeta) <= potential + options.gamma * length * slope:
            moved = replace(state, point=candidate)
            return Move(moved, Kind.POTENTIAL_REDUCTION, direction, length, eta, sigma, accuracy)
        # With η_k near 1, its powers alone would take millions of trials.
        length *= eta if trial < TRIALS else min(eta, 0.5)
        if length < SHORTEST_STEP:
            break
    return None
