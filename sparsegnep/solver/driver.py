"""Solving the whole problem, with the search for a proof where it seems infeasible."""

from sparsegnep.certify.status import Status, Stop
from sparsegnep.certify.verdicts import refuse_empty_rows
from sparsegnep.solver.accelerated import AcceleratedRule
from sparsegnep.solver.feasibility import refuse_if_infeasible
from sparsegnep.solver.history import begin
from sparsegnep.solver.loop import Run
from sparsegnep.solver.paper import PaperRule
from sparsegnep.solver.result import Kind
from sparsegnep.solver.state import Move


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
    # Only with linear rows is the search sure to succeed, so otherwise it comes last.
    early = accelerated and task.problem.rows.linear
    try:
        for state in run.stalls(rule):
            if early and not state.watch.has_stalled:
                refuse_if_infeasible(task, state)
            del state
    except Stop as stop:
        if stop.status in (Status.STALLED, Status.DIVERGED) and not early:
            refuse_if_infeasible(task, run.state)
        raise
