"""mpi4py's collectives, in an order that no failure on one rank can leave hanging.

Each begins with a *roll call* of fixed size. A rank that has failed cannot know what the others
will do next, but it can always answer that. A number travels in the roll call itself.
"""

import inspect
import os
import pickle
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from sparsegnep.annotations import Vector

Value = TypeVar("Value")
FAILED, IDLE, DONE = -1.0, -2.0, -3.0  # answers other than the place from which a rank calls
LINES = 10_000  # more than any file has


def _place() -> float:
    """Where the solver called, so that ranks which have parted ways never mix their numbers."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return float(frame.f_code.co_firstlineno * LINES + frame.f_lineno) if frame else 0.0


def _portable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


class Team:
    """The ranks of a communicator. Those without players are idle, and only answer roll calls."""

    def __init__(self, comm: Any, is_busy: bool) -> None:
        self._all, self.is_busy = comm.Dup(), is_busy
        self._busy = self._all.Split(int(is_busy))
        self.rank, self.size, self.rank_among_all = self._busy.rank, self._busy.size, comm.rank
        if not self._all.allreduce(int(is_busy)):
            self.free()
            raise ValueError("no rank has a player")
        self.has_idle_ranks = self.size < comm.size
        self.neighbours = self._ranks_on_these_cores()
        self.signal: Callable[[], int] = lambda: 0  # the number of one that this rank has received
        self._is_armed = False
        self._shared: BaseException | None = None  # the last exception that all have raised

    def free(self) -> None:
        """Give the communicators back."""
        self._busy.Free()
        self._all.Free()

    def _ranks_on_these_cores(self) -> int:
        """The number of busy ranks that the launcher has left to share this one's cores."""
        from mpi4py import MPI

        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        node = self._busy.Split_type(MPI.COMM_TYPE_SHARED)
        count = sum(bool(cores & others) for others in node.allgather(cores))
        node.Free()
        return count

    def _roll_call(self, place: float, number: float, error: BaseException | None = None) -> Vector:
        """The busy ranks' places and numbers, unless one has failed or a signal has come."""
        answer, answers = np.array([place, number, self.signal()]), np.empty((self._all.size, 3))
        self._all.Allgather(answer, answers)
        busy = answers[answers[:, 0] != IDLE]
        if (busy[:, 0] == FAILED).any():
            errors = self._all.allgather(error and _portable(error))
            rank, first = next(item for item in enumerate(errors) if item[1] is not None)
            if rank != self.rank_among_all:
                first.add_note(f"This was raised on rank {rank}.")
            self._shared = error if rank == self.rank_among_all else first
        elif (busy[:, 0] != busy[:1, 0]).any():
            self._shared = RuntimeError(
                "the ranks have parted ways: all must make the same calls with the same settings"
            )
        elif self._is_armed and (received := int(answers[:, 2].max())):
            self._is_armed, name = False, signal.Signals(received).name
            self._shared = KeyboardInterrupt("Ctrl-C" if name == "SIGINT" else name)
        else:
            return busy
        assert self._shared is not None
        raise self._shared

    def numbers(self, number: float) -> Vector:
        """That of each busy rank."""
        return self._roll_call(_place(), number)[:, 1]

    def _announce(self, size: int) -> None:
        self._roll_call(_place() + 1 / (size + 2), 0.0)  # unequal sizes must not meet either

    def total(self, terms: Vector) -> Vector:
        """The sum of the busy ranks' arrays."""
        total = np.array(terms, dtype=float, order="C")
        if total.size:
            from mpi4py import MPI

            self._announce(total.size)
            self._busy.Allreduce(MPI.IN_PLACE, total)
        return total

    def total_matrix(self, terms: Any) -> Any:
        """The same for sparse arrays, whose patterns differ."""
        self._announce(0)
        return self._busy.allreduce(terms)

    def of_first(self, values: Vector) -> Vector:
        """The first busy rank's."""
        values = np.array(values, dtype=float)
        self._announce(values.size)
        self._busy.Bcast(values)
        return values

    def gathered(self, item: Value) -> list[Value]:
        """That of each busy rank."""
        packed = pickle.dumps(item)  # which may fail, and so comes before the roll call
        self._announce(0)
        return [pickle.loads(each) for each in self._busy.allgather(packed)]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If any rank raises an exception inside, all raise that of the lowest such rank."""
        try:
            yield
            self._roll_call(0.0, 0.0)
        except BaseException as error:
            if error is self._shared:
                raise
            self._roll_call(FAILED, 0.0, error)

    @contextmanager
    def armed(self) -> Iterator[None]:
        """Let a signal on any rank interrupt all, at the same roll call."""
        self._is_armed = True
        try:
            yield
        finally:
            self._is_armed = False

    def outcome(self, work: Callable[[], Value], told: Callable[[Value], Value]) -> Value:
        """What the work returns on a busy rank. An idle one is `told` of that of the first."""
        failure: BaseException | None = None
        value = report = None
        if self.is_busy:
            try:
                with self.together():
                    value = work()
                    report = told(value) if self.has_idle_ranks and not self.rank else None
            except BaseException as error:
                failure = error
        self._wait(DONE if self.is_busy else IDLE)
        if self.has_idle_ranks:
            mine = (report, failure and _portable(failure)) if self.is_busy else None
            first = next(filter(None, self._all.allgather(None if self.rank else mine)))
            value, failure = (value, failure) if self.is_busy else first
        if failure:
            raise failure
        return value  # type: ignore[return-value]

    def _wait(self, answer: float) -> None:
        """Until all busy ranks are done. They may yet recover from what is raised meanwhile."""
        while True:
            try:
                if (self._roll_call(answer, 0.0)[:, 0] == DONE).all():
                    return
            except BaseException as error:
                if error is not self._shared:
                    raise


def as_communicator(comm: Any) -> Any:
    """None stands for a single rank."""
    if comm is not None and not all(hasattr(comm, name) for name in ("Dup", "Allgather", "size")):
        raise ValueError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    return comm if comm is not None and comm.size > 1 else None


@contextmanager
def team_of(comm: Any, is_busy: bool = True) -> Iterator[Team]:
    """A Team with communicators of its own, so that it never meets the user's messages."""
    team = Team(comm, is_busy)
    try:
        yield team
    finally:
        team.free()
