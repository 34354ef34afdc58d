"""One step of the default method: a fast one or, after a rewind, one of Algorithm 1."""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsegnep.annotations import LEAST, TINY
from sparsegnep.newton.backends.libraries import Singular
from sparsegnep.solver.point import Direction
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.recovery.convexity import modified_matrix
from sparsegnep.solver.recovery.remedies import CAUTIOUS
from sparsegnep.solver.recovery.watchdog import merit, observed
from sparsegnep.solver.result import Kind
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.state import Move, Remedy, State
from sparsegnep.solver.steps.armijo import potential_reduction_step
from sparsegnep.solver.steps.lanes import Lanes, lanes_of
from sparsegnep.solver.steps.newton_system import Accuracy, NewtonSystem
from sparsegnep.solver.steps.predictor_corrector import FORCING, predict
from sparsegnep.solver.steps.step_length import take_step
from sparsegnep.solver.worth import Worth

LEAST_SIGMA, CAUTIOUS_SIGMA = 1e-6, 0.1  # the second is the paper's σ₀
# The relative residuals that solves aim at. Refining a factor is cheap, and with less, what is
# left of its regularisation shortens the steps of degenerate games.
AIM, DIRECT_AIM = 0.06, 1e-3
MOST_SIGMA = 0.9  # of those that only hold μ back
LEAD = 1e-3  # how far μ may run ahead of the rows that curvature holds back
# The regularisation of x is a share of the merit, within these limits. Krylov products go
# through normal equations, whose noise grows as 1 / level, so they need more.
LEVEL_SHARE, LEAST_DIRECT, LEAST_KRYLOV, MOST_LEVEL = 1e-2, 1e-12, 1e-10, 1e-8
DUAL_LEVEL = 1e-11  # for redundant rows; refinement removes its effect
LONGEST_MOVE, UNSOLVED = 1e4, 1e-6  # more units of x, with a larger residual, betray a singular JH
PROXIMAL = 1e-2  # of the merit: the term that is then added
SAFE_ZETA = 0.75  # per logarithm: the paper's 3m/2
NO_FORCING = 1e6  # a c̃ that leaves δ_k at its cap


def step(state: State, rule: Rule) -> Move | None:
    """None if there is no direction, or no progress along it."""
    assert state.worth is not None
    if not state.watch.current > LEAST:
        return None
    try:
        return (_safe_step if state.watch.safe else _fast_step)(state, state.worth, rule)
    except Singular:
        return None


def _least_sigma(state: State, worth: Worth, lanes: Lanes) -> float:
    problem, watch = worth.problem, state.watch
    least = CAUTIOUS_SIGMA if watch.attempt in CAUTIOUS else LEAST_SIGMA
    if problem.m and not problem.affine:
        pairs = max(problem.across.norm(state.point.H.pairs / worth.pair), TINY)
        lag = watch.current * float(np.sqrt(problem.n + problem.m)) / pairs
        least = min(max(least, LEAD * (lag - 1)), MOST_SIGMA)
    if lanes.outliers:  # a short step shows that they were too many to ignore, so recentre
        least = max(least, MOST_SIGMA * (1 - state.history[-1].step) ** 2)
    return least


def _factored(
    state: State, worth: Worth, rule: Rule, metric: Metric, proximal: float = 0.0
) -> NewtonSystem:
    system, watch = NewtonSystem(state.point, rule.linear), state.watch
    if proximal:
        system.matrix.barrier[:] += proximal * worth.variable
    if watch.attempt in CAUTIOUS:
        system.matrix = modified_matrix(system.matrix, state, rule.task.resources)
    least = LEAST_DIRECT if rule.linear.is_direct else LEAST_KRYLOV
    level = min(max(LEVEL_SHARE * watch.best, least), MOST_LEVEL)
    regularization = worth.regularization(
        state.point, system.matrix.S, level, DUAL_LEVEL, proximal=not watch.has_stalled
    )
    system.factor(regularization, metric.weights())
    return system


def _direction(
    state: State, worth: Worth, rule: Rule, proximal: float
) -> tuple[Direction, float, Accuracy, Lanes]:
    problem, watch, strict = worth.problem, state.watch, rule.options.strict_forcing
    metric = Metric(problem, None if strict else worth)
    system, record = _factored(state, worth, rule, metric, proximal), state.history[-1]
    size = record.residual if strict else watch.current * float(np.sqrt(problem.n + problem.m))
    lanes = lanes_of(problem, None if watch.has_stalled else rule.linear.structure)
    aim = DIRECT_AIM if rule.linear.is_direct else AIM
    prediction = predict(system, lanes, worth.pair, size, aim, _least_sigma(state, worth, lanes))
    if strict:
        direction, accuracy = system.solve_controlled(
            prediction.target, metric, record.smallest, rule.options.c_tilde
        )
        return direction, prediction.sigma, accuracy, lanes
    direction, reached = system.checked(
        prediction.direction, prediction.target, aim * size, FORCING * size
    )
    delta = 0.0 if rule.linear.is_direct else max(FORCING, reached / size)
    return direction, prediction.sigma, Accuracy(delta, delta > FORCING, reached / size), lanes


def _fast_step(state: State, worth: Worth, rule: Rule) -> Move | None:
    point, current, note = state.point, state.watch.current, ""
    direction, sigma, accuracy, lanes = _direction(state, worth, rule, 0.0)
    far = np.flatnonzero(np.abs(direction.x) > LONGEST_MOVE)
    runs_off = worth.problem.across.any(np.abs(direction.x[far] / point.x[far]) > LONGEST_MOVE)
    if runs_off and accuracy.reached > UNSOLVED:
        proximal = PROXIMAL * min(1.0, current)
        direction, sigma, accuracy, lanes = _direction(state, worth, rule, proximal)
        note = "proximal term against a nearly singular JH"
    rule.linear.release()
    allowed = max(2 * current, 1.0 if state.watch.attempt is Remedy.CONVEXIFY else 0.0)
    taken = take_step(point, direction, lanes, current, allowed, partial(merit, worth=worth))
    if taken is None:
        return None
    reached, value, direction, length = taken
    moved = observed(replace(state, point=reached), value)
    return Move(moved, Kind.PREDICTOR_CORRECTOR, direction, length, np.nan, sigma, accuracy, note)


def _safe_step(state: State, worth: Worth, rule: Rule) -> Move | None:
    metric, options = Metric(worth.problem, worth), rule.options
    move = potential_reduction_step(
        state,
        _factored(state, worth, rule, metric),
        metric,
        sigma=options.sigma0,
        eta=options.eta,
        zeta=SAFE_ZETA * metric.count(state.point.H) or 1.0,
        gamma=options.gamma,
        c_tilde=options.c_tilde if options.strict_forcing else NO_FORCING,
    )
    return move and replace(move, state=observed(move.state, merit(move.state.point, worth)))
