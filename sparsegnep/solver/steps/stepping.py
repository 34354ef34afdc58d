"""One step of the default method: fast if that works, or else downhill, under damping."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import LEAST, MANY_ROUNDINGS, ROUNDING, TINY, Vector
from sparsegnep.kernels.arithmetic import divided
from sparsegnep.linalg.libraries import Singular
from sparsegnep.solver.point import Blocks, Direction, Point
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.recovery.watchdog import SHORT, merit, observed
from sparsegnep.solver.result import Kind
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.armijo import SHORTEST_STEP, potential_reduction_step
from sparsegnep.solver.steps.damping import Diagonals
from sparsegnep.solver.steps.descent import Descent
from sparsegnep.solver.steps.independent_blocks import IndependentBlocks, blocks_of
from sparsegnep.solver.steps.newton_system import Accuracy, NewtonSystem
from sparsegnep.solver.steps.predictor_corrector import FORCING, predict
from sparsegnep.solver.steps.step_length import PROGRESS, bold_steps, open_way, with_true_slacks

LEAST_SIGMA, MOST_SIGMA = 1e-6, 0.9  # of the limits on a fast step's σ, which only hold μ back
LEAD = 1e-3  # how far μ may run ahead of the rows that curvature holds back
ON_PATH_SIGMA = 0.2  # the most for a descent from the central path, which 1 would not leave
GAP_SHARE = 0.1  # of what a descent may still gain: a smaller gap makes it crawl along the rows
# The relative residuals that solves aim at. Refining a factor is cheap, and with less, what is
# left of its regularisation shortens the steps of degenerate games.
AIM, DIRECT_AIM = 0.06, 1e-3
# The regularisation of x is a share of the merit, within these limits. Krylov products go
# through normal equations, whose noise grows as 1 / level, so they need more.
LEVEL_SHARE, LEAST_DIRECT, LEAST_KRYLOV, MOST_LEVEL = 1e-2, 1e-12, 1e-10, 1e-8
DUAL_LEVEL = 1e-11  # for redundant rows; refinement removes its effect
NEAR = 1e-3  # the merit below which the true curvature of concave rows helps
# The damping begins at the first value if curvature shortens a step, and at the second if
# the boundary does. It then rises and falls by the factor, in at most so many attempts.
FIRST_DAMPING, BLOCKED_DAMPING, FACTOR, ATTEMPTS = 1e-4, 1e-2, 10, 6
CLIMB = 1e4  # the most that a descent may raise the merit, beyond NEAR
SAFE_ZETA = 0.75  # per logarithm: the paper's 3m/2
NO_FORCING = 1e6  # a c̃ that leaves δ_k at its cap


def step(state: State, rule: Rule) -> Move | None:
    """None if there is no direction, or no progress along it."""
    if not state.watch.current > LEAST:
        return None
    try:
        stepper = _Stepper(state, rule)
        return stepper.safe() if state.watch.safe else stepper.damped()
    except Singular:
        return None
    finally:
        rule.linear.release()


class _Stepper:
    def __init__(self, state: State, rule: Rule) -> None:
        assert state.scaling is not None
        self._state, self._rule, self._scaling, self._watch = (
            state,
            rule,
            state.scaling,
            state.watch,
        )
        self._point, self._problem = state.point, state.point.problem
        self._system = NewtonSystem(state.point, rule.linear)
        self._diagonals = Diagonals(state.point, state.scaling, self._system.matrix)
        self._strict, self._damping = rule.options.strict_forcing, state.watch.damping
        unscaled = self._strict and not state.watch.safe
        self._metric = Metric(self._problem, None if unscaled else state.scaling)
        self._norm = state.watch.current * float(
            np.sqrt(self._problem.whole_n + self._problem.whole_m)
        )
        self._size = state.history[-1].residual if unscaled else self._norm
        pairs = divided(self._point.H.pairs, state.scaling.pair)
        self._squared_pairs = self._problem.across_pairs.dot_later(pairs, pairs)
        self._aim = DIRECT_AIM if rule.linear.is_direct else AIM

    def _factor(
        self, proximal: Vector | None = None, dual_regularization: Vector | None = None
    ) -> None:
        least = LEAST_DIRECT if self._rule.linear.is_direct else LEAST_KRYLOV
        level = min(max(LEVEL_SHARE * self._watch.best, least), MOST_LEVEL)
        rounding = self._diagonals.regularization(level, DUAL_LEVEL, not self._watch.recoveries)
        self._system.factor(rounding, self._metric.weights(), proximal, dual_regularization)

    def safe(self) -> Move | None:
        """One of Algorithm 1."""
        self._factor()
        options = self._rule.options
        zeta = SAFE_ZETA * self._metric.count(self._point.H) or 1.0
        options = replace(options, c_tilde=options.c_tilde if self._strict else NO_FORCING)
        move = potential_reduction_step(
            self._state, self._system, self._metric, options, options.sigma0, options.eta, zeta
        )
        if move is None:
            return None
        value = merit(move.state.point, self._scaling)
        return replace(move, state=observed(self._state, move.state.point, value, move.length))

    def damped(self) -> Move | None:
        """Each attempt that fails raises the damping.

        A step that is merely short does not: linear programs take many, and would then stall.
        """
        problem, diagonals, resources = self._problem, self._diagonals, self._rule.task.resources
        if not (problem.convex or problem.rows.linear) and self._watch.current > NEAR:
            diagonals = diagonals.without_concave_rows()
        self._system.matrix, shift = diagonals.matrix, diagonals.inertia_correction(resources)
        rigid = problem.rows.linear and self._point.derivatives.symmetric
        for attempt in range(1, ATTEMPTS + 1):
            proximal = shift
            if self._damping:
                proximal = self._damping * diagonals.proximal + (0 if shift is None else shift)
            self._factor(proximal, None if rigid else diagonals.dual_regularization(self._damping))
            move = self._fast(proximal is None, rigid) or self._downhill(
                attempt == ATTEMPTS, rigid and shift is not None
            )
            if move:
                return move
        return None

    def _solve(self, target: Blocks, estimate: Direction | None, sigma: float) -> None:
        system, size, self._sigma = self._system, self._size, sigma
        if self._strict:
            self._direction, self._accuracy = system.solve_controlled(
                target, self._metric, self._state.history[-1].smallest, self._rule.options.c_tilde
            )
            return
        self._direction, left = system.checked(estimate, target, self._aim * size, FORCING * size)
        delta = 0.0 if system.is_direct else max(FORCING, left / size)
        self._accuracy = Accuracy(delta, delta > FORCING, left / size)

    @property
    def _lag(self) -> float:
        """By what share the other rows of H add to the norm of λ ∘ w."""
        if self._watch.current <= ROUNDING:  # no step mends that, so μ must not wait for it
            return 0.0
        return self._norm / max(float(np.sqrt(self._squared_pairs())), TINY) - 1

    def _least_sigma(self, blocks: IndependentBlocks) -> float:
        least = LEAST_SIGMA
        if self._problem.whole_m and not self._problem.affine:
            least = min(max(least, LEAD * self._lag), MOST_SIGMA)
        if blocks.outliers:  # a short step shows that they were too many to ignore, so recentre
            least = max(least, MOST_SIGMA * (1 - self._state.history[-1].step) ** 2)
        return least

    def _improves(self, value: float, length: float) -> bool:
        """On the best merit so far, so that no step undoes a descent."""
        return value <= self._watch.best * (1 - PROGRESS * length)

    def _fast(self, undamped: bool, rigid: bool) -> Move | None:
        """A predictor-corrector step, if the residual bears it out."""
        point, problem, system = self._point, self._problem, self._system
        bold = undamped and not self._watch.recoveries
        blocks = blocks_of(problem, self._rule.linear.structure if bold else None)
        least = self._least_sigma(blocks)
        prediction = predict(system, blocks, self._scaling.pair, self._size, self._aim, least)
        self._solve(prediction.target, prediction.direction, prediction.sigma)
        self._predicted = prediction.sigma * (prediction.sigma > least + MANY_ROUNDINGS)
        longest = prediction.longest if self._direction is prediction.direction else None
        del prediction
        steps = bold_steps(point, self._direction, blocks, self._watch.current, longest)
        for trial, length, allowed in steps:
            reached = with_true_slacks(point.moved(trial, length))
            value = merit(reached, self._scaling)
            good = self._improves(value, length) if allowed is None else value <= allowed
            if allowed is None and not (good and length >= PROGRESS):
                # Where the game is monotone, a short step is still on its way to the solution.
                flat = -MANY_ROUNDINGS * problem.across_pairs.sum(point.H.pairs)
                good = good or (problem.affine and reached.is_finite)
                good = good and undamped and rigid and system.curvature(trial.x) >= flat
            if good:
                return self._move(Kind.PREDICTOR_CORRECTOR, reached, value, trial, length)
            del reached, trial
        return None

    def _downhill(self, last: bool, rolling: bool) -> Move | None:
        """A step along which the costs fall; None after raising the damping."""
        point, problem, scaling, H = self._point, self._problem, self._scaling, self._point.H
        across, total, centre = problem.across, problem.across_pairs.sum, H.pairs
        if problem.whole_m:
            aimed = point.row_multipliers + self._direction.dual[problem.bounds.count :]
            at_stake = abs(self._system.curvature(self._direction.x))
            at_stake += problem.across_rows.dot(np.abs(aimed), np.abs(H.rows))
            sigma = GAP_SHARE * at_stake / total(H.pairs)
            most = 1.0 if self._lag > 3 else ON_PATH_SIGMA
            sigma = min(max(sigma, self._predicted, self._rule.options.sigma0), most)
            centre = sigma * total(H.pairs / scaling.pair) / problem.whole_m * scaling.pair
            self._solve(Blocks(-H.stationarity, None, -H.rows, centre - H.pairs), None, sigma)
        direction, current = self._direction, self._watch.current
        descent = Descent(self._system, direction, centre, NEAR * min(1.0, current) * scaling.row)
        if descent.by_moving + 0.5 * descent.by_mending < 0 and not last:  # it leads uphill
            needed = -descent.by_moving / across.dot(self._diagonals.proximal, direction.x**2)
            self._damping = 2 * (self._damping + needed)
            return None
        longest = open_way(point, direction, current)
        # A damping of 1 outweighs all curvature, so more would not clear the way.
        shortest = SHORTEST_STEP if last else SHORT * (1 if self._damping < 1 else longest)
        for reached, length, pays in descent.trials(longest, shortest, rolling):
            value = merit(reached, scaling)
            if self._improves(value, length) or (pays and value < max(CLIMB * current, NEAR)):
                sure = descent.follows_a_potential()
                return self._move(Kind.DESCENT, reached, value, direction, length, sure)
        first = BLOCKED_DAMPING if longest < SHORT else FIRST_DAMPING
        self._damping = max(FACTOR * self._damping, first)
        return None

    def _move(
        self,
        kind: Kind,
        to: Point,
        value: float,
        way: Direction,
        length: float,
        sure: bool | None = None,
    ) -> Move:
        damping = self._damping / FACTOR if length >= 0.5 else self._damping
        watch = replace(self._watch, damping=damping if damping > LEAST_DIRECT else 0.0)
        state = observed(replace(self._state, watch=watch), to, value, length, sure)
        note = f"damping {self._damping:.0e}" if self._damping >= FIRST_DAMPING else ""
        return Move(state, kind, way, length, np.nan, self._sigma, self._accuracy, note)
