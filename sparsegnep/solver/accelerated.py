"""The default method: predictor-corrector steps under a watchdog."""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.backends.libraries import Singular
from sparsegnep.newton.krylov.iterations import norm
from sparsegnep.newton.structure import Structure
from sparsegnep.solver.curvature import concave_rows, verdict
from sparsegnep.solver.point import Direction, packed_size
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.recovery.feasibility import refuse_if_infeasible
from sparsegnep.solver.recovery.remedies import CAUTIOUS, modified_matrix, next_remedy, restart
from sparsegnep.solver.recovery.watchdog import has_patience, merit, observed, rewind, watched_from
from sparsegnep.solver.result import Status, Stop
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start.points import centred_start, earlier_point, recentred
from sparsegnep.solver.state import Move, State, Watch
from sparsegnep.solver.steps.armijo import potential_reduction_step
from sparsegnep.solver.steps.lanes import SMALLEST_LANE, Lanes
from sparsegnep.solver.steps.newton_system import Accuracy, NewtonSystem
from sparsegnep.solver.steps.polish import needs_polish, polished
from sparsegnep.solver.steps.predictor_corrector import AIM, FORCING, predict
from sparsegnep.solver.steps.step_length import take_step
from sparsegnep.solver.stopping import has_diverged, relative_residuals

REWINDS = 2  # per run, before a restart
EXTRA_STEPS = 4  # past the tolerance, where steps are cheap and polishing fails
LONGEST_MOVE = 1e4  # in units of x; more betrays a singular JH


def _scaling(state: State) -> Scaling:
    assert state.scaling is not None
    return state.scaling


def _least_sigma(state: State, lanes: Lanes) -> float:
    form, watch = state.point.form, state.watch
    least = 0.1 if watch.attempt in CAUTIOUS else 1e-6
    if form.m and not (form.game._affine and form.linear):
        # Curvature can hold the other rows back, and μ must not run far ahead of them.
        pairs = max(norm(state.point.H.pairs / _scaling(state).pair), 1e-300)
        lag = watch.current * float(np.sqrt(form.n + form.m)) / pairs
        least = min(max(least, 1e-3 * (lag - 1)), 0.9)
    if lanes.outliers:  # a short step shows that they were too many to ignore, so recentre
        least = max(least, 0.9 * (1 - state.history[-1].step) ** 2)
    return least


