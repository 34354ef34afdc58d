"""`solve`: the loop, together with threads, signals and checkpoints."""

import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.heartbeat import listening
from sparsegnep.certify.status import Status, Stop
from sparsegnep.flows.recognition import find_flows
from sparsegnep.flows.rounds import solve_in_rounds, widened
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import (
    Game,
    as_game,
    communicator,
    declared_size,
    has_players,
    parameter_values,
)
from sparsegnep.kernels.memory import failed_allocations
from sparsegnep.kernels.workers import sized, working
from sparsegnep.linalg.cholmod import cholmod_problem
from sparsegnep.linalg.resources import OutOfTime, Resources
from sparsegnep.linalg.threads import limited_threads
from sparsegnep.problem.problem import Iterate
from sparsegnep.ranks.across import ALONE, Across
from sparsegnep.ranks.across_ranks import AcrossRanks
from sparsegnep.ranks.team import team_of
from sparsegnep.runtime.checkpoint import Checkpoint, as_stored
from sparsegnep.runtime.environment import default_threads
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.runtime.terminal import paced, say
from sparsegnep.solver.driver import solve_whole
from sparsegnep.solver.history import TABLE_HEADER, Step, table_row
from sparsegnep.solver.loop import Run
from sparsegnep.solver.options import Options, Settings
from sparsegnep.solver.report import report, report_without_set_up
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task

log = logging.getLogger("sparsegnep")
_EACH_RANKS_OWN = ("options", "time_limit", "threads", "memory_limit", "checkpoint_interval")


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
    comm: Any = None,
) -> Result:
    """Find an equilibrium.

    Args:
        game: A Model, or a Game such as a QuadraticGame or a RoutingGame.
        x0: A vector to begin from, or an earlier Result for a warm start.
        method: "accelerated", or the paper's "linear" or "superlinear".
        linear_solver: "auto", "direct" or "krylov".
        tol: The relative error that is allowed. For the paper's methods, the largest ‖H‖.
        max_iter: The most iterations.
        time_limit: In seconds.
        callback: Called with each step before it is taken. It stops the solve by returning True.
        verbose: Whether to print a line per iteration.
        weights: Rosen's, one per player. Each pays the shared multipliers divided by its weight.
            A dict gives them by the names of players or families, and 1 to the others.
        checkpoint: A file to save the state to, and to resume from.
        options: Finer settings, as `Options`.
        comm: An mpi4py communicator. Each rank then passes a game of its own players.

    Returns:
        A Result, whose `status` tells every numerical outcome. Only bad input raises ValueError.
    """
    options = Options() if options is None else options
    settings = partial(
        Settings,
        method=method,
        linear_solver=linear_solver,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        options=options,
    )
    request = _Request(game, x0, settings, callback, verbose, weights, checkpoint)
    comm = communicator(game, comm)
    if comm is None:
        signals = StopSignals(scheduler=checkpoint is not None)
        return request.solved(ALONE, default_threads(), signals, signals, signals.armed)
    # A rank that a signal killed would leave the others waiting.
    with StopSignals(scheduler=True) as signals, team_of(comm, has_players(game)) as team:
        team.signal = lambda: signals.number
        across, threads = AcrossRanks(team), default_threads(team.neighbours)
        result = team.outcome(
            lambda: request.solved(across, threads, signals, nullcontext(), team.armed),
            request.for_idle_ranks,
        )
    return result if team.is_busy else replace(result, parameters=parameter_values(game))


def compiled_for_solving(game: Game, weights: Any, across: Across) -> CompiledGame:
    """On ranks, with each shared row and aggregate only where it is used.

    Flows keep all of them on each rank, since a cheapest path may turn to any link.
    """
    compiled = CompiledGame(game, weights, across)
    problem = compiled.problem
    if across.ranks > 1 and (problem.players.unowned or find_flows(problem) is None):
        compiled.hold_only_what_is_used()
    return compiled


