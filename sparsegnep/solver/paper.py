"""Algorithm 1 as in the paper: the methods "linear" and "superlinear"."""

from dataclasses import replace

import numpy as np

from sparsegnep.certify.status import Status, Stop
from sparsegnep.certify.verdicts import verdict
from sparsegnep.kkt.refinement import Regularization
from sparsegnep.linalg.libraries import Singular
from sparsegnep.problem.problem import Problem
from sparsegnep.problem.transforms.merging import Merging
from sparsegnep.solver.options import choose_delta, choose_zeta
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Kind, Record
from sparsegnep.solver.rule import EXACT, LOOK_ALIKES, SEPARATE, Rule, true_copies
from sparsegnep.solver.start.points import paper_start
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.armijo import potential_reduction_step
from sparsegnep.solver.steps.newton_system import NewtonSystem
from sparsegnep.solver.steps.rounding import roundings

REGULARIZATION = 1e-11  # for a singular JH; refinement removes its effect
PATIENCE, PROGRESS = 50, 0.999  # within so many steps ‖H‖ must fall so far
DIVERGED = 1e15  # times the start's largest entry, which is then lost in rounding
# `tol` is on ‖H‖ in the user's units, so the judge only has to rule out that those deceive.
LENIENCY, STRICTEST = 100, 1e-6


class PaperRule(Rule):
    """No scaling, bounds as rows of g, and an absolute tolerance on ‖H‖."""

    def start(self) -> State:
        problem = self.open()
        if self.task.settings.method == "superlinear":
            choose_delta(self.options, problem.counted_inequalities)  # refuse a bad δ at once
        return State(paper_start(problem, self.task.guess))

    def has_converged(self, state: State) -> bool:
        small = state.history[-1].residual <= self.task.settings.tol
        return small and state.assessment.residuals.within(self._relative_tol)

    @property
    def _relative_tol(self) -> float:
        return max(LENIENCY * self.task.settings.tol, STRICTEST)

    def annotate(self, record: Record, previous: Record | None, problem: Problem) -> Record:
        if previous is None or record.kind == Kind.RESTART:
            return replace(record, sigma=self.options.sigma0, eta=self.options.eta)
        # Section 7, taken at the current iterate: only that reproduces Table 7.1.
        m = problem.counted_inequalities
        return replace(record, sigma=min(previous.sigma, m * record.smallest) if m else 0.0)

    def move(self, state: State) -> Move | None:
        if (copies := true_copies(state.point)) is not None:
            return self._restart(self.open(copies), LOOK_ALIKES)
        if state.is_judged:  # and refused, though ‖H‖ is small
            for move in roundings(state):
                is_small = (
                    Metric(state.point.problem).norm(move.state.point.H) <= self.task.settings.tol
                )
                if is_small and move.state.assessment.residuals.within(self._relative_tol):
                    return move
        recent = state.history[-PATIENCE:]
        stuck = len(recent) == PATIENCE and recent[-1].residual > PROGRESS * recent[0].residual
        stuck = stuck and all(record.kind != Kind.RESTART for record in recent)
        try:
            return None if stuck or _has_diverged(state) else self._step(state)
        except Singular:
            return None

    def _restart(self, problem: Problem, note: str) -> Move:
        return Move(State(paper_start(problem, self.task.guess)), Kind.RESTART, note=note)

    def recover(self, state: State) -> Move:
        if state.point.problem.find(Merging):
            return self._restart(self.open_apart(), SEPARATE)
        if self.turn_to_factors(state, at_any_cost=True):
            return self._restart(state.point.problem, EXACT)
        raise Stop(
            Status.DIVERGED if _has_diverged(state) else Status.STALLED,
            f"Algorithm 1 makes no progress at ‖H‖ = {state.history[-1].residual:.2e}; "
            "method='accelerated' has more safeguards.",
        )

    def _step(self, state: State) -> Move | None:
        options, problem, record = self.options, state.point.problem, state.history[-1]
        metric, eta = Metric(problem), options.eta
        if self.task.settings.method == "superlinear":  # (18)
            eta = max(eta, 1 - options.c_hat * record.residual ** choose_delta(options, metric.m))
        system = NewtonSystem(state.point, self.linear)
        equalities = (np.arange(problem.n_rows) >= problem.rows.n_inequalities).astype(float)
        system.factor(
            Regularization(np.ones(problem.n), equalities, REGULARIZATION, REGULARIZATION),
            metric.weights(),
        )
        zeta = choose_zeta(options, metric.m)
        return potential_reduction_step(state, system, metric, options, record.sigma, eta, zeta)

    def finish(self, state: State) -> Move:
        raise verdict(state.assessment, self._relative_tol, self.task.resources)[0]


def _has_diverged(state: State) -> bool:
    return state.history[-1].largest > DIVERGED * state.history[0].largest
