"""`solve`: the loop, together with threads, signals and checkpoints."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.game import Game, as_game
from sparsegnep.games.inputs import as_vector
from sparsegnep.newton.backends.cholmod import cholmod_problem
from sparsegnep.newton.backends.threads import limited_threads
from sparsegnep.newton.resources import Resources
from sparsegnep.runtime.checkpoint import Checkpoint
from sparsegnep.runtime.environment import default_threads
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.solver.history import TABLE_HEADER, Step, table_row
from sparsegnep.solver.loop import Run
from sparsegnep.solver.options import Options, Settings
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
    game = as_game(game)
    if weights is not None:
        weights = np.array(as_vector(weights, len(game.sizes), "weights"))
    task = Task(game, settings, resources, weights, *_starting_values(game, x0))

    def observe(step: Step) -> Any:
        if verbose or log.isEnabledFor(logging.DEBUG):
            show(table_row(step.iteration, step.record))
        return callback(step) if callback else None

    def show(line: str) -> None:
        log.debug(line)
        if verbose:
            print(line, flush=True)

    show(TABLE_HEADER)
    with ExitStack() as stack:
        stack.callback(resources.close)
        # Our own threads do the work; only a large factorisation gets those of BLAS.
        stack.enter_context(limited_threads(1))
        signals = stack.enter_context(StopSignals(scheduler=checkpoint is not None))
        store = None if checkpoint is None else Checkpoint(checkpoint, task, signals)
        run = Run(task, observe, store)
        stop = run.outcome(signals.armed)
        if store and run.state and (failure := store.save(run.state)):
            stop.args = (f"{stop} {failure}",)
        result = run.result(stop)
    if result.history:
        show(table_row(result.iterations, result.history[-1]))
    show(f"{result.status}: {result.message}")
    return result


def _starting_values(game: Game, x0: Any) -> tuple[Vector | None, Vector | None]:
    """A guess for x and, from an earlier result, its whole z."""
    if x0 is None:
        return None, None
    if not isinstance(x0, Result):
        return np.array(as_vector(x0, len(game.lb), "x0")), None
    if not x0.history:  # it was stopped before its first iterate
        return None, None
    return np.array(as_vector(x0.x, len(game.lb), "x0.x")), x0.z
