"""Keeping the solver's state in a file."""

import logging
import os
import threading
import time
from pathlib import Path

from sparsegnep.games.compilation import CompiledGame
from sparsegnep.runtime.fingerprint import fingerprint, same_game
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.runtime.stored_state import decoded, encoded
from sparsegnep.solver.result import Record
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State
from sparsegnep.storage.archive import reading_archive, write_archive
from sparsegnep.storage.atomic import remove_leftovers, require_writable
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)

LONG_FACTORIZATION = 10.0  # predicted seconds; Slurm kills 30 s after its SIGTERM


class CheckpointFile(os.PathLike[str]):
    """A path that remembers why the last save to it failed, if it did."""

    def __init__(self, path: FilePath) -> None:
        self._path, self.failure = os.fspath(path), ""

    def __fspath__(self) -> str:
        return self._path

    __str__ = __fspath__


class Checkpoint:
    """Saves at intervals, before a long factorisation, and when told to."""

    def __init__(
        self, path: FilePath, game: CompiledGame, task: Task, signals: StopSignals
    ) -> None:
        require_writable(path)
        self.file = path if isinstance(path, CheckpointFile) else CheckpointFile(path)
        self._game, self._task, self._signals = game, task, signals
        self._unsaved: State | None = None
        self._saved_history: tuple[Record, ...] = ()
        self._saved_at = time.monotonic()
        task.resources.before_factorization = self._before_factorization

    def load(self) -> State | None:
        """The stored state, if there is a file. One that does not fit is refused, untouched."""
        self._fingerprint = fingerprint(self._game)
        if not Path(self.file).exists():
            remove_leftovers(self.file)
            return None
        advice = "name another file, or delete this one"
        with reading_archive(self.file, "checkpoint") as (_, header, arrays):
            if not same_game(header["game"], self._fingerprint, self._game.has_nested_aggregates):
                raise FileError(
                    self.file, None, f"this checkpoint belongs to another game; {advice}"
                )
            if (method := header["method"]) != self._task.settings.method:
                raise FileError(
                    self.file, None, f"this checkpoint is of method {method!r}; {advice}"
                )
            state = decoded(self._task, header, arrays)
        remove_leftovers(self.file)
        self._saved_history = state.history
        log.info("resuming from %s at iteration %d", self.file, len(state.history) - 1)
        return state

    def offer(self, state: State) -> None:
        """Save if the interval has passed."""
        self._unsaved = state
        if time.monotonic() - self._saved_at >= self._task.settings.options.checkpoint_interval:
            self.save(state)

    def _before_factorization(self, seconds: float) -> None:
        if (
            self._unsaved
            and seconds > LONG_FACTORIZATION
            and threading.current_thread() is threading.main_thread()
        ):
            self.save(self._unsaved)

    def save(self, state: State) -> None:
        """Write the state. A failure, such as a full disk, is logged and noted on the file."""
        if state.history is self._saved_history:
            return
        with self._signals.held(), self._task.resources.phase("checkpoints"):
            header, arrays = encoded(self._task, state)
            header |= {"game": self._fingerprint, "method": self._task.settings.method}
            try:
                write_archive(self.file, "checkpoint", header, arrays)
            except OSError as error:
                self.file.failure = (
                    f"The checkpoint could not be saved to {self.file} ({error.strerror}); "
                    "any earlier one is intact."
                )
                log.warning(self.file.failure)
            else:
                self._saved_history, self.file.failure = state.history, ""
            self._saved_at = time.monotonic()
