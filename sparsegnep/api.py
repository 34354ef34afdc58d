"""`solve`: the loop, together with threads, signals and checkpoints."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.status import Status, Stop
from sparsegnep.flows.rounds import solve_in_rounds, widened
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import Game, as_game
from sparsegnep.kernels.workers import working
from sparsegnep.newton.backends.cholmod import cholmod_problem
from sparsegnep.newton.backends.threads import limited_threads
from sparsegnep.newton.resources import OutOfTime, Resources
from sparsegnep.problem.layout import packed_size, unpack
from sparsegnep.problem.problem import Iterate
from sparsegnep.runtime.checkpoint import Checkpoint
from sparsegnep.runtime.environment import default_threads
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.runtime.terminal import paced, say
from sparsegnep.solver.driver import solve_whole
from sparsegnep.solver.history import TABLE_HEADER, Step, table_row
from sparsegnep.solver.loop import Run
from sparsegnep.solver.options import Options, Settings
from sparsegnep.solver.report import report
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task

log = logging.getLogger("sparsegnep")


def solve(
    game: Any,
    x0: Any = None,
    *,
    method: str = "accelerated",
    linear_solver: str = "auto",
    tol: float = 1e-8,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callable[[Step], Any] | None = None,
    verbose: bool = False,
    weights: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    options: Options | None = None,
) -> Result:
    """Find an equilibrium of a Game or Model.

    `x0` is a vector, or an earlier Result for a warm start. `method` is "accelerated",
    "linear" or "superlinear"; `linear_solver` is "auto", "direct" or "krylov". `weights`
    are Rosen's, one per player. `callback(step)` runs before each move, and stops the solve
    by returning True. With `checkpoint`, the state is saved to that file and resumed from it.

    Bad input raises ValueError. Every numerical outcome is a `Result.status`.
    """
    options = Options() if options is None else options
    settings = Settings(
        method=method,
        linear_solver=linear_solver,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        options=options,
    )
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be callable, not {type(callback).__name__}")
    if options.backend == "cholmod" and cholmod_problem():
        raise ValueError(f"backend 'cholmod' cannot be used: {cholmod_problem()}")
    resources = Resources(options.threads or default_threads(), options.memory_limit, time_limit)

    def observe(step: Step) -> Any:
        if verbose or log.isEnabledFor(logging.DEBUG):
            show(table_row(step.iteration, step.record))
        return callback(step) if callback else None

    def show(line: str) -> None:
        log.debug(line)
        if verbose:
            say(line)

    if not isinstance(game, Game):
        with resources.phase("model set-up"):
            game = as_game(game, paced(show))
    compiled = CompiledGame(game, weights)
    task = Task(compiled.problem, settings, resources, *_starting_values(compiled, x0))
    show(TABLE_HEADER)
    with ExitStack() as stack:
        stack.enter_context(working(resources.threads, task.problem.n))
        # Our own threads do the work; only a large factorisation gets those of BLAS.
        stack.enter_context(limited_threads(1))
        signals = stack.enter_context(StopSignals(scheduler=checkpoint is not None))
        stack.enter_context(np.errstate(all="ignore"))  # trial points may overflow
        store = None if checkpoint is None else Checkpoint(checkpoint, compiled, task, signals)
        run = Run(task, observe, store.offer if store else None)
        stop = _outcome(run, store, signals)
        if store and run.last:
            store.save(run.last)
            stop.args = (f"{stop} {store.file.failure}".rstrip(),)
        result = report(compiled, task, run.last and widened(task, run.last), stop)
    if result.history:
        show(table_row(result.iterations, result.history[-1]))
    show(f"{result.status}: {result.message}")
    return result


def _outcome(run: Run, store: Checkpoint | None, signals: StopSignals) -> Stop:
    """Solve while signals may interrupt, and say why that ended."""
    try:
        with signals.armed():
            with run.task.resources.phase("set-up"):
                if store and (state := store.load()):
                    run.reach(state)
                    del state
            solve_whole(run, restart_note=solve_in_rounds(run))
    except Stop as stop:
        return stop.with_traceback(None)  # which frees the factors before z is assembled
    except OutOfTime:
        return Stop(Status.TIME_LIMIT, "Stopped at the time limit.")
    except KeyboardInterrupt as interrupt:
        return Stop(Status.INTERRUPTED, f"Stopped by {str(interrupt) or 'Ctrl-C'}.")
    except MemoryError as error:
        return Stop(Status.OUT_OF_MEMORY, f"Out of memory: {error}.")
    raise AssertionError("the loop ends only by Stop")


def _starting_values(game: CompiledGame, x0: Any) -> tuple[Vector | None, Iterate | None]:
    """A guess for x and, from an earlier result with the same constraints, its whole iterate."""
    if x0 is None:
        return game.start, None
    if not isinstance(x0, Result):
        return game.as_x(x0, "x0"), None
    if not x0.history:  # it was stopped before its first iterate
        return game.start, None
    guess, problem = game.as_x(x0.x, "x0.x"), game.problem
    return guess, unpack(problem, x0.z)[0] if len(x0.z) == packed_size(problem) else None
