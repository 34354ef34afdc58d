"""A bounded quasi-Newton search in which each evaluation is an equilibrium."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from sparsegnep.annotations import TINY, Vector
from sparsegnep.api import solve
from sparsegnep.certify.status import Status
from sparsegnep.games.inputs import as_count, as_number
from sparsegnep.linalg.resources import Resources
from sparsegnep.runtime.terminal import say
from sparsegnep.solver.result import Result

log = logging.getLogger("sparsegnep")
FIRST_STEP = 0.1  # of its scale: the most that the first trial moves an entry
MEMORY = 30  # pairs of L-BFGS-B; they cost nothing beside a solve
SETBACKS = 8  # runs that may end against failed solves, each with steps a quarter as long
TRIALS = 12  # per line search; at a kink more only close in on it
GAIN = 1e-9  # of the objective: a step that gains less may be the solves' own error
PROBE, GROWTH = 1e-4, 4  # of its scale: the first step along a kink, and each next one's factor
CANCELLED = 1e-4  # of a gradient: a shorter mixture with its neighbours' is no direction


@dataclass(frozen=True, eq=False)
class Design:
    """The best parameter that a local search found.

    Attributes:
        parameter: Its values, as a float or an array.
        value: The objective there.
        result: The equilibrium there.
        converged: Whether the search ended since it found no further descent.
        message: How it ended.
        history: The objective at each solve; NaN where one failed.
    """

    parameter: Any
    value: float
    result: Result = field(repr=False)
    converged: bool
    message: str
    history: Vector = field(repr=False)


class Trial(NamedTuple):
    """An equilibrium and, if it is solved, the objective and its gradient."""

    result: Result
    value: float
    gradient: Vector


Evaluate = Callable[[Vector, Callable[[Any], Result]], Trial]  # from a parameter, and `solve`


class _Ended(Exception):
    """The search cannot go on; the argument says why."""


class Search:
    """It keeps the best solved trial, whatever SciPy makes of the others."""

    def __init__(
        self,
        evaluate: Evaluate,
        bounds: tuple[Vector, Vector],
        max_solves: int,
        verbose: bool,
        arguments: dict[str, Any],
    ) -> None:
        self._evaluate, self._verbose = evaluate, verbose
        self._lb, self._ub = bounds
        self._budget, self._history = as_count(max_solves, "max_solves"), list[float]()
        for name in ("checkpoint", "comm"):
            if arguments.get(name) is not None:
                raise ValueError(f"a search solves many games in one process, and takes no {name}")
        self._arguments, limit = arguments, arguments.get("time_limit")
        limit = None if limit is None else as_number(limit, "time_limit", closed=True)
        self._resources = Resources(time_limit=limit)

    def solve(self, game: Any, **changes: Any) -> Result:
        """With the user's arguments, of which the time limit is for the whole search."""
        changes["time_limit"] = self._resources.time_left()
        return solve(game, **self._arguments | changes)

    def run(
        self, start: Vector, scale: Vector, other_start: Callable[[], Vector] | None = None
    ) -> Design:
        """`scale` is a sensible change of each entry. The game at `start` must be solved."""
        start = np.clip(start, self._lb, self._ub)
        first = self._evaluate(start, self.solve)
        if not _is_usable(first):
            why = "the objective or its slope is NaN or inf"
            why = why if first.result.success else first.result.message
            raise ValueError(f"the search cannot begin at the present values: {why}")
        # Those of the descent under way, and of all
        self._at, self._best = self._found = start, first
        self._record(first)
        try:
            starts = [(start, first)]
            if other_start is not None:
                other = np.clip(other_start(), self._lb, self._ub)
                starts += [] if np.array_equal(other, start) else [(other, self._tried(other))]
            usable = (pair for pair in starts if _is_usable(pair[1]))
            for pair in sorted(usable, key=lambda pair: pair[1].value):
                self._at, self._best = pair
                self._descend_while_it_gains(scale)
            converged, message = True, "No further descent was found"
        except _Ended as ended:
            converged, message = False, str(ended)
        except KeyboardInterrupt:
            converged, message = False, "Stopped by Ctrl-C"
        misses = int(np.isnan(self._history).sum())
        message += f", after {len(self._history)} solves"
        message += f", of which {misses} failed" if misses else ""
        message += ". The answer is local: another start may find a better one."
        self._show(message)
        (at, best), history = self._found, np.array(self._history)
        return Design(at, best.value, best.result, converged, message, history)

    def _descend_while_it_gains(self, scale: Vector) -> None:
        """Kinks and failed solves end a run of L-BFGS-B early, so it begins again."""
        step, setbacks = FIRST_STEP, 0
        while True:
            before, solves = self._best.value, len(self._history)
            self._descend(step * scale)
            if np.isnan(self._history[solves:]).any():
                step, setbacks = step / 4, setbacks + 1
                if setbacks == SETBACKS:
                    raise _Ended("The objective falls towards games that could not be solved")
            elif not self._has_gained(before) and not self._follows_kink(scale):
                return

    def _has_gained(self, before: float) -> bool:
        return bool(before - self._best.value > np.sqrt(GAIN) * self._stake())

    def _free_slope(self, trial: Trial, unit: Vector) -> Vector:
        """Without the entries that a bound stops."""
        is_free = np.where(trial.gradient > 0, self._at > self._lb, self._at < self._ub)
        return np.asarray(trial.gradient * unit * is_free)

    def _follows_kink(self, scale: Vector) -> bool:
        """Along a crease neither side's gradient descends, but their shortest mixture does."""
        before, length = self._best.value, PROBE
        slopes = [self._free_slope(self._best, scale)]
        if not np.abs(slopes[0]).max() * FIRST_STEP > np.sqrt(GAIN) * self._stake():
            return False
        for _ in range(TRIALS):
            way = _shortest_mixture(np.array(slopes))
            if not (size := np.abs(way).max()) > CANCELLED * np.abs(slopes[0]).max():
                break
            at = np.clip(self._at - length * scale * way / size, self._lb, self._ub)
            if not _is_usable(trial := self._tried(at)):
                break
            if trial is self._best:
                length *= GROWTH
            else:
                slopes.append(self._free_slope(trial, scale))
        return self._has_gained(before)

    def _stake(self) -> float:
        """What the search has gained, since the objective's own level may be arbitrary."""
        return self._history[0] - self._found[1].value

    def _descend(self, unit: Vector) -> None:
        """In units in which the first trial, a plain gradient step, moves by at most 1."""
        origin, first = self._at, self._best
        money = np.abs(self._free_slope(first, unit)).max()
        if not money > TINY:
            return
        values = [first.value]

        def objective(steps: Vector) -> tuple[float, Vector]:
            at = np.clip(origin + unit * steps, self._lb, self._ub)
            trial = self._best if np.array_equal(at, self._at) else self._tried(at)
            if _is_usable(trial):
                return (trial.value - first.value) / money, trial.gradient * unit / money
            # A wall that sends the line search back by about half
            way = (at - self._at) / unit
            fall = abs(self._best.gradient * unit @ way) / money
            return (self._best.value - first.value) / money + 0.1 * fall, way * fall / (way @ way)

        def stop_if_settled(steps: Vector) -> None:
            values.append(self._best.value)
            if values[-2] - values[-1] <= GAIN * self._stake():
                raise StopIteration

        optimize.minimize(
            objective,
            np.zeros(len(origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds((self._lb - origin) / unit, (self._ub - origin) / unit),
            callback=stop_if_settled,
            options={"maxcor": MEMORY, "maxls": TRIALS, "ftol": 0.0, "gtol": 10 * GAIN},
        )

    def _tried(self, at: Vector) -> Trial:
        if len(self._history) == self._budget:
            raise _Ended("Stopped at max_solves")
        trial = self._best._replace(value=np.nan)
        with suppress(ValueError):  # such as bounds that cross at this parameter
            trial = self._evaluate(at, partial(self.solve, x0=self._best.result))
        if trial.result.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            raise _Ended(trial.result.message.partition(".")[0])
        if _is_usable(trial) and trial.value < self._best.value:
            self._at, self._best = at, trial
            self._found = min(self._found, (at, trial), key=lambda pair: pair[1].value)
        self._record(trial)
        return trial

    def _record(self, trial: Trial) -> None:
        self._history.append(trial.value if _is_usable(trial) else np.nan)
        outcome = f"{trial.value:.10g}" if _is_usable(trial) else "failed"
        best = self._found[1].value
        self._show(f"solve {len(self._history):3d}  objective {outcome:>17}  best {best:.10g}")

    def _show(self, line: str) -> None:
        log.info(line)
        if self._verbose:
            say(line)


def _shortest_mixture(vectors: Vector) -> Vector:
    """The point of the rows' convex hull that is nearest to 0 (Wolfe's form of the problem)."""
    columns = np.vstack([vectors.T / np.abs(vectors).max(), np.ones(len(vectors))])
    weights = optimize.nnls(columns, np.append(np.zeros(vectors.shape[1]), 1.0))[0]
    return np.asarray(weights @ vectors / weights.sum())


def _is_usable(trial: Trial) -> bool:
    return bool(np.isfinite(trial.value) and np.isfinite(trial.gradient).all())


def failed(result: Result) -> Trial:
    """The trial of an unsolved game."""
    return Trial(result, np.nan, np.empty(0))
