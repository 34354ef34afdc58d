"""Whether a point is an equilibrium: by multipliers that prove it, or else by best responses.

The solver only proposes multipliers and responses here; what they prove, the judge says.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegnep.analysis.deviations import frozen_game
from sparsegnep.analysis.responses import Responses, Verification, infeasibility, proves, refusal
from sparsegnep.annotations import Vector
from sparsegnep.api import compiled_for_solving
from sparsegnep.certify.optimality import Assessment, assess
from sparsegnep.certify.scales import BALANCED
from sparsegnep.flows.pricing import ArcCosts, price
from sparsegnep.flows.recognition import find_flows, is_large
from sparsegnep.flows.rounds import equilibrium_tolls
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import (
    Game,
    Steering,
    as_game,
    communicator,
    has_players,
    shown_sizes,
    steered,
)
from sparsegnep.games.inputs import as_number
from sparsegnep.kernels.workers import sized, thread_count, working
from sparsegnep.linalg.resources import OutOfTime, Resources
from sparsegnep.linalg.threads import limited_threads
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import ALONE, Across
from sparsegnep.ranks.across_ranks import AcrossRanks
from sparsegnep.ranks.team import team_of
from sparsegnep.runtime.environment import default_threads
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.solver.loop import solve_auxiliary
from sparsegnep.solver.options import Settings
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task

SHARPER, MOST_ITERATIONS = 1e-2, 200  # of a search for responses: its share of `tol`, its length


def verify(
    game: Any,
    x: Any,
    *,
    tol: float = 1e-6,
    variational: bool = False,
    time_limit: float | None = None,
    comm: Any = None,
) -> Verification:
    """Check that a point is feasible, and how much each player could gain by its best response.

    Price takers get the gap of their variational inequality, jointly if they share constraints.

    Args:
        game: A Game or a Model.
        x: The point, or a Result. Its multipliers are not trusted, but are tried as a proof first.
        tol: The relative violation and gain that are allowed.
        variational: Whether all players may deviate jointly within the shared constraints. That
            accepts only the equilibrium with common multipliers.
        time_limit: After so many seconds the point is left undecided, which counts as not verified.
        comm: An mpi4py communicator. Each rank then passes its own game and x, and gets its own
            players' gains.

    Returns:
        A report that is true if x is an equilibrium. It has `message`, `violation`, `gains`,
        `relative_gains` and `is_local`.
    """
    if (comm := communicator(game, comm)) is None:
        with working(_threads(x, ranks=1), 0):
            return _verified(game, x, tol, variational, time_limit, ALONE)
    with StopSignals(scheduler=False) as signals, team_of(comm, has_players(game)) as team:
        team.signal = lambda: signals.number

        def verified() -> Verification:
            with working(_threads(x, team.neighbours), 0), team.armed():
                return _verified(game, x, tol, variational, time_limit, AcrossRanks(team))

        none = np.empty(0)
        return team.outcome(verified, lambda found: replace(found, gains=none, relative_gains=none))


def _threads(x: Any, ranks: int) -> int:
    """As many as a result's solve was allowed, but no more than this process may use."""
    available = default_threads(ranks)
    return min(x.options.threads or available, available) if isinstance(x, Result) else available


def _verified(
    game: Any, x: Any, tol: float, variational: bool, time_limit: float | None, across: Across
) -> Verification:
    game, tol = as_game(game), as_number(tol, "tol")
    result = x if isinstance(x, Result) else None
    weights = None if result is None else result.weights
    has_weights = not variational and across.anywhere(weights is not None)
    if has_weights and across.everywhere(result is not None and _is_of(game, result)):
        # Weighing a player's cost changes none of its choices, and makes the multipliers common.
        assert result is not None
        weighted = compiled_for_solving(game, weights, across)
        with _judging(weighted.problem):
            proof = _certified(weighted, weighted.as_x(result.x, "x"), result, tol)
        if proof:
            report = _verified_as(weighted, game, result, tol, variational, time_limit)
            return replace(report, gains=report.gains / (1.0 if weights is None else weights))
    compiled = compiled_for_solving(game, None, across)
    return _verified_as(compiled, game, x, tol, variational, time_limit)


