"""The default method: predictor-corrector steps under a watchdog."""

import os
P = lambda k, v: float(os.environ.get(k, v))
from dataclasses import replace

import numpy as np

from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.backends import Singular
from sparsegnep.newton.structure import Structure
from sparsegnep.solver.lanes import Lanes
from sparsegnep.solver.step_length import take_step
from sparsegnep.solver.armijo import potential_reduction_step
from sparsegnep.solver.curvature import convexifying_shift, verdict
from sparsegnep.solver.infeasibility import refuse_if_infeasible
from sparsegnep.solver.newton_system import Accuracy, NewtonSystem
from sparsegnep.solver.point import Point, evaluate, packed_size
from sparsegnep.solver.polish import polished
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.predictor_corrector import AIM, FORCING, predict
from sparsegnep.solver.result import Status, Stop
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start import centred_start, earlier_point, recentred
from sparsegnep.solver.state import Move, State, Watch
from sparsegnep.solver.stopping import has_diverged, relative_residuals

PROGRESS = 0.9  # the factor by which the best scaled residual must fall ...
PATIENCE = 8  # ... within this many steps
SAFE_PATIENCE = 12  # the same for Algorithm 1's steps

REMEDIES = {
    "cold": "a start without the earlier result",
    "separate": "separate multipliers for copies",
    "recentre": "a recentred, rescaled point",
    "proximal": "proximal steps",
    "convexify": "convexified steps from a perturbed point",
}


def _scaling(state: State) -> Scaling:
    assert state.scaling is not None
    return state.scaling


def _merit(point: Point, scaling: Scaling) -> float:
    """The root mean square of the scaled H."""
    return Metric(point.form, scaling).norm(point.H) / float(np.sqrt(point.form.n + point.form.m))


