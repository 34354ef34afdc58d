"""What one solve may use of the machine: threads, memory and time."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sparsegnep.kernels.memory import GIGABYTE, available_memory, require_addresses
from sparsegnep.linalg.memo import Memo

ENTRY_BYTES = 16  # of a library's sparse matrix or factor
BLAS_BYTES = 7e7  # of addresses for the buffers of OpenBLAS, which waits for them for ever
FASTEST = 5e-10  # seconds per unit of counted work
GRACE = 1.0  # seconds by which a call that cannot be stopped may pass the time limit
ALWAYS_FITS = 1e8  # bytes for which reading the kernel's files would cost more than the work


class OutOfTime(Exception):
    """The time limit has passed."""


class TooLarge(MemoryError):
    """A factorisation would not fit in memory."""


class Resources:
    """A number of threads, a memory limit, a deadline and a stopwatch."""

    def __init__(
        self, threads: int = 1, memory_limit: float | None = None, time_limit: float | None = None
    ) -> None:
        self.threads, self.memory_limit = threads, memory_limit
        self.started = time.perf_counter()
        self.deadline = self.started + (float("inf") if time_limit is None else time_limit)
        self.seconds: dict[str | None, float] = defaultdict(float)
        # Told the work of a factorisation in a library, which no signal can interrupt.
        self.before_library_call: Callable[[float], None] = lambda work: None
        self.show_progress: Callable[[str], None] = lambda stage: None
        self.memo: Memo | None = None
        self._phase: str | None = None
        self._since = self.started

    def time_left(self) -> float:
        """The seconds until the deadline: 0 after it, and infinite without one."""
        return max(self.deadline - time.perf_counter(), 0.0)

    def check_time(self) -> None:
        """Raise OutOfTime once the deadline has passed."""
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def require_time(self, work: float) -> None:
        """Raise OutOfTime if so much work, which cannot be stopped, would surely end too late."""
        if time.perf_counter() + max(FASTEST * work - GRACE, 0) > self.deadline:
            raise OutOfTime

    def require_memory(self, size: float, what: str) -> None:
        """Raise a MemoryError unless `size` bytes fit."""
        require_addresses(size + BLAS_BYTES, what)
        if self.memory_limit is None and size < ALWAYS_FITS:
            return
        limit = self.memory_limit or available_memory()
        if size > limit:
            needed, free = size / GIGABYTE, limit / GIGABYTE
            raise TooLarge(f"{what} needs about {needed:.3g} GB, but {free:.3g} GB is free")

    def require_entries(self, entries: float, what: str) -> None:
        """Raise TooLarge unless a sparse matrix of so many entries can be formed, and copied."""
        self.require_memory(2 * ENTRY_BYTES * entries, what)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Book the time spent inside, less that of nested phases, under `name`."""
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, name: str | None) -> str | None:
        now, previous = time.perf_counter(), self._phase
        self.seconds[previous] += now - self._since
        self._phase, self._since = name, now
        return previous
