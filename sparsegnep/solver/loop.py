"""The one loop of all three methods."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegnep.certify.status import Status, Stop
from sparsegnep.solver.accelerated import AcceleratedRule
from sparsegnep.solver.history import Step, advance, begin
from sparsegnep.solver.rule import Rule, Task
from sparsegnep.solver.state import Move, State


class Run:
    """Holds the last complete state, so that any interruption can still report it.

    `callback` sees each step before it is taken, and `keep` each state that is reached. On ranks,
    all have a callback or none.
    """

    def __init__(
        self,
        task: Task,
        callback: Callable[[Step], Any] | None = None,
        keep: Callable[[State], None] | None = None,
    ) -> None:
        self.task, self._callback, self._keep = task, callback, keep
        self.last: State | None = None

    @property
    def state(self) -> State:
        """The last state of a run that has begun."""
        assert self.last is not None
        return self.last

    def reach(self, state: State) -> None:
        """Make a state the last one."""
        self.last = state
        if self._keep:
            self._keep(state)

    def require_budget(self) -> None:
        """Raise unless another iteration is allowed."""
        if len(self.state.history) > (limit := self.task.settings.max_iter):
            raise Stop(Status.ITERATION_LIMIT, f"Not solved in {limit} iterations.")
        self.task.resources.check_time()

    def take(self, move: Move, rule: Rule) -> None:
        """(S.4)."""
        self.go_to(advance(self.state, move, rule), move)

    def go_to(self, following: State, move: Move) -> None:
        """The same, where the following state has its record already."""
        across = self.task.problem.across
        if self._callback and across.anywhere(self._callback(Step(self.state, following, move))):
            raise Stop(Status.INTERRUPTED, "Stopped by the callback.")
        self.reach(following)

    def iterate(
        self, rule: Rule, is_done: Callable[[State], bool], opening: State | None = None
    ) -> bool:
        """Algorithm 1 until `is_done`; False if it stalls. It may first jump to an `opening`."""
        phase = self.task.resources.phase
        while True:
            with phase("stopping test"):  # (S.1)
                if opening is None and is_done(self.state):
                    return True
            self.require_budget()
            with phase("steps"):  # (S.2), (S.3)
                move, opening = rule.move(opening or self.state), None
                if move is None:
                    return False
                self.take(move, rule)
            del move

    def stalls(self, rule: Rule) -> Iterator[State]:
        """Iterate and recover until Stop is raised, showing each state that needs a recovery."""
        while True:
            if not (converged := self.iterate(rule, rule.has_converged)):
                yield self.state
            with self.task.resources.phase("steps"):
                self.take((rule.finish if converged else rule.recover)(self.state), rule)


def solve_auxiliary(task: Task, suffices: Callable[[State], bool] = lambda state: False) -> State:
    """Go to a KKT point, or as far as will do, on behalf of another problem.

    Interruptions pass on to that one.
    """
    task = replace(task, auxiliary=True)
    run, rule = Run(task), AcceleratedRule(task)
    with np.errstate(all="ignore"), suppress(Stop):
        run.reach(begin(rule.start(), rule))
        while not run.iterate(rule, lambda state: suffices(state) or rule.has_converged(state)):
            run.take(rule.recover(run.state), rule)
    return run.state
