"""The threads of one solve. Work is cut by size alone, so no result depends on their number."""

import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

COMPILED_FROM = 100_000  # variables and rows; a smaller game is solved before Numba has been loaded
CHUNK = 1 << 15  # entries: the least work that is worth handing to another thread
LEAST_SHARE = 4  # chunks of a loop, which take about as long as waking a thread

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class _Workers:
    threads: int = 1
    pool: ThreadPoolExecutor | None = None  # all but the calling thread
    large: bool = False


_WORKERS = ContextVar("workers", default=_Workers())  # noqa: B039 (it is frozen)


@contextmanager
def _provided(workers: _Workers) -> Iterator[None]:
    token = _WORKERS.set(workers)
    try:
        yield
    finally:
        _WORKERS.reset(token)


@contextmanager
def working(threads: int, unknowns: int) -> Iterator[None]:
    """Provide the code inside with threads, for a game of this size."""
    with (
        ThreadPoolExecutor(threads - 1) if threads > 1 else nullcontext() as pool,
        _provided(_Workers(threads, pool)),
        sized(unknowns),
    ):
        yield


def sized(unknowns: int) -> AbstractContextManager[None]:
    """Keep the threads, for a game of this size."""
    return _provided(replace(_WORKERS.get(), large=unknowns >= COMPILED_FROM))


def is_game_large() -> bool:
    """Whether the game being solved repays compiled loops."""
    return _WORKERS.get().large


def in_parallel(
    function: Callable[[Item], Value],
    items: Sequence[Item],
    on_failure: Callable[[], None] = lambda: None,
) -> list[Value]:
    """The function's value for each item. Items are begun in their order."""
    workers = _WORKERS.get()
    if workers.pool is None or len(items) < 2:
        return [function(item) for item in items]
    values: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))  # taking the next one is atomic

    def work() -> None:
        _WORKERS.set(replace(workers, threads=1, pool=None))
        try:
            for index in waiting:
                values[index] = function(items[index])
        except BaseException:
            list(waiting)  # after an error or a signal, nobody takes another
            on_failure()
            raise

    # The copied context also holds NumPy's treatment of floating-point errors.
    others = range(min(workers.threads, len(items)) - 1)
    helpers = [workers.pool.submit(copy_context().run, work) for _ in others]
    try:
        copy_context().run(work)
    finally:
        helpers = [helper for helper in helpers if not helper.cancel()]  # or it has not woken yet
        wait(helpers)
    for helper in helpers:
        helper.result()
    return values


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """The values of tasks that are independent, and ask no other rank. Each has one thread."""
    if not is_game_large():
        return [task() for task in tasks]
    return in_parallel(lambda task: task(), tasks)


class Pipeline:
    """Numbered tasks on threads, of which each may wait for earlier ones."""

    def __init__(self, count: int) -> None:
        self._is_done, self._has_failed = bytearray(count), False
        self._changed = threading.Condition()

    def done(self) -> bytes:
        """A mark for each task. All that the marked ones have written can be read."""
        with self._changed:
            return bytes(self._is_done)

    def wait_for(self, number: int) -> bool:
        """False if some task has failed, so that this one may never be done."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_done[number] or self._has_failed)
            return not self._has_failed

    def run(self, task: Callable[[int], None]) -> None:
        """Call the task with each number."""

        def finish(number: int) -> None:
            task(number)
            with self._changed:
                self._is_done[number] = True
                self._changed.notify_all()

        def fail() -> None:
            with self._changed:
                self._has_failed = True
                self._changed.notify_all()

        in_parallel(finish, range(len(self._is_done)), fail)


def chunk_count(size: int) -> int:
    """The number of chunks in so many entries."""
    return -(-size // CHUNK)


def thread_count() -> int:
    """How many threads the caller may use."""
    return _WORKERS.get().threads


def is_long(vector: Any) -> bool:
    """Whether this array is a vector that is worth cutting into chunks."""
    return bool(vector.size > LEAST_SHARE * CHUNK and vector.ndim == 1)


def _parts(entries: int) -> int:
    return max(min(thread_count(), entries // (LEAST_SHARE * CHUNK)), 1)


def over_ranges(function: Callable[[int, int], Value], size: int, passes: int = 1) -> list[Value]:
    """Call `function(start, stop)` on one range of whole chunks per thread.

    It is worth so many `passes` over its range.
    """
    chunks = chunk_count(size)
    if (parts := min(_parts(size * passes), chunks)) < 2:
        return [function(0, size)]
    cuts = [min(chunks * part // parts * CHUNK, size) for part in range(parts + 1)]
    return in_parallel(lambda ends: function(*ends), list(pairwise(cuts)))


def over_lines(function: Callable[[int, int], Value], starts: Any) -> list[Value]:
    """Like `over_ranges`, for the lines of a sparse array that begin at these entries."""
    lines = len(starts) - 1
    work = int(starts[-1]) + lines
    if (parts := _parts(work)) < 2:
        return [function(0, lines)]
    cuts = [
        bisect_left(range(lines), work * part // parts, key=lambda line: int(starts[line]) + line)
        for part in range(parts + 1)
    ]
    return in_parallel(lambda ends: function(*ends), list(pairwise(cuts)))


def over_chunks(function: Callable[[slice], Value], size: int, passes: int = 1) -> list[Value]:
    """The function's value on each chunk, for what would round otherwise on longer ranges."""

    def on_range(start: int, stop: int) -> list[Value]:
        return [function(slice(first, first + CHUNK)) for first in range(start, stop or 1, CHUNK)]

    return [value for values in over_ranges(on_range, size, passes) for value in values]


def on_each_thread(function: Callable[[int, int], Value]) -> list[Value]:
    """Call `function(part, parts)`. What it computes must not depend on the number of parts."""
    parts = thread_count()
    return in_parallel(lambda part: function(part, parts), range(parts))
