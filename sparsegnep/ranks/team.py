"""Sums over MPI ranks, in an order that no failure on one rank can leave hanging.

Each exchange begins with a *roll call*, whose length all ranks know beforehand. A rank that has
failed cannot know what the others will do next, but it can always answer that. The terms travel in
the roll call itself if they fit: it is as long as those that last followed the same few exchanges,
or else as the interface. All that has been posted since the last exchange goes in one message.
"""

import inspect
import os
import pickle
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.ranks.waiting import wait_for_all

Value = TypeVar("Value")
FAILED, IDLE, DONE = -1.0, -2.0, -3.0  # answers other than the place from which a rank calls
LINES = 10_000  # more than any file has
NUMBERS = 16  # of each rank, for which every roll call has room
LONGEST_CALL = 1 << 16  # entries; longer terms take far longer to send than a second message
MESSAGE = 1 << 22  # entries; MPI counts in 32 bits, and takes memory for a copy
RECALLED = 3  # exchanges, by which the next is foreseen
PATIENCE = 30.0  # seconds; ranks may take unequal times to build their games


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


def _add_up(comm: Any, terms: Vector) -> None:
    from mpi4py import MPI

    for start in range(0, len(terms), MESSAGE):
        comm.Allreduce(MPI.IN_PLACE, terms[start : start + MESSAGE])


@dataclass(eq=False)
class _Posted:
    terms: Vector
    is_exact: bool  # whether only one rank has a term in each entry, so that no order matters
    total: Vector | None = None


class Team:
    """The ranks of a communicator. Those without players are idle, and only answer roll calls."""

    def __init__(self, comm: Any, is_busy: bool) -> None:
        wait_for_all(comm, "solve or verify", PATIENCE)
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
        self._posted: list[_Posted] = []
        self._least_room = NUMBERS * self._all.size
        self.interface_length = 0  # to which shorter arrays are padded, so that one guess suits all
        self._recent: tuple[float, ...] = ()  # the places of the last exchanges
        self._room_after: dict[tuple[float, ...], int] = {}
        self._first_guess = self._least_room  # after exchanges that have not yet come in that order

    def free(self) -> None:
        """Give the communicators back, and forget the last exception with all that it holds."""
        self._shared = None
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

    def _room(self) -> int:
        return self._room_after.get(self._recent, self._first_guess)

    def _message(self, room: int, terms: Vector) -> Vector:
        """Each rank's place, length and signal come first."""
        message = np.zeros(3 * self._all.size + room)
        message[3 * self._all.size :][: len(terms)] = terms
        return message

    def _roll_call(
        self, place: float, message: Vector, length: int = 0, error: BaseException | None = None
    ) -> Vector:
        """Add up the message, and return the busy ranks' places, or raise what has stopped one."""
        answers = message[: 3 * self._all.size].reshape(-1, 3)
        answers[self.rank_among_all] = place, length, self.signal()
        _add_up(self._all, message)
        self._posted, busy = [], answers[answers[:, 0] != IDLE]
        if (busy[:, 0] == FAILED).any():
            errors = self._all.allgather(error and _portable(error))
            rank, first = next(item for item in enumerate(errors) if item[1] is not None)
            if rank != self.rank_among_all:
                first.add_note(f"This was raised on rank {rank}.")
            self._shared = error if rank == self.rank_among_all else first
        elif (busy[:, :2] != busy[:1, :2]).any():
            self._shared = RuntimeError(
                "the ranks have parted ways: all must make the same calls with the same settings"
            )
        elif self._is_armed and (received := int(answers[:, 2].max())):
            self._is_armed, name = False, signal.Signals(received).name
            self._shared = KeyboardInterrupt("Ctrl-C" if name == "SIGINT" else name)
        else:
            return busy[:, 0]
        assert self._shared is not None
        raise self._shared

    def _answer(self, place: float, error: BaseException | None = None) -> Vector:
        """A roll call without terms."""
        return self._roll_call(place, self._message(self._room(), np.empty(0)), 0, error)

    def post(self, terms: Vector, *, is_exact: bool = False) -> Callable[[], Vector]:
        """Send terms with the next exchange. Asking for their sum brings that about at once."""
        posted = _Posted(np.asarray(terms, dtype=float), is_exact)
        self._posted.append(posted)

        def total() -> Vector:
            if posted.total is None:
                if posted not in self._posted:  # an exception came between
                    self._posted.append(posted)
                self._exchange()
            assert posted.total is not None
            return posted.total

        return total

    def post_own(self, values: Vector | float) -> Callable[[], Vector]:
        """Like `post`, for the values of each busy rank, one below the other."""
        table = np.zeros((self.size, *np.shape(values)))
        table[self.rank] = values
        return self.post(table, is_exact=True)

    def _exchange(self) -> None:
        """MPI may order a sum by the message's length, so that never depends on earlier ones."""
        place, posted, room = _place(), self._posted, self._room()
        terms = np.concatenate([item.terms.ravel() for item in posted])
        usual = self._least_room, self._least_room + self.interface_length
        needed = min((size for size in usual if size >= len(terms)), default=len(terms))
        fits = needed == room or (needed < room and all(item.is_exact for item in posted))
        message = self._message(room if fits else needed, terms)  # no allocation may fail later
        first = message if fits else self._message(room, terms[:0])
        self._roll_call(place, first, len(terms))
        if not fits:
            _add_up(self._busy, message)
        if needed <= LONGEST_CALL and not self.has_idle_ranks:  # who would not know
            if not fits or self._recent not in self._room_after:
                self._room_after[self._recent] = needed
            if needed in usual:  # numbers fit the longer one too, since they are exact
                self._first_guess = max(self._first_guess, needed)
        self._recent = (*self._recent, place)[-RECALLED:]
        start = 3 * self._all.size
        for item in posted:
            item.total = message[start : (start := start + item.terms.size)]
            item.total = item.total.reshape(item.terms.shape)

    def gathered(self, item: Value) -> list[Value]:
        """The item of each busy rank."""
        packed = np.frombuffer(pickle.dumps(item), dtype=np.uint8)
        ends = self.post_own(len(packed))().cumsum().astype(int)
        joined = np.zeros(ends[-1], dtype=np.uint8)
        parts = np.split(joined, ends[:-1])
        parts[self.rank][:] = packed
        self._answer(_place())  # all have found the memory
        _add_up(self._busy, joined)
        return [pickle.loads(part.data) for part in parts]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If any rank raises an exception inside, all raise that of the lowest such rank."""
        try:
            yield
            self.post(np.empty(0), is_exact=True)()
        except BaseException as error:
            if error is self._shared:
                raise
            self._answer(FAILED, error)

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
                if (self._answer(answer) == DONE).all():
                    return
            except BaseException as error:
                if error is not self._shared:
                    raise


def as_communicator(comm: Any) -> Any:
    """None stands for a single rank."""
    if comm is not None and not all(hasattr(comm, name) for name in ("Dup", "Allreduce", "size")):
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