class AcceleratedRule(Rule):
    """Falls back on Algorithm 1 when progress stops, and then on restarts."""

    _known_lanes: tuple[StandardForm, Structure | None, Lanes] | None = None

    def start(self) -> State:
        form = self.open(merge=True)
        if self.task.earlier is None or len(self.task.earlier) != packed_size(form):
            return self._fresh(*centred_start(form, self.task.guess, self.linear), Watch())
        point, scaling = centred_start(form, None, self.linear)
        warm = earlier_point(form, self.task.earlier)
        if warm.is_finite and not relative_residuals(warm, scaling).within(self.task.settings.tol):
            warm = recentred(warm, scaling, float(np.clip(P("WARM",0.1) * _merit(warm, scaling), 1e-8, 1.0)))
        return self._fresh(warm if warm.is_finite else point, scaling, Watch())

    @staticmethod
    def _fresh(point: Point, scaling: Scaling, watch: Watch) -> State:
        merit = _merit(point, scaling)
        return State(point, scaling, point, replace(watch, current=merit, best=merit, mark=merit))

    def has_converged(self, state: State) -> bool:
        point, scaling, tol = state.point, _scaling(state), self.task.settings.tol
        # The full test costs as much as a solve, so a cheap one comes first.
        value = np.abs(point.gradient) @ np.abs(point.x) + scaling.gradient @ scaling.x
        if point.form.n > 1000 and np.median(point.H.pairs[::37]) * point.form.m > 100 * tol * value:
            return False
        return relative_residuals(point, scaling).within(tol) and not has_diverged(point, scaling)

    def finish(self, state: State) -> Move:
        if not state.watch.polished and self.linear.is_direct:
            move = polished(state, _scaling(state), self.linear, self.task.settings.tol)
            if move is not None:
                return move
        outcome = verdict(state.point, _scaling(state), self.task.resources)
        if outcome.status == Status.NOT_EQUILIBRIUM and "convexify" not in state.watch.tried:
            return self._restart(state, "convexify")
        raise outcome

    def move(self, state: State) -> Move:
        watch, scaling = state.watch, _scaling(state)
        diverged = watch.idle > 0 and has_diverged(state.point, scaling)
        # Leaving a saddle raises the residual, so that run gets time and no way back.
        patience = 4 * PATIENCE if watch.attempt == "convexify" else SAFE_PATIENCE if watch.safe else PATIENCE
        if watch.idle < patience and not diverged:
            try:
                move = self._safe_step(state) if watch.safe else self._fast_step(state)
            except Singular:
                move = None
            if move is not None:
                return replace(move, state=self._watched(move.state))
        assert state.best is not None
        if not watch.feasible:
            refuse_if_infeasible(self.task, state.best, scaling)
            state = replace(state, watch=replace(watch, feasible=True))
        if not (watch.safe or diverged or watch.attempt == "convexify"):
            return self._rewind(state)
        remedy = self._next_remedy(state)
        if remedy is not None:
            return self._restart(state, remedy)
        assert state.best is not None
        refuse_if_infeasible(self.task, state.best, scaling, accept_local=True)
        diverged = diverged or state.history[-1].largest > 1e8 * state.history[0].largest
        worst = max(vars(relative_residuals(state.point, scaling)).values())
        raise Stop(
            Status.DIVERGED if diverged else Status.STALLED,
            f"The iterates {'grow without bound' if diverged else 'make no progress'} "
            f"at a relative residual of {worst:.1e}, also after {len(watch.tried.split())} restarts.",
        )

    @staticmethod
    def _watched(state: State) -> State:
        watch, merit = state.watch, _merit(state.point, _scaling(state))
        watch = replace(watch, current=merit)
        if merit < watch.best:
            state, watch = replace(state, best=state.point), replace(watch, best=merit)
        if merit <= PROGRESS * watch.mark:
            return replace(state, watch=replace(watch, mark=merit, idle=0, safe=False))
        return replace(state, watch=replace(watch, idle=watch.idle + 1))

    def _factored(self, state: State, metric: Metric) -> NewtonSystem:
        point, scaling, merit = state.point, _scaling(state), state.watch.best
        system = NewtonSystem(point, self.linear)
        if state.watch.attempt == "proximal":
            system.matrix.barrier[:] += scaling.regularization(min(1.0, state.watch.current) ** 0.5)[0]
        elif state.watch.attempt == "convexify":
            system.matrix.barrier[:] += convexifying_shift(system.matrix, point.form, scaling, self.task.resources)
        primal, _ = scaling.regularization(float(np.clip(P("RM",1e-2) * merit, P("RLO",1e-12), P("RHI",1e-8))))
        dual = P("RD",1e-11) * scaling.row / scaling.multiplier
        dual[: point.form.n_inequalities] *= 1e-3
        system.factor(primal, dual, metric.weights())
        return system

    def _fast_step(self, state: State) -> Move | None:
        point, scaling, form = state.point, _scaling(state), state.point.form
        scaled, record = Metric(form, scaling), state.history[-1]
        strict = self.options.strict_forcing
        metric = Metric(form) if strict else scaled
        system, size = self._factored(state, metric), metric.norm(point.H)
        cautious = state.watch.attempt in ("proximal", "convexify")
        lanes = self._lanes(form, state.watch.together)
        prediction = predict(system, lanes, scaling.pair, size, 0.1 if cautious else 1e-6)
        if strict:
            direction, accuracy = system.solve_controlled(
                prediction.target, metric, record.smallest, self.options.c_tilde
            )
        else:
            direction, reached = system.checked(prediction.direction, prediction.target, AIM * size, FORCING * size)
            delta = 0.0 if self.linear.is_direct else max(FORCING, reached / size)
            accuracy = Accuracy(delta, delta > FORCING, reached / size)
        sigma, merit = prediction.sigma, state.watch.current
        del prediction, system
        allowed = max(2 * merit, 1.0 if state.watch.attempt == "convexify" else 0.0)
        taken = take_step(point, direction, lanes, merit, allowed, lambda trial: _merit(trial, scaling))
        if taken is None:
            return None
        return Move(replace(state, point=taken[0]), "predictor-corrector", *taken[1:], np.nan, sigma, accuracy)

    def _lanes(self, form: StandardForm, together: bool) -> Lanes:
        structure = None if together else self.linear.structure
        if self._known_lanes is None or self._known_lanes[:2] != (form, structure):
            self._known_lanes = form, structure, Lanes(form, structure)
        return self._known_lanes[2]

    def _safe_step(self, state: State) -> Move | None:
        metric = Metric(state.point.form, _scaling(state))
        return potential_reduction_step(
            state,
            self._factored(state, metric),
            metric,
            sigma=self.options.sigma0,
            eta=self.options.eta,
            zeta=0.75 * metric.count(state.point.H) or 1.0,
            gamma=self.options.gamma,
            c_tilde=self.options.c_tilde if self.options.strict_forcing else 1e6,
        )

    def _rewind(self, state: State) -> Move:
        """Go back to the best iterate, and raise w until that lies well inside Z_I."""
        best, scaling = state.best, _scaling(state)
        assert best is not None
        form, level = best.form, min(1.0, state.watch.best)
        point = recentred(best, scaling, 0.1 * level)
        point = point if point.is_finite else best
        g, slack = slice(form.n_inequalities), point.slack.copy()
        lift = np.maximum(0.1 * level, 1e-13) * scaling.row[g] - point.H.rows[g]
        slack[form.n_bounds :] += np.maximum(lift, 0)
        point = evaluate(form, point.x, point.dual, slack, True)
        moved = replace(state, point=point, watch=replace(state.watch, current=_merit(point, scaling), idle=0, safe=True, together=True))
        return Move(moved, "rewind", note="no progress; back to the best iterate and Algorithm 1")

    def _next_remedy(self, state: State) -> str | None:
        form = state.point.form
        applies = {
            "cold": self.task.earlier is not None,
            "separate": form.stored_as is not None,
            "convexify": not form.game._convex,
        }
        untried = (name for name in REMEDIES if name not in state.watch.tried)
        return next((name for name in untried if applies.get(name, True)), None)

    def _restart(self, state: State, remedy: str) -> Move:
        assert state.best is not None
        form, guess = state.point.form, self.task.guess if self.task.earlier is None else None
        if remedy == "separate":
            form = self.open(merge=False)
        elif remedy == "recentre":
            guess = state.best.x
        elif remedy == "convexify":
            guess = state.best.x + 0.1 * _scaling(state).x * np.random.default_rng(0).uniform(-1, 1, form.n)
        watch = Watch(remedy, f"{state.watch.tried} {remedy}", feasible=state.watch.feasible, together=True)
        fresh = self._fresh(*centred_start(form, guess, self.linear), watch)
        return Move(replace(fresh, history=state.history), "restart", note=REMEDIES[remedy])
