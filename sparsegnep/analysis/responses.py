"""What each player gains by its best response to a point, and the report of that."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from sparsegnep.analysis.deviations import ModelDeviation, exact_deviation, model_deviation, stakes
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
from sparsegnep.certify.optimality import Assessment, Residuals, assess
from sparsegnep.certify.scales import FLOOR
from sparsegnep.kkt.inertia import Restraints
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.players import NOBODY
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import ALONE
from sparsegnep.solver.accelerated import WORTH_JUDGING
from sparsegnep.solver.loop import solve_auxiliary
from sparsegnep.solver.recovery.watchdog import has_diverged
from sparsegnep.solver.rule import Task
from sparsegnep.solver.state import State

EXACT_RESPONSES = 8  # nonlinear best responses worked out once one player is known to gain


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


def infeasibility(found: Assessment) -> Verification:
    """The report that names the bound or row which x violates most."""
    problem, violation = found.problem, found.residuals.primal
    bounds, rows = (
        np.flatnonzero(errors >= violation)[:1] for errors in (found.bound_errors, found.row_errors)
    )
    names = [f"a bound of {problem.bounds.variable_name(int(i))}" for i in bounds]
    names += [problem.rows.name(int(row)) for row in rows]
    message = f"x violates {problem.across.named(names)[0]}, by {violation:.1e} of its size."
    return refusal(problem, violation, message)


def proves(priced: Assessment, tol: float) -> bool:
    """Whether these multipliers show x to be an equilibrium.

    Degenerate ones have half the digits, and a gain is second order in the force.
    """
    return replace(priced.residuals, dual=priced.residuals.dual**2).within(tol)


def refusal(problem: Problem, violation: float, message: str) -> Verification:
    """The report of a point that is not verified, and whose gains are unknown."""
    unknown = np.full(len(problem.players), np.nan)[problem.players.real]
    return Verification(
        is_equilibrium=False,
        message=message,
        violation=violation,
        gains=unknown,
        relative_gains=unknown,
        is_local=False,
    )


class Responses:
    """The best responses to a feasible point."""

    def __init__(self, task: Task, found: Assessment, tol: float, variational: bool) -> None:
        self._task, self._found, self._tol = task, found, tol
        problem, players = task.problem, task.problem.players
        self._shares = problem.across.any(problem.rows.owner == SHARED)
        y = problem.aggregates.values(found.x)
        own = problem.rows.derivatives(found.x, y).own
        self._is_lone_price = problem.is_price.copy()  # one that holds no row
        self._is_lone_price[players.owner[own[problem.rows.owner == SHARED].indices]] = False
        self._joint = (players.price_takers | variational) & ~self._is_lone_price & self._shares
        self._are_all_joint = problem.across.all(self._joint | self._is_lone_price)
        self._across = problem.across
        self._shift = np.zeros(problem.n)  # the diagonal that makes the players convex here
        self._unconfirmed = np.zeros(len(players), dtype=bool)  # whose gain no feasible move shows
        self._overdrafts = np.zeros(len(players))  # the part of the gains that violations are worth
        if not problem.convex:
            is_equality = np.arange(problem.n_rows) >= problem.rows.n_inequalities
            equalities = own[is_equality & ~problem.followed]
            restraints = Restraints(self._shift, equalities, np.zeros(equalities.shape[0]))
            self._shift = inertia(found, self._hessian, task.resources).correction(restraints)

    @cached_property
    def _hessian(self) -> OwnHessian:
        """That of the costs alone, which a point that multipliers prove may never need."""
        return own_hessian(self._found, self._found.x, np.zeros(self._task.problem.n_rows))

    def _pooled(self, values: Vector) -> Vector:
        """Sums over the joint players, and apart from them the prices, whose gain is no money."""
        is_price = self._task.problem.is_price
        of_prices = self._across.sum_later(values[self._joint & is_price])
        of_players = self._across.sum(values[self._joint & ~is_price])
        return np.where(self._joint, np.where(is_price, of_prices(), of_players), values)

    def _is_proven(self, model: ModelDeviation, response: State) -> bool:
        """Whether the response's multipliers leave x too little to gain, by weak duality."""
        problem, dual = self._task.problem, response.original.dual[model.problem.bounds.count :]
        copies = np.maximum(np.bincount(model.source, minlength=problem.n_rows), 1)
        v = np.bincount(model.source, dual[: len(model.source)], problem.n_rows) / copies
        self._priced = assess(problem, self._found.x, v)
        return proves(self._priced, self._tol)

    def _respond_at_prices(self) -> tuple[Assessment, Vector]:
        """Like `_respond`, but it stops as soon as its multipliers prove that x is a response."""
        model = model_deviation(self._found, self._hessian, self._shift, None)

        def suffices(state: State) -> bool:
            is_near = state.watch.current < self._tol / WORTH_JUDGING**0.5
            return has_diverged(state.point) or (is_near and self._is_proven(model, state))

        state = solve_auxiliary(replace(self._task, problem=model.problem), suffices)
        if self._is_proven(model, state):
            return self._priced, self._priced.gains
        if not state.assessment.residuals.within(self._tol):
            self._priced = self._found  # a failed search's multipliers would inflate the scales
        return self._with_gains(model, state.assessment)

    def _respond(self) -> tuple[Assessment, Vector]:
        """The responses as the judge finds them, and the gains that they show."""
        model = model_deviation(self._found, self._hessian, self._shift, self._joint)

        def suffices(state: State) -> bool:
            return has_diverged(state.point)

        if not model.problem.rows.common.size:
            return self._with_gains(model, self._solved_apart(model.problem, suffices))
        state = solve_auxiliary(replace(self._task, problem=model.problem), suffices)
        return self._with_gains(model, state.assessment)

    def _with_gains(self, model: ModelDeviation, response: Assessment) -> tuple[Assessment, Vector]:
        assert model.problem.costs.values is not None
        gains = -model.problem.costs.values(response.x)
        self._fit_scales(response.x, gains)
        return response, gains

    def _solved_apart(self, problem: Problem, suffices: Callable[[State], bool]) -> Assessment:
        """Where no row ties the ranks, each solves its own part. The residuals are the worst."""
        own = solve_auxiliary(replace(self._task, problem=replace(problem, across=ALONE)), suffices)
        worst = (self._across.max(np.array(each)) for each in astuple(own.assessment.residuals))
        return replace(own.assessment, residuals=Residuals(*worst))

    def _fit_scales(self, response: Vector, gains: Vector) -> None:
        """A cost that no response can change, such as one that a row forces, hides no gain.

        A player who uses nothing has no cost but the trace that it saves by reaching its bounds.
        If that way is within the tolerance, the gain counts against that of a whole length.
        """
        priced, players = self._priced, self._task.problem.players
        move = np.abs(response - priced.x)
        share = players.each(np.maximum, move / priced.length)
        in_play = players.each(np.add, move * priced.force_scales) / share
        self._scales = np.fmin(
            stakes(priced, priced.x), np.where(in_play > 0, in_play / FLOOR, np.nan)
        )
        is_trace = (share > 0) & (share <= self._tol) & ~self._joint
        # In a flat tail a length is huge. The judge has tried the way to the bound itself.
        is_pressed = priced.force * (priced.x - priced.problem.bounds.anchors(priced.x)[0]) > 0
        is_trace &= players.each(np.maximum, priced.bound_pairs * is_pressed) ** 2 <= self._tol
        self._scales = np.fmax(self._scales, np.where(is_trace, gains / share, np.nan))

    def _gains(self) -> Vector | None:
        """None if the responses were not found. Common multipliers are the quickest proof."""
        self._priced, self._scales = self._found, self._found.cost_scales
        if proves(self._found, self._tol):
            return self._found.gains
        response, gains = self._respond_at_prices()
        if response is self._priced:
            return gains
        apart = self._shares and not self._are_all_joint
        if apart or not response.residuals.within(self._tol):
            response, gains = self._respond()
        gains = np.where(self._joint, gains, np.maximum(gains, 0.0))
        if not self._task.problem.affine:
            self._refine(gains)
        # An inexact response that is feasible still refutes.
        refutes = (
            response.residuals.primal <= self._tol
            and self._across.max(self._relative(gains)) > self._tol
        )
        if not (refutes or response.residuals.within(self._tol)):
            return None
        self._overdrafts = self._priced.overdrafts
        return np.asarray(gains + self._overdrafts)

    def _relative(self, gains: Vector) -> Vector:
        if gains is self._priced.gains:  # which multipliers have proven
            return self._priced.gaps
        # No response moves an overdraft, so it counts against the whole cost, as for the judge.
        overdrawn = self._pooled(self._overdrafts) / self._pooled(self._priced.cost_scales)
        by_moving = np.maximum(self._pooled(gains - self._overdrafts), 0)
        relative = by_moving / self._pooled(self._scales) + overdrawn
        # Without a row, a price needs no multiplier for the judge to see whether its market clears.
        return np.where(self._is_lone_price, self._priced.gaps, relative)

    def _refine(self, gains: Vector) -> None:
        """Replace doubtful estimates by the gains in the nonlinear game itself, worst first."""
        problem, found, allowed = self._task.problem, self._priced, self._tol * self._scales
        # Beside a pole of the Hessian the model moves nowhere, though a force is left.
        estimates = gains / self._scales
        doubt = np.maximum(estimates, problem.players.each(np.maximum, found.force_errors) ** 2)
        suspects = np.flatnonzero(
            ~self._joint & ~problem.players.price_takers & (doubt > self._tol)
        )
        confirmed = False
        # Without multipliers all have a force left, so that is no guide to who gains.
        for count, player in enumerate(in_turn(problem, suspects, estimates[suspects])):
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
        if self._across.any(is_tying[rows.n_inequalities :]) and not self._are_all_joint:
            message += (
                " No player could move alone against a shared equality, so this says little about"
                " what those tie together; variational=True is the stricter test."
            )
        return message

    def _objection(self, gains: Vector, better: Deviation | None) -> str:
        """Who gains most. Only a feasible move beyond the last digits of x refutes."""
        problem, found, relative = self._task.problem, self._found, self._relative(gains)
        digits = self._tol * np.abs(found.x)
        is_slight = gains <= problem.players.each(np.add, digits * self._hessian.magnitude(digits))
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
            return infeasibility(self._found)
        convex_here = not problem.across.any(self._shift > 0)
        if gains is None:
            return refusal(problem, violation, "Undecided: the best responses were not found.")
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
