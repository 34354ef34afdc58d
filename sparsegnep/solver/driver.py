"""Solving the whole problem, with the search for a proof where it seems infeasible."""

from dataclasses import replace

from sparsegnep.certify.status import Status, Stop
from sparsegnep.certify.verdicts import refuse_empty_rows
from sparsegnep.solver.accelerated import AcceleratedRule
from sparsegnep.solver.feasibility import restored
from sparsegnep.solver.history import begin
from sparsegnep.solver.loop import Run
from sparsegnep.solver.paper import PaperRule
from sparsegnep.solver.point import functions_at
from sparsegnep.solver.result import Kind
from sparsegnep.solver.start.points import earlier_point, recentred
from sparsegnep.solver.state import Move, State

RESTORED_CENTRE = 1e-2  # μ at a feasible point, small enough to leave it feasible


def solve_whole(run: Run, restart_note: str = "") -> None:
    """Begin, or go on from the run's state, or with a note restart. It ends by raising Stop."""
    task = run.task
    accelerated = task.settings.method == "accelerated"
    rule = AcceleratedRule(task) if accelerated else PaperRule(task)
    with task.resources.phase("set-up"):  # (S.0)
        if run.last is None:
            run.reach(begin(rule.start(), rule))
        elif restart_note:
            run.take(Move(rule.start(), Kind.RESTART, note=restart_note), rule)
        else:
            rule.renew_linear_solver(run.state.point.problem, run.state)
        refuse_empty_rows(task.problem)
    try:
        for state in run.stalls(rule):
            if accelerated and not state.watch.recoveries:
                _restore(run, state)
            del state
    except Stop as stop:
        if stop.status in (Status.STALLED, Status.DIVERGED):
            restored(task, run.state)
        raise


def _restore(run: Run, state: State) -> None:
    """Curved rows can trap a run, so its recovery begins where they hold."""
    x = restored(run.task, state)
    if x is not None and state.scaling and not run.task.problem.rows.linear:
        problem = state.point.problem
        point = earlier_point(problem, state.original._replace(x=x))
        point = functions_at(problem, point.x)  # the stalled run's multipliers only mislead
        point = recentred(point, state.scaling, RESTORED_CENTRE)
        run.reach(replace(state, best=point) if point.is_finite else state)
