"""Whether a point is an equilibrium, judged from x alone.

The solver only proposes multipliers and responses here; what they prove, the judge says.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegnep.analysis.deviations import (
    ModelDeviation,
    exact_deviation,
    frozen_game,
    model_deviation,
)
from sparsegnep.annotations import Vector
from sparsegnep.certify.minimality import (
    Deviation,
    better_deviation,
    cost_saved,
    in_turn,
    inertia,
    name_of,
    of_player,
    own_hessian,
)
from sparsegnep.certify.optimality import Assessment, assess
from sparsegnep.certify.scales import BALANCED, FLOOR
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
from sparsegnep.kkt.inertia import Restraints
from sparsegnep.linalg.resources import OutOfTime, Resources
from sparsegnep.linalg.threads import limited_threads
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.players import NOBODY
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import ALONE, Across
from sparsegnep.ranks.across_ranks import AcrossRanks
from sparsegnep.ranks.team import team_of
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.solver.accelerated import WORTH_JUDGING
from sparsegnep.solver.loop import solve_auxiliary
from sparsegnep.solver.options import Settings
from sparsegnep.solver.recovery.watchdog import has_diverged
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State

EXACT_RESPONSES = 8  # nonlinear best responses worked out once one player is known to gain
SHARPER, MOST_ITERATIONS = 1e-2, 200  # of a search for responses: its share of `tol`, its length


@dataclass(frozen=True, kw_only=True, eq=False)
class Verification:
    """What `verify` found. Gains are NaN where the point is infeasible, or time ran out."""

    is_equilibrium: bool
    message: str
    violation: float  # the worst relative violation of a bound or constraint
    gains: Vector  # by how much each player's best response lowers its cost, or a bound on that
    relative_gains: Vector
    is_local: bool  # whether some player is not known to be convex

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __str__(self) -> str:
        return self.message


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
        return _verified(game, x, tol, variational, time_limit, ALONE)
    with StopSignals(scheduler=False) as signals, team_of(comm, has_players(game)) as team:
        team.signal = lambda: signals.number

        def verified() -> Verification:
            with team.armed():
                return _verified(game, x, tol, variational, time_limit, AcrossRanks(team))

        none = np.empty(0)
        return team.outcome(verified, lambda found: replace(found, gains=none, relative_gains=none))


def _verified(
    game: Any, x: Any, tol: float, variational: bool, time_limit: float | None, across: Across
) -> Verification:
    game, tol = as_game(game), as_number(tol, "tol")
    result = x if isinstance(x, Result) else None
    if result is not None and result.weights is not None and not (variational or across.is_split):
        # Weighing a player's cost changes none of its choices, and makes the multipliers common.
        weighted = CompiledGame(game, result.weights) if _is_of(game, result) else None
        if weighted and _certified(weighted, weighted.as_x(result.x, "x"), result, tol):
            report = _verified_as(weighted, game, result, tol, variational, time_limit)
            return replace(report, gains=report.gains / result.weights)
    return _verified_as(CompiledGame(game, across=across), game, x, tol, variational, time_limit)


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
    task = Task(problem, settings, Resources(time_limit=time_limit))
    with np.errstate(all="ignore"), limited_threads(1):
        proof = _certified(compiled, x, result, tol)
        found = proof or assess(problem, x, np.zeros(problem.n_rows))
        if np.isnan(found.residuals.primal):
            return _refusal(problem, np.inf, "A cost or constraint is not defined at x.")
        # Only multipliers tell whether a slighter violation is negligible.
        if found.residuals.primal > max(tol, BALANCED):
            return _infeasibility(found)
        try:
            with across.together():
                found = proof or _with_likely_multipliers(task, found, x, tol)
                if problem.states and not (variational or _proves(found, tol)):
                    # A player who deviates alone needs its own part in each state that it moves.
                    compiled = CompiledGame(steered(game, Steering.ALL))
                    task = replace(task, problem=compiled.problem)
                    none = np.zeros(task.problem.n_rows)
                    found = assess(task.problem, compiled.as_x(given, "x"), none)
                return _Responses(task, found, tol, variational).verification()
        except OutOfTime:
            message = "Undecided: stopped at the time limit."
            return _refusal(problem, found.residuals.primal, message)


def _certified(
    game: CompiledGame, x: Vector, result: Result | None, tol: float
) -> Assessment | None:
    """The judge's findings under a result's multipliers, if those prove x."""
    problem, iterate = game.problem, None if result is None else game.iterate_of(result)
    if not problem.across.everywhere(iterate is not None) or iterate is None:
        return None
    found = assess(problem, x, iterate.dual[problem.bounds.count :])
    return found if _proves(found, tol) else None


def _infeasibility(found: Assessment) -> Verification:
    problem, violation = found.problem, found.residuals.primal
    bounds, rows = (
        np.flatnonzero(errors >= violation)[:1] for errors in (found.bound_errors, found.row_errors)
    )
    names = [f"a bound of {problem.bounds.variable_name(int(i))}" for i in bounds]
    names += [problem.rows.name(int(row)) for row in rows]
    message = f"x violates {problem.across.named(names)[0]}, by {violation:.1e} of its size."
    return _refusal(problem, violation, message)


def _with_likely_multipliers(task: Task, found: Assessment, x: Vector, tol: float) -> Assessment:
    """Where those are quicker to find than the best responses."""
    if (by_paths := _path_multipliers(task, found.x)) is not None:
        return assess(task.problem, x, by_paths)
    if task.problem.players.unowned:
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
    """Those of the game solved from x, frozen there if its rows are linear, if they prove x.

    With states or prices that is quicker than a model of the responses, which has neither a
    common operator nor anything that holds a price in place.
    """
    problem = frozen_game(found) if task.problem.rows.linear else task.problem
    dual = solve_auxiliary(replace(task, problem=problem, guess=found.x)).original.dual
    proposal = assess(task.problem, found.x, dual[problem.bounds.count :])
    return proposal if _proves(proposal, tol) else found


def _proves(priced: Assessment, tol: float) -> bool:
    """Degenerate multipliers have half the digits, and a gain is second order in the force."""
    return replace(priced.residuals, dual=priced.residuals.dual**2).within(tol)


def _refusal(problem: Problem, violation: float, message: str) -> Verification:
    unknown = np.full(len(problem.players), np.nan)[problem.players.real]
    return Verification(
        is_equilibrium=False,
        message=message,
        violation=violation,
        gains=unknown,
        relative_gains=unknown,
        is_local=False,
    )


class _Responses:
    """The best responses to a feasible point."""

    def __init__(self, task: Task, found: Assessment, tol: float, variational: bool) -> None:
        self._task, self._found, self._tol = task, found, tol
        problem, players = task.problem, task.problem.players
        self._shares = problem.across.any(problem.rows.owner == SHARED)
        self._joint = (players.price_takers | variational) & self._shares
        self._across = problem.across
        self._shift = np.zeros(problem.n)  # the diagonal that makes the players convex here
        self._hessian = None
        self._unconfirmed = np.zeros(len(players), dtype=bool)  # whose gain no feasible move shows
        if not problem.convex:
            self._hessian = own_hessian(found, found.x, np.zeros(problem.n_rows))
            y = problem.aggregates.values(found.x)
            is_equality = np.arange(problem.n_rows) >= problem.rows.n_inequalities
            equalities = problem.rows.derivatives(found.x, y).own[is_equality & ~problem.followed]
            restraints = Restraints(self._shift, equalities, np.zeros(equalities.shape[0]))
            self._shift = inertia(found, self._hessian, task.resources).correction(restraints)

    def _pooled(self, values: Vector) -> Vector:
        return np.where(self._joint, self._across.sum(values[self._joint]), values)

    def _is_proven(self, model: ModelDeviation, response: State) -> bool:
        """Whether the response's multipliers leave x too little to gain, by weak duality."""
        problem, dual = self._task.problem, response.original.dual[model.problem.bounds.count :]
        copies = np.maximum(np.bincount(model.source, minlength=problem.n_rows), 1)
        v = np.bincount(model.source, dual[: len(model.source)], problem.n_rows) / copies
        self._priced = assess(problem, self._found.x, v)
        return _proves(self._priced, self._tol)

    def _solve_model(self, is_joint: Vector | None) -> tuple[Assessment, Vector]:
        """The responses as the judge finds them, and the gains that they show."""
        found = self._found
        self._hessian = self._hessian or own_hessian(found, found.x, np.zeros(len(found.v)))
        model = model_deviation(found, self._hessian, self._shift, is_joint)

        def suffices(state: State) -> bool:
            near = is_joint is None and state.watch.current < self._tol / WORTH_JUDGING**0.5
            return has_diverged(state.point) or (near and self._is_proven(model, state))

        response = solve_auxiliary(replace(self._task, problem=model.problem), suffices)
        if is_joint is None and self._is_proven(model, response):
            return self._priced, self._priced.gains
        if is_joint is None and not response.assessment.residuals.within(self._tol):
            self._priced = found  # the multipliers of a failed search would inflate the scales
        assert model.problem.costs.values is not None
        self._narrow_scales(response.assessment.x)
        return response.assessment, -model.problem.costs.values(response.assessment.x)

    def _narrow_scales(self, response: Vector) -> None:
        """A cost that no response can change, such as one that a row forces, hides no gain."""
        priced, players = self._priced, self._task.problem.players
        move = np.abs(response - priced.x)
        share = players.each(np.maximum, move / priced.length)
        in_play = players.each(np.add, move * priced.force_scales) / share
        self._scales = np.fmin(priced.cost_scales, np.where(in_play > 0, in_play / FLOOR, np.nan))

    def _gains(self) -> Vector | None:
        """None if the responses were not found. Common multipliers are the quickest proof."""
        self._priced, self._scales = self._found, self._found.cost_scales
        if _proves(self._found, self._tol):
            return self._found.gains
        response, gains = self._solve_model(None)
        if response is self._priced:
            return gains
        apart = self._shares and not self._task.problem.across.all(self._joint)
        if apart or not response.residuals.within(self._tol):
            response, gains = self._solve_model(self._joint)
        gains = np.where(self._joint, gains, np.maximum(gains, 0.0))
        if not self._task.problem.affine:
            self._refine(gains)
        # An inexact response that is feasible still refutes.
        refutes = (
            response.residuals.primal <= self._tol
            and self._across.max(self._relative(gains)) > self._tol
        )
        return (
            gains + self._priced.overdrafts
            if refutes or response.residuals.within(self._tol)
            else None
        )

    def _relative(self, gains: Vector) -> Vector:
        if gains is self._priced.gains:  # which multipliers have proven
            return self._priced.gaps
        return np.asarray(np.maximum(self._pooled(gains), 0) / self._pooled(self._scales))

    def _refine(self, gains: Vector) -> None:
        """Replace doubtful estimates by the gains in the nonlinear game itself, worst first."""
        problem, found, allowed = self._task.problem, self._priced, self._tol * self._scales
        # Beside a pole of the Hessian the model moves nowhere, though a force is left.
        doubt = np.maximum(
            gains / self._scales, problem.players.each(np.maximum, found.force_errors) ** 2
        )
        suspects = np.flatnonzero(
            ~self._joint & ~problem.players.price_takers & (doubt > self._tol)
        )
        confirmed = False
        for count, player in enumerate(in_turn(problem, suspects[np.argsort(-doubt[suspects])])):
            if confirmed and count >= EXACT_RESPONSES:
                break
            own, other = problem.players.block(player), found.x.copy()
            guess = np.ones(1) if player == NOBODY else other[own]
            task = replace(self._task, problem=exact_deviation(found, player), guess=guess)
            response = solve_auxiliary(task).assessment
            other[own] = response.x[: len(other[own])]
            gain = cost_saved(problem, player, found.x, other)
            # A response that is worse than x found another local minimum, and proves nothing.
            estimate, noise = (of_player(problem, player, each) for each in (gains, allowed))
            if response.residuals.within(self._tol) and gain >= -noise:
                estimate = max(gain, 0.0)
            elif response.residuals.primal <= self._tol and gain > noise:
                estimate = gain
            else:
                self._unconfirmed |= np.arange(len(gains)) == player
                continue
            gains[np.arange(len(gains)) == player] = estimate
            confirmed |= estimate > noise

    def _approval(self, relative: Vector) -> str:
        problem, rows = self._task.problem, self._task.problem.rows
        message = f"An equilibrium: no relative gain exceeds {self._across.max(relative):.1e}."
        is_tying = (rows.owner == SHARED) & ~problem.followed
        if self._across.any(is_tying[rows.n_inequalities :]) and not self._across.all(self._joint):
            message += (
                " No player could move alone against a shared equality, so this says little about"
                " what those tie together; variational=True is the stricter test."
            )
        return message

    def _objection(self, gains: Vector, better: Deviation | None) -> str:
        """Who gains most. Only a feasible move beyond the last digits of x refutes."""
        problem, found, relative = self._task.problem, self._found, self._relative(gains)
        digits = self._tol * np.abs(found.x)
        hessian = self._hessian or own_hessian(found, found.x, np.zeros(len(found.v)))
        is_slight = gains <= problem.players.each(np.add, digits * hessian.magnitude(digits))
        is_open = (self._unconfirmed | is_slight) & ~self._joint
        refutes = bool(better) or not self._across.all(is_open | (relative <= self._tol))
        relative = np.where(is_open & refutes, 0.0, relative)
        culprits = np.flatnonzero((relative == self._across.max(relative)) | np.isnan(relative))
        worst = better.player if better else next(in_turn(problem, culprits[:1]))
        together = of_player(problem, worst, self._joint) and self._across.count(self._joint) > 1
        who = "the players together" if together else name_of(problem, worst)
        gain = of_player(problem, worst, self._pooled(gains))
        if not refutes and of_player(problem, worst, self._unconfirmed):
            return f"Undecided: {who} seems to gain {gain:.3g}, but no feasible move was found."
        if not refutes:
            return (
                f"Undecided: {who} can gain {gain:.3g} in the last digits of x, and no bound or "
                "constraint shows whether that is much."
            )
        if worst >= problem.players.real.stop and not together:
            return f"No equilibrium: the price {who} does not clear its market."
        return f"No equilibrium: {who} can gain {gain:.3g}."

    def verification(self) -> Verification:
        """Solve for the responses, and judge them."""
        problem, gains = self._task.problem, self._gains()
        violation = min(self._found.residuals.primal, self._priced.residuals.primal)
        if violation > self._tol:
            return _infeasibility(self._found)
        convex_here = not problem.across.any(self._shift > 0)
        if gains is None:
            return _refusal(problem, violation, "Undecided: the best responses were not found.")
        is_local = not (problem.convex or (problem.affine and convex_here))
        passes = is_local and self._across.max(self._relative(gains)) <= self._tol
        better = better_deviation(self._priced, self._tol, self._task.resources) if passes else None
        if better:
            self._joint = np.zeros(len(gains), dtype=bool)
            gains = np.where(np.arange(len(gains)) == better.player, better.gain, gains)
        relative = self._relative(gains)
        passed = bool(self._across.max(relative) <= self._tol and not better)
        message = self._approval(relative) if passed else self._objection(gains, better)
        if is_local:
            message += (
                f" This is a local check: a player is not {'known to be ' * convex_here}convex."
            )
        return Verification(
            is_equilibrium=passed,
            message=message,
            violation=violation,
            gains=gains[problem.players.real],
            relative_gains=relative[problem.players.real],
            is_local=is_local,
        )