@dataclass
class _Request:
    """The arguments of `solve`. They are checked only where all ranks can hear of a mistake."""

    game: Any
    x0: Any
    settings: Callable[[], Settings]
    callback: Callable[[Step], Any] | None
    verbose: bool
    weights: Any
    checkpoint: str | os.PathLike[str] | None

    def _checked_settings(self, across: Across) -> Settings:
        settings = self.settings()
        options = settings.options
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be callable, not {type(self.callback).__name__}")
        if options.backend == "cholmod" and cholmod_problem():
            raise ValueError(f"backend 'cholmod' cannot be used: {cholmod_problem()}")
        if across.is_split:
            if options.elimination == "primal":
                raise ValueError("on several ranks, elimination cannot be 'primal'")
            given = (
                asdict(settings)
                | asdict(options)
                | {"whether x0 is a Result": isinstance(self.x0, Result)}
            )
            given["checkpoint"] = self.checkpoint and os.fspath(self.checkpoint)
            first = across.gathered(given)[0]
            if names := [k for k in given if k not in _EACH_RANKS_OWN and given[k] != first[k]]:
                raise ValueError(f"the ranks disagree on {', '.join(names)}")
        return settings

    def solved(
        self,
        across: Across,
        threads: int,
        signals: StopSignals,
        catching: AbstractContextManager[Any],
        armed: Callable[[], AbstractContextManager[Any]],
    ) -> Result:
        """Signals wait inside `catching`, and interrupt inside `armed`."""
        settings, game = self._checked_settings(across), self.game
        options, verbose = settings.options, self.verbose and not across.rank
        resources = Resources(options.threads or threads, options.memory_limit, settings.time_limit)

        def observe(step: Step) -> Any:
            if verbose or log.isEnabledFor(logging.DEBUG):
                show(table_row(step.iteration, step.record))
            return self.callback(step) if self.callback else None

        def show(line: str) -> None:
            log.debug(line)
            if verbose:
                say(line)

        resources.show_progress = paced(show)
        with ExitStack() as stack:
            stack.enter_context(working(resources.threads, 0))
            try:
                game = _set_up(game, resources, across, show)
            except (OutOfTime, MemoryError) as error:
                if across.is_split:
                    raise
                stop = _exhausted(error, ", in the model's set-up")
                return report_without_set_up(game, settings, resources, stop)
            with sized(declared_size(game)):
                compiled = compiled_for_solving(game, self.weights, across)
            if compiled.problem.states and self.checkpoint is not None:
                compiled = as_stored(self.checkpoint, game, compiled)
            self._compiled = compiled
            del game  # on ranks, the compiled game may have another in its place
            if memo := compiled.memo:
                resources.memo = memo
                memo.begin_solve()
            task = Task(compiled.problem, settings, resources, *_starting_values(compiled, self.x0))
            show(TABLE_HEADER)
            stack.enter_context(sized(task.problem.whole_unknowns))
            # Our own threads do the work, since those of BLAS would change the rounding.
            stack.enter_context(limited_threads(1))
            stack.enter_context(catching)
            stack.enter_context(np.errstate(all="ignore"))  # trial points may overflow
            path = self.checkpoint
            store = None if path is None else Checkpoint(path, compiled, task, signals)
            is_observed = across.anywhere(
                self.callback is not None or verbose or log.isEnabledFor(logging.DEBUG)
            )
            run = Run(task, observe if is_observed else None, store.offer if store else None)
            stop = _outcome(run, store, armed)
            if store and run.last:
                store.save(run.last)
                stop.args = (f"{stop} {store.file.failure}".rstrip(),)
            result = report(compiled, task, run.last and widened(task, run.last), stop)
        if result.history:
            show(table_row(result.iterations, result.history[-1]))
        show(f"{result.status}: {result.message}")
        return result

    def for_idle_ranks(self, result: Result) -> Result:
        """What is common in a result."""
        none, multipliers = np.empty(0), self._compiled.of_shared_rows(result.multipliers)
        prices = slice(int(result.sizes.sum()), None)
        own: dict[str, Any] = {"costs": none, "sizes": none.astype(int), "weights": None}
        own |= {"z": result.x[prices], "bound_multipliers": result.bound_multipliers[prices]}
        return replace(result, **own, multipliers=multipliers)


def _set_up(model: Any, resources: Resources, across: Across, show: Callable[[str], None]) -> Game:
    """The game that a Model describes. It raises OutOfTime, but only in a single process."""
    if isinstance(model, Game):
        return as_game(model)
    progress = paced(lambda stage: show(f"setting up the model: {stage}"))
    # A rank that stopped alone would leave the others waiting.
    listener = nullcontext() if across.is_split else listening(resources.check_time)
    with resources.phase("model set-up"), listener, failed_allocations():
        return as_game(model, progress)


def _outcome(
    run: Run, store: Checkpoint | None, armed: Callable[[], AbstractContextManager[Any]]
) -> Stop:
    """Solve while signals may interrupt, and say why that ended."""
    try:
        with run.task.problem.across.together(), armed(), failed_allocations():
            with run.task.resources.phase("set-up"):
                if store and (state := store.load()):
                    run.reach(state)
                    del state
            solve_whole(run, restart_note=solve_in_rounds(run))
    except Stop as stop:
        # Tracebacks hold the factors, which should go before z is assembled. On ranks, the
        # context is this rank's own Stop.
        stop.__context__ = None
        return stop.with_traceback(None)
    except (OutOfTime, MemoryError) as error:
        return _exhausted(error)
    except KeyboardInterrupt as interrupt:
        return Stop(Status.INTERRUPTED, f"Stopped by {str(interrupt) or 'Ctrl-C'}.")
    raise AssertionError("the loop ends only by Stop")


def _exhausted(error: OutOfTime | MemoryError, where: str = "") -> Stop:
    if isinstance(error, OutOfTime):
        return Stop(Status.TIME_LIMIT, f"Stopped at the time limit{where}.")
    reason = str(error) or "an allocation failed"
    return Stop(Status.OUT_OF_MEMORY, f"Out of memory{where}: {reason}.")


def _starting_values(game: CompiledGame, x0: Any) -> tuple[Vector | None, Iterate | None]:
    """A guess for x and, from an earlier result with the same constraints, its whole iterate."""
    problem, across = game.problem, game.problem.across
    if not isinstance(x0, Result):
        guess = game.start if x0 is None else game.as_x(x0, "x0")
        others_have_one = across.anywhere(guess is not None) and guess is None
        return np.zeros(problem.n) if others_have_one else guess, None
    if not x0.history:  # it was stopped before its first iterate
        return _starting_values(game, None)
    guess, iterate = game.as_x(x0.x, "x0.x"), game.iterate_of(x0)
    return guess, iterate if across.everywhere(iterate is not None) else None
