"""Keeping the solver's state in a file."""

import logging
import os
import threading
import time
from pathlib import Path

from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import Game, Steering, steered
from sparsegnep.runtime.checkpoint_parts import (
    INDEX,
    part_files,
    regrouped,
    remove_parts,
    write_parts,
)
from sparsegnep.runtime.fingerprint import fingerprint, same_game
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.runtime.stored_state import Arrays, Header, decoded, encoded, from_x_alone
from sparsegnep.solver.result import Record
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State
from sparsegnep.storage.archive import reading_archive, write_archive
from sparsegnep.storage.atomic import remove_leftovers, require_writable
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)

LONG_FACTORIZATION = 1e10  # work, or ten seconds; Slurm kills 30 s after its SIGTERM


class CheckpointFile(os.PathLike[str]):
    """A path that remembers why the last save to it failed, if it did."""

    def __init__(self, path: FilePath) -> None:
        self._path, self.failure = os.fspath(path), ""

    def __fspath__(self) -> str:
        return self._path

    __str__ = __fspath__


def as_stored(path: FilePath, game: Game, compiled: CompiledGame) -> CompiledGame:
    """For a game with states: the same with the parts that it had when the file was written."""
    if not Path(path).is_file():
        return compiled
    with reading_archive(path, "checkpoint", INDEX) as (_, _, arrays):
        if "x" not in arrays or len(arrays["x"]) == compiled.problem.n:
            return compiled
    return CompiledGame(steered(game, Steering.RELEASED), compiled.weights)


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
        self._across, self._share = task.problem.across, game.share()
        if not self._across.is_split:  # ranks save together, but each factors for itself
            task.resources.before_library_call = self._before_factorization

    def load(self) -> State | None:
        """The stored state, if there is a file. One that does not fit is refused, untouched."""
        self._fingerprint = fingerprint(self._game)
        state = None
        with self._across.together():
            if self._across.anywhere(Path(self.file).exists()):
                state = self._read()
        remove_leftovers(self.file)
        if state is None:
            return None
        self._saved_history = state.history
        log.info("resuming from %s at iteration %d", self.file, len(state.history) - 1)
        return state

    def _refusal(self, reason: str) -> FileError:
        advice = "name another file, or delete this one"
        return FileError(self.file, None, f"this checkpoint {reason}; {advice}")

    def _read(self) -> State:
        across, n, share = self._across, self._task.problem.n, self._share
        with reading_archive(self.file, "checkpoint", INDEX) as (kind, header, arrays):
            if kind != INDEX and not across.is_split:
                return self._decoded(header, arrays)
            files = part_files(self.file, header) if kind == INDEX else [Path(self.file)]
            variables = [*map(int, header["variables"])] if kind == INDEX else [len(arrays["x"])]
            self._require_method(header)
            if min(variables) < 1:
                raise ValueError("a rank has no variable")
            del arrays
        here = across.gathered(n)
        if variables == here:
            with reading_archive(files[across.rank], "checkpoint") as (_, header, arrays):
                return self._decoded(header, arrays)
        if share is None or not header.get("whole_game"):
            if len(variables) == len(here):
                raise self._refusal("belongs to another game, or to another split of its players")
            raise self._refusal(
                f"is of {len(variables)} rank(s) with players, not {len(here)}, and only a "
                "routing game can resume on another number"
            )
        if header["whole_game"] != share.digest:
            raise self._refusal("belongs to another game")
        wanted = slice(share.first, share.first + n)
        return from_x_alone(self._task, *regrouped(files, variables, wanted))

    def _require_method(self, header: Header) -> None:
        if (method := header["method"]) != self._task.settings.method:
            raise self._refusal(f"is of method {method!r}")

    def _decoded(self, header: Header, arrays: Arrays) -> State:
        if not same_game(header["game"], self._fingerprint, self._game.has_nested_aggregates):
            raise self._refusal("belongs to another game")
        self._require_method(header)
        return decoded(self._task, header, arrays)

    def offer(self, state: State) -> None:
        """Save if the interval has passed."""
        self._unsaved = state
        interval = self._task.settings.options.checkpoint_interval
        if self._across.anywhere(time.monotonic() - self._saved_at >= interval):
            self.save(state)

    def _before_factorization(self, work: float) -> None:
        if (
            self._unsaved
            and work > LONG_FACTORIZATION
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
            header["whole_game"] = self._share and self._share.digest
            try:
                if self._across.is_split:
                    write_parts(self.file, header, arrays, self._across)
                else:
                    write_archive(self.file, "checkpoint", header, arrays)
                    remove_parts(self.file)
            except OSError as error:
                self.file.failure = (
                    f"The checkpoint could not be saved to {self.file} ({error.strerror}); "
                    "any earlier one is intact."
                )
                log.warning(self.file.failure)
            else:
                self._saved_history, self.file.failure = state.history, ""
            self._saved_at = time.monotonic()
