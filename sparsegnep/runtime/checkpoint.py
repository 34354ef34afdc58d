"""The solver's whole state in a file."""

import logging
import threading
import time
from dataclasses import asdict, fields
from pathlib import Path

from sparsegnep.annotations import Vector
from sparsegnep.flows.restriction import WorkingSet
from sparsegnep.newton.plans import Rung
from sparsegnep.runtime.fingerprint import fingerprint, same_game
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.solver.narrowing import NarrowingRule
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.result import Record
from sparsegnep.solver.rule import Rule, Task
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.state import Round, State, Watch
from sparsegnep.solver.widening import restriction_of
from sparsegnep.storage.archive import reading_archive, write_archive
from sparsegnep.storage.atomic import remove_leftovers, require_writable
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)

NOT_SAVED = "The checkpoint could not be saved"
LONG_FACTORIZATION = 10.0  # predicted seconds; Slurm kills 30 s after its SIGTERM
_POINT = ("x", "dual", "slack")


def _prefixed(record: Scaling | WorkingSet, prefix: str) -> dict[str, Vector]:
    return {f"{prefix}.{field.name}": getattr(record, field.name) for field in fields(record)}


def _named(
    kind: type[Scaling | WorkingSet], prefix: str, arrays: dict[str, Vector]
) -> dict[str, Vector]:
    return {field.name: arrays[f"{prefix}.{field.name}"] for field in fields(kind)}


class Checkpoint:
    """Saves at intervals, before a long factorisation, and when told to."""

    def __init__(self, path: FilePath, task: Task, signals: StopSignals) -> None:
        require_writable(path)
        self._path, self._task, self._signals = path, task, signals
        settings = task.settings
        self._linear_choice = f"{settings.linear_solver} {settings.options.elimination}"
        self._unsaved: State | None = None
        self._saved_history: tuple[Record, ...] = ()
        self._saved_at = time.monotonic()
        task.resources.before_factorization = self._before_factorization

    def load(self, rule: Rule) -> State | None:
        """The stored state, if there is a file. One that does not fit is refused, untouched."""
        self._fingerprint = fingerprint(self._task.game, self._task.weights)
        if not Path(self._path).exists():
            remove_leftovers(self._path)
            return None
        method, advice = self._task.settings.method, "name another file, or delete this one"
        with reading_archive(self._path, "checkpoint") as (_, header, arrays):
            if not same_game(header["game"], self._fingerprint):
                raise FileError(
                    self._path, None, f"this checkpoint belongs to another game; {advice}"
                )
            if header["method"] != method:
                raise FileError(
                    self._path, None, f"this checkpoint is of method {header['method']!r}; {advice}"
                )
            form = rule.open(merge=header["merged"])
            current_round = Round(**header["round"]) if header.get("round") else None
            if current_round and isinstance(rule, NarrowingRule):
                form = rule.open_working_set(WorkingSet(**_named(WorkingSet, "working", arrays)))

            def point(prefix: str) -> Point:
                x, dual, slack = (arrays[prefix + name] for name in _POINT)
                return evaluate(form, x, dual, slack, method == "accelerated")

            current, scaling = point(""), None
            if method == "accelerated":
                scaling = Scaling(**_named(Scaling, "scaling", arrays))
            if header["linear_choice"] == self._linear_choice:
                rule.linear.ladder, rule.linear.name = (
                    [*map(Rung, header["ladder"])],
                    header["linear_solver"],
                )
            state = State(
                point=current,
                scaling=scaling,
                best=point("best.") if "best.x" in arrays else current,
                watch=Watch(**header["watch"]),
                ladder=tuple(rule.linear.ladder),
                linear_solver=rule.linear.name,
                history=tuple(Record(**record) for record in header["history"]),
                round=current_round,
            )
        remove_leftovers(self._path)
        self._saved_history = state.history
        log.info("resuming from %s at iteration %d", self._path, len(state.history) - 1)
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

    def save(self, state: State) -> str:
        """Write the state. A failure, such as a full disk, is logged and returned as text."""
        if state.history is self._saved_history:
            return ""
        restriction = restriction_of(state.point)
        header = {
            "game": self._fingerprint,
            "method": self._task.settings.method,
            "merged": state.point.form.stored_as is not None,
            "linear_choice": self._linear_choice,
            "ladder": state.ladder,
            "linear_solver": state.linear_solver,
            "watch": asdict(state.watch),
            "round": state.round and asdict(state.round),
            "history": [asdict(record) for record in state.history],
        }
        arrays: dict[str, Vector] = {name: getattr(state.point, name) for name in _POINT}
        if state.best is not None and state.best is not state.point:
            arrays |= {f"best.{name}": getattr(state.best, name) for name in _POINT}
        if state.scaling is not None:
            arrays |= _prefixed(state.scaling, "scaling")
        if restriction is not None:
            arrays |= _prefixed(restriction.working_set, "working")
        with self._signals.held(), self._task.resources.phase("checkpoints"):
            try:
                write_archive(self._path, "checkpoint", header, arrays)
            except OSError as error:
                failure = (
                    f"{NOT_SAVED} to {self._path} ({error.strerror}); any earlier one is intact."
                )
                log.warning(failure)
                return failure
            finally:
                self._saved_at = time.monotonic()
            self._saved_history = state.history
        return ""