class AcceleratedRule(Rule):
    """Falls back on Algorithm 1 when progress stops, and then on restarts."""

    _known_lanes: tuple[StandardForm, Structure | None, Lanes] | None = None

    def start(self) -> State:
        return self.first_state(self.open(merge=True))

    def first_state(self, form: StandardForm) -> State:
        """The earlier result if there is one that fits, or else a point well inside."""
        earlier = self.task.earlier
        if earlier is None or len(earlier) != packed_size(form):
            return watched_from(*centred_start(form, self.task.guess, self.linear), Watch())
        cold, scaling = centred_start(form, None, self.linear)
        warm = earlier_point(form, earlier)
        if warm.is_finite and not relative_residuals(warm, scaling).within(self.task.settings.tol):
            warm = recentred(warm, scaling, float(np.clip(0.1 * merit(warm, scaling), 1e-8, 1.0)))
        return watched_from(warm if warm.is_finite else cold, scaling, Watch())

    def has_converged(self, state: State) -> bool:
        return self._is_within(state, self.task.settings.tol)

    @staticmethod
    def _is_within(state: State, tol: float) -> bool:
        point, scaling = state.point, _scaling(state)
        # The full test costs as much as a solve, so cheap ones rule out what is far off.
        if state.watch.current > 1e4 * tol and not state.watch.idle:
            return False
        if point.form.m > 10_000:
            some = slice(None, None, 37)
            value = np.abs(point.gradient[some]) @ (np.abs(point.x[some]) + 0.01 * scaling.x[some])
            value += 0.01 * scaling.gradient[some] @ scaling.x[some]
            if np.median(point.H.pairs[some]) * point.form.m > 10 * 37 * tol * value:
                return False
        return state.residuals.within(tol) and not has_diverged(point, scaling)

    def finish(self, state: State) -> Move:
        may_move = len(state.history) <= self.task.settings.max_iter
        if may_move and (move := self._improvement(state)):
            return move
        outcome = verdict(state.point, _scaling(state), self.task.resources)
        may_restart = may_move and state.watch.tried.count("convexify") < 2
        if outcome.status == Status.NOT_EQUILIBRIUM and may_restart:
            return restart(state, "convexify", self)
        raise outcome

    def _improvement(self, state: State) -> Move | None:
        """More digits for x, where the tolerance is met but some pair is still undecided."""
        scaling, tol, extra = _scaling(state), self.task.settings.tol, state.watch.extra_steps
        if (
            extra >= EXTRA_STEPS
            or not self.linear.is_direct
            or not needs_polish(state.point, scaling, 10 * tol)
        ):
            return None
        move = polished(state, scaling, self.linear, tol)
        extra = EXTRA_STEPS if move else extra + 1
        if move is None and state.point.form.n <= 500:
            move = self._step(state)
            move = move if move and self.has_converged(move.state) else None
        return move and replace(
            move, state=replace(move.state, watch=replace(move.state.watch, extra_steps=extra))
        )

    def move(self, state: State) -> Move:
        watch, scaling = state.watch, _scaling(state)
        diverged = has_diverged(state.point, scaling)
        move = self._step(state) if has_patience(watch) and not diverged else None
        if move is not None:
            return move
        assert state.best is not None
        if not watch.feasible:
            refuse_if_infeasible(self.task, state.best, scaling)
            state = replace(state, watch=replace(watch, feasible=True))
        if not (watch.safe or diverged or watch.attempt == "convexify") and watch.rewinds < REWINDS:
            return rewind(state, scaling)
        remedy = next_remedy(state, self)
        if remedy is not None:
            return restart(state, remedy, self)
        if not concave_rows(state.point, scaling).any():  # or the finding would mean little
            refuse_if_infeasible(self.task, state.point, scaling, accept_local=True)
        diverged |= (
            max(record.largest for record in state.history) > 1e8 * state.history[0].largest > 0
        )
        worst = max(vars(state.residuals).values())
        raise Stop(
            Status.DIVERGED if diverged else Status.STALLED,
            f"The iterates {'grow without bound' if diverged else 'make no progress'} "
            f"at a relative residual of {worst:.1e}, "
            f"also after {len(watch.tried.split())} restarts.",
        )

    def _step(self, state: State) -> Move | None:
        if not state.watch.current > 1e-100:
            return None
        try:
            return self._safe_step(state) if state.watch.safe else self._fast_step(state)
        except Singular:
            return None

    def _factored(self, state: State, metric: Metric, proximal: float = 0.0) -> NewtonSystem:
        scaling, watch = _scaling(state), state.watch
        system = NewtonSystem(state.point, self.linear)
        if proximal:
            system.matrix.barrier[:] += proximal * scaling.gradient / scaling.x
        if watch.attempt in CAUTIOUS:
            system.matrix = modified_matrix(system.matrix, state, self.task.resources)
        # Krylov products go through normal equations, whose noise grows as 1 / level.
        level = min(max(1e-2 * watch.best, 1e-12 if self.linear.is_direct else 1e-10), 1e-8)
        regularization = scaling.regularization(level, 1e-11, proximal=not watch.together)
        system.factor(regularization, metric.weights())
        return system

    def _direction(self, state: State, proximal: float) -> tuple[Direction, float, Accuracy]:
        point, scaling, watch, strict = (
            state.point,
            _scaling(state),
            state.watch,
            self.options.strict_forcing,
        )
        metric = Metric(point.form, None if strict else scaling)
        system, root = (
            self._factored(state, metric, proximal),
            float(np.sqrt(point.form.n + point.form.m)),
        )
        size = state.history[-1].residual if strict else watch.current * root
        lanes = self._lanes(point.form, watch.together)
        least_sigma = _least_sigma(state, lanes)
        prediction = predict(system, lanes, scaling.pair, size, least_sigma)
        if strict:
            smallest = state.history[-1].smallest
            direction, accuracy = system.solve_controlled(
                prediction.target, metric, smallest, self.options.c_tilde
            )
            return direction, prediction.sigma, accuracy
        direction, reached = system.checked(
            prediction.direction, prediction.target, AIM * size, FORCING * size
        )
        delta = 0.0 if self.linear.is_direct else max(FORCING, reached / size)
        return direction, prediction.sigma, Accuracy(delta, delta > FORCING, reached / size)

    def _fast_step(self, state: State) -> Move | None:
        point, scaling, current, note = state.point, _scaling(state), state.watch.current, ""
        direction, sigma, accuracy = self._direction(state, 0.0)
        far = np.flatnonzero(np.abs(direction.x) > LONGEST_MOVE * scaling.x)
        if (
            accuracy.reached > 1e-6
            and (np.abs(direction.x[far]) > LONGEST_MOVE * np.abs(point.x[far])).any()
        ):
            direction, sigma, accuracy = self._direction(state, 1e-2 * min(1.0, current))
            note = "proximal term against a nearly singular JH"
        self.linear.release()
        allowed = max(2 * current, 1.0 if state.watch.attempt == "convexify" else 0.0)
        lanes = self._lanes(point.form, state.watch.together)
        taken = take_step(
            point, direction, lanes, current, allowed, partial(merit, scaling=scaling)
        )
        if taken is None:
            return None
        reached, value, direction, length = taken
        moved = observed(replace(state, point=reached), value)
        return Move(moved, "predictor-corrector", direction, length, np.nan, sigma, accuracy, note)

    def _lanes(self, form: StandardForm, together: bool) -> Lanes:
        structure = None if together else self.linear.structure
        if self._known_lanes is None or self._known_lanes[:2] != (form, structure):
            # A working set falls into many small blocks, and those are what it is slow in.
            smallest = SMALLEST_LANE if form is self.form else 1
            self._known_lanes = form, structure, Lanes(form, structure, smallest)
        return self._known_lanes[2]

    def _safe_step(self, state: State) -> Move | None:
        scaling = _scaling(state)
        metric = Metric(state.point.form, scaling)
        move = potential_reduction_step(
            state,
            self._factored(state, metric),
            metric,
            sigma=self.options.sigma0,
            eta=self.options.eta,
            zeta=0.75 * metric.count(state.point.H) or 1.0,
            gamma=self.options.gamma,
            c_tilde=self.options.c_tilde if self.options.strict_forcing else 1e6,
        )
        return move and replace(move, state=observed(move.state, merit(move.state.point, scaling)))
