"""The one loop of all three methods."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sparsegnep.newton.resources import OutOfTime
from sparsegnep.solver.history import Step, advance, begin, with_own_record
from sparsegnep.solver.narrowing import NarrowingRule
from sparsegnep.solver.paper import PaperRule
from sparsegnep.solver.recovery.feasibility import refuse_empty_rows
from sparsegnep.solver.report import report
from sparsegnep.solver.result import Result, Status, Stop
from sparsegnep.solver.rule import Rule, Task
from sparsegnep.solver.state import State


class Store(Protocol):
    """Somewhere to keep the state between runs."""

    def load(self, rule: Rule) -> State | None: ...

    def offer(self, state: State) -> None: ...


class Run:
    """Holds the last complete state, so that any interruption can still report it."""

    def __init__(
        self, task: Task, callback: Callable[[Step], Any] | None = None, store: Store | None = None
    ) -> None:
        self.task, self._callback, self._store = (
            replace(task, solve=solve_auxiliary),
            callback,
            store,
        )
        accelerated = task.settings.method == "accelerated"
        self.rule: Rule = NarrowingRule(self.task) if accelerated else PaperRule(self.task)
        self.state: State | None = None

    def _first_state(self) -> State:
        stored = self._store.load(self.rule) if self._store else None
        return stored or begin(self.rule.start(), self.rule)

    def iterate(self) -> None:
        """Algorithm 1. It ends by raising Stop."""
        rule, resources, limit = self.rule, self.task.resources, self.task.settings.max_iter
        with resources.phase("set-up"):  # (S.0)
            self.state = state = self._first_state()
            refuse_empty_rows(state.point)
        while True:
            if self._store:
                self._store.offer(state)
            with resources.phase("stopping test"):  # (S.1)
                converged = rule.has_converged(state)
            if len(state.history) > limit and not converged:
                raise Stop(Status.ITERATION_LIMIT, f"Not solved in {limit} iterations.")
            if not converged:
                resources.check_time()
            with resources.phase("steps"):  # (S.2), (S.3)
                move = rule.finish(state) if converged else rule.move(state)
                following = advance(state, move, rule)
            if self._callback and self._callback(Step(state, following, move)):
                raise Stop(Status.INTERRUPTED, "Stopped by the callback.")
            self.state = state = following  # (S.4)
            del move, following

    def outcome(self, interruptible: Callable[[], AbstractContextManager[None]]) -> Stop:
        """Iterate within `interruptible`, and say why that ended."""
        try:
            with (
                interruptible(),
                np.errstate(all="ignore"),
            ):  # trial points may overflow; the rules check
                self.iterate()
        except Stop as stop:
            return stop.with_traceback(None)
        except OutOfTime:
            return Stop(Status.TIME_LIMIT, "Stopped at the time limit.")
        except KeyboardInterrupt as interrupt:
            return Stop(Status.INTERRUPTED, f"Stopped by {str(interrupt) or 'Ctrl-C'}.")
        except MemoryError as error:
            return Stop(Status.OUT_OF_MEMORY, f"Out of memory: {error}.")
        raise AssertionError("the loop ends only by Stop")

    def result(self, stop: Stop) -> Result:
        """The Result for the last complete state."""
        with np.errstate(all="ignore"):
            state = self.state and self.rule.whole(self.state)
            history = state.history if state else ()
            if state and state is not self.state:
                history = with_own_record(state, self.rule)
            del self.rule  # frees the factors before z is assembled
            return report(self.task, state, history, stop)


def solve_auxiliary(task: Task) -> Result:
    """Solve a game on behalf of another; interruptions pass on to that one."""
    run = Run(task)
    try:
        with np.errstate(all="ignore"):
            run.iterate()
    except Stop as stop:
        return run.result(stop)
    raise AssertionError("the loop ends only by Stop")