@contextmanager
def _judging(problem: Problem) -> Iterator[None]:
    """With the arithmetic of a solve: its compiled loops, and no threads but our own."""
    with sized(problem.whole_unknowns), np.errstate(all="ignore"), limited_threads(1):
        yield


def _is_of(game: Game, result: Result) -> bool:
    return np.array_equal(shown_sizes(game), result.sizes)


def _verified_as(
    compiled: CompiledGame,
    game: Game,
    x: Any,
    tol: float,
    variational: bool,
    time_limit: float | None,
) -> Verification:
    result, across = x if isinstance(x, Result) else None, compiled.problem.across
    problem, given = compiled.problem, x if result is None else result.x
    x = compiled.as_x(given, "x")
    settings = Settings(tol=SHARPER * tol, max_iter=MOST_ITERATIONS, time_limit=time_limit)
    task = Task(problem, settings, Resources(thread_count(), time_limit=time_limit))
    with _judging(problem):
        proof = _certified(compiled, x, result, tol)
        found = proof or assess(problem, x, np.zeros(problem.n_rows))
        if np.isnan(found.residuals.primal):
            return refusal(problem, np.inf, "A cost or constraint is not defined at x.")
        # Only multipliers tell whether a slighter violation is negligible.
        if found.residuals.primal > max(tol, BALANCED):
            return infeasibility(found)
        try:
            with across.together():
                found = proof or _with_likely_multipliers(task, found, x, tol)
                if problem.states and not (variational or proves(found, tol)):
                    # A player who deviates alone needs its own part in each state that it moves.
                    compiled = CompiledGame(steered(game, Steering.ALL))
                    task = replace(task, problem=compiled.problem)
                    none = np.zeros(task.problem.n_rows)
                    found = assess(task.problem, compiled.as_x(given, "x"), none)
                return Responses(task, found, tol, variational).verification()
        except OutOfTime:
            message = "Undecided: stopped at the time limit."
            return refusal(problem, found.residuals.primal, message)


def _certified(
    game: CompiledGame, x: Vector, result: Result | None, tol: float
) -> Assessment | None:
    """The judge's findings under a result's multipliers, if those prove x."""
    problem, iterate = game.problem, None if result is None else game.iterate_of(result)
    if not problem.across.everywhere(iterate is not None) or iterate is None:
        return None
    found = assess(problem, x, iterate.dual[problem.bounds.count :])
    return found if proves(found, tol) else None


def _with_likely_multipliers(task: Task, found: Assessment, x: Vector, tol: float) -> Assessment:
    """Where those are quicker to find than the best responses."""
    if (by_paths := _path_multipliers(task, found.x)) is not None:
        return assess(task.problem, x, by_paths)
    if task.problem.across.anywhere(task.problem.players.unowned):
        return _with_equilibrium_multipliers(task, found, tol)
    return found


def _path_multipliers(task: Task, x: Vector) -> Vector | None:
    """In a large game of flows: those of cheapest paths, under the tolls of an equilibrium."""
    problem = task.problem
    if not (flows := find_flows(problem) if is_large(problem) else None):
        return None
    prices = price(ArcCosts(flows, x, equilibrium_tolls(task, flows)))
    return prices.original().dual[problem.bounds.count :] if prices.valid else None


def _with_equilibrium_multipliers(task: Task, found: Assessment, tol: float) -> Assessment:
    """Those of the game that is frozen at x, if they prove x.

    With states or prices that is quicker than a model of the responses, which has neither a
    common operator nor anything that holds a price in place.
    """
    problem = frozen_game(found)
    dual = solve_auxiliary(replace(task, problem=problem, guess=found.x)).original.dual
    proposal = assess(task.problem, found.x, dual[problem.bounds.count :])
    return proposal if proves(proposal, tol) else found
