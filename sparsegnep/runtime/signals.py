"""Turning signals into a clean stop. Light enough to import before NumPy."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

SHORTEST_ALARM, LONGEST_ALARM = 1e-3, 1e8  # seconds: 0 turns the timer off, and more overflow it


class StopSignals:
    """Catches Ctrl-C and, with `scheduler`, SIGTERM and SIGUSR1, and restores the handlers.

    A signal raises KeyboardInterrupt only where the code is `armed`; elsewhere it waits.
    Outside the main thread Python delivers no signals, and this does nothing.
    """

    def __init__(self, *, scheduler: bool) -> None:
        names = ["SIGINT", "SIGTERM", "SIGUSR1"] if scheduler else ["SIGINT"]
        self._signals = [getattr(signal, name) for name in names if hasattr(signal, name)]
        self._previous: dict[int, Any] = {}
        self._armed = False
        self.received, self.number, self.timed_out = "", 0, False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                # None is a handler that Python did not install and could not restore.
                if signal.getsignal(number) is not None:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore()

    def restore(self) -> None:
        """Give the signals back to their earlier handlers."""
        while self._previous:
            signal.signal(*self._previous.popitem())

    @contextmanager
    def deadline(self, seconds: float | None) -> Iterator[None]:
        """Interrupt the code inside after `seconds`; for work that never looks at a clock."""
        if seconds is None or not self._previous or not hasattr(signal, "setitimer"):
            yield
            return
        self._previous[signal.SIGALRM] = signal.signal(signal.SIGALRM, self._handle)
        signal.setitimer(signal.ITIMER_REAL, min(max(seconds, SHORTEST_ALARM), LONGEST_ALARM))
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _handle(self, number: int, frame: object) -> None:
        self.number, name = number, signal.Signals(number).name
        self.received = {"SIGINT": "Ctrl-C", "SIGALRM": "the time limit"}.get(name, name)
        self.timed_out = number == getattr(signal, "SIGALRM", None)
        self._raise_if_due()

    def _raise_if_due(self) -> None:
        if self._armed and self.received:
            self._armed = False  # a second signal must not break the saving that follows
            raise KeyboardInterrupt(self.received)

    @contextmanager
    def armed(self) -> Iterator[None]:
        """Let signals, earlier ones included, interrupt the code inside."""
        self._armed = True
        try:
            self._raise_if_due()
            yield
        except Exception:
            if not self.received or self._armed:
                raise
            # CasADi and import machinery wrap the KeyboardInterrupt in errors of their own.
            raise KeyboardInterrupt(self.received) from None
        finally:
            self._armed = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Make signals wait until the code inside is done."""
        was_armed, self._armed = self._armed, False
        try:
            yield
        finally:
            self._armed = was_armed
        self._raise_if_due()
