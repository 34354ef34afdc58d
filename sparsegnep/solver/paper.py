"""Algorithm 1 as in the paper: the methods "linear" and "superlinear"."""

from dataclasses import replace

import numpy as np

from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.backends.libraries import Singular
from sparsegnep.newton.refinement import Regularization
from sparsegnep.solver.curvature import verdict
from sparsegnep.solver.options import choose_delta, choose_zeta
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.recovery.feasibility import refuse_if_infeasible
from sparsegnep.solver.result import Record, Status, Stop
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.scaling import local_scaling
from sparsegnep.solver.start.points import paper_start
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.steps.armijo import potential_reduction_step
from sparsegnep.solver.steps.newton_system import NewtonSystem

REGULARIZATION = 1e-11
PATIENCE = 50  # steps in which ‖H‖ must fall by a thousandth


class PaperRule(Rule):
    """No scaling, bounds as rows of g, and an absolute tolerance on ‖H‖."""

    def start(self) -> State:
        form = self.open(merge=True)
        if self.task.settings.method == "superlinear":
            choose_delta(self.options, form.counted_inequalities)  # refuse a bad δ at once
        return State(paper_start(form, self.task.guess))

    def has_converged(self, state: State) -> bool:
        return state.history[-1].residual <= self.task.settings.tol

    def annotate(self, record: Record, previous: Record | None, form: StandardForm) -> Record:
        if previous is None or record.kind == "restart":
            return replace(record, sigma=self.options.sigma0, eta=self.options.eta)
        # Section 7, taken at the current iterate: only that reproduces Table 7.1.
        m = form.counted_inequalities
        return replace(record, sigma=min(previous.sigma, m * record.smallest) if m else 0.0)

    def move(self, state: State) -> Move:
        recent = state.history[-PATIENCE:]
        stuck = len(recent) == PATIENCE and recent[-1].residual > 0.999 * recent[0].residual
        stuck = stuck and all(record.kind != "restart" for record in recent)
        diverged = recent[-1].largest > 1e15 * state.history[0].largest
        try:
            move = None if stuck or diverged else self._step(state)
        except Singular:
            move = None
        if move is not None:
            return move
        if state.point.form.stored_as is not None:
            restarted = replace(state, point=paper_start(self.open(merge=False), self.task.guess))
            return Move(restarted, "restart", note="separate multipliers for copies")
        refuse_if_infeasible(self.task, state.point, local_scaling(state.point))
        raise Stop(
            Status.DIVERGED if diverged else Status.STALLED,
            f"Algorithm 1 makes no progress at ‖H‖ = {recent[-1].residual:.2e}; "
            "method='accelerated' has more safeguards.",
        )

    def _step(self, state: State) -> Move | None:
        options, form, record = self.options, state.point.form, state.history[-1]
        metric, eta = Metric(form), options.eta
        if self.task.settings.method == "superlinear":  # (18)
            eta = max(eta, 1 - options.c_hat * record.residual ** choose_delta(options, metric.m))
        system = NewtonSystem(state.point, self.linear)
        equalities = (np.arange(form.n_rows) >= form.n_inequalities).astype(float)
        system.factor(
            Regularization(np.ones(form.n), 1.0, equalities, REGULARIZATION, REGULARIZATION),
            metric.weights(),
        )
        return potential_reduction_step(
            state,
            system,
            metric,
            sigma=record.sigma,
            eta=eta,
            zeta=choose_zeta(options, metric.m),
            gamma=options.gamma,
            c_tilde=options.c_tilde,
        )

    def finish(self, state: State) -> Move:
        raise verdict(state.point, local_scaling(state.point), self.task.resources)
