"""Whether a point is an equilibrium, judged from x alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.analysis.deviations import ExactDeviation, ModelDeviation
from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import price
from sparsegnep.flows.recognition import find_flows, is_large
from sparsegnep.games.game import as_game
from sparsegnep.games.inputs import as_number, as_vector
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.resources import Resources
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.ownership import SHARED
from sparsegnep.solver.accelerated import AcceleratedRule
from sparsegnep.solver.curvature import convexifying_shift, saddle_players
from sparsegnep.solver.loop import solve_auxiliary
from sparsegnep.solver.options import Settings
from sparsegnep.solver.point import Point, evaluate, keep_inside, newton_matrix
from sparsegnep.solver.result import Result
from sparsegnep.solver.rule import Task
from sparsegnep.solver.scaling import Scaling
from sparsegnep.solver.start.points import centred_start, functions_at
from sparsegnep.solver.stopping import gradient_sizes, row_sizes, variable_sizes, violations
from sparsegnep.solver.widening import priced_scaling

EXACT_RESPONSES = 8  # nonlinear best responses worked out once one player is known to gain


@dataclass(frozen=True, kw_only=True, eq=False)
class Verification:
    """What `verify` found. Gains are NaN where the point is infeasible."""

    is_equilibrium: bool
    message: str
    violation: float  # the worst relative violation of a bound or constraint
    gains: Vector  # by how much each player's best response lowers its cost
    relative_gains: Vector
    is_local: bool  # whether some player is not known to be convex

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __str__(self) -> str:
        return self.message


def verify(game: Any, x: Any, *, tol: float = 1e-6, variational: bool = False) -> Verification:
    """Check feasibility, and how much each player could gain by its best response.

    Price takers get the gap of their variational inequality, jointly if they share
    constraints. With `variational`, all players deviate jointly within the shared
    constraints, which accepts only the equilibrium with common multipliers.
    """
    game, tol = as_game(game), as_number(tol, "tol")
    x = as_vector(x.x if isinstance(x, Result) else x, len(game.lb), "x")
    task = Task(game, Settings(tol=min(1e-8, 0.01 * tol), max_iter=200), Resources())
    with np.errstate(all="ignore"):
        rule = AcceleratedRule(task)
        form = rule.open(merge=False)
        inside = np.array(x)
        keep_inside(form, inside)
        point = functions_at(form, inside)
        if not point.is_finite:
            return _refusal(point, np.inf, "A cost or constraint is not defined at x.")
        scaling, savings = _scaling_and_savings(point, rule)
        sizes = variable_sizes(point, scaling)
        of_rows, of_bounds = violations(point) / row_sizes(point, sizes), np.abs(x - inside) / sizes
        violation = float(max(of_rows.max(initial=0.0), of_bounds.max()))
        if violation <= tol:
            responses = _Responses(task, point, scaling, tol, variational)
            return responses.by_paths(savings, violation) or responses.verification(violation)
    name = (
        f"a bound of {game._variable_name(int(np.argmax(of_bounds)))}"
        if of_bounds.max() == violation
        else form.row_name(int(np.argmax(of_rows)))
    )
    return _refusal(point, violation, f"x violates {name}, by {violation:.1e} of its size.")


def _scaling_and_savings(point: Point, rule: AcceleratedRule) -> tuple[Scaling, Vector | None]:
    """Magnitudes and, in a large game of flows, what cheapest paths would save each player."""
    form = point.form
    flows = find_flows(form) if is_large(form) else None
    if flows and (prices := price(flows, point.x)).valid:
        return priced_scaling(prices), prices.savings()
    guess = None if form.linear and form.game._affine else point.x
    return centred_start(form, guess, rule.linear)[1], None


def _refusal(point: Point, violation: float, message: str) -> Verification:
    unknown = np.full(len(point.form.game.sizes), np.nan)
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

    def __init__(
        self, task: Task, point: Point, scaling: Scaling, tol: float, variational: bool
    ) -> None:
        self._task, self._point, self._scaling, self._tol = task, point, scaling, tol
        form, game = point.form, task.game
        players = np.arange(len(game.sizes))
        self._joint = (game._price_takers | variational) & (form.owner == SHARED).any()
        self._coalition = np.where(self._joint, np.argmax(self._joint), players)
        self._sizes = variable_sizes(point, scaling)
        self._value = self._pooled(
            np.bincount(form.player, self._sizes * gradient_sizes(point, scaling))
        )

    def _pooled(self, values: Vector) -> Vector:
        return np.asarray(np.bincount(self._coalition, values)[self._coalition])

    @cached_property
    def _matrix(self) -> NewtonMatrix:
        return newton_matrix(self._point, np.full(self._point.form.m, 1e-300))  # equalities bind

    @cached_property
    def _shift(self) -> Vector:
        """The diagonal that makes the players convex here."""
        form = self._point.form
        if form.game._convex:
            return np.zeros(form.n)
        return convexifying_shift(self._matrix, form, self._scaling, self._task.resources)

    def by_paths(self, savings: Vector | None, violation: float) -> Verification | None:
        """A convex player gains at most its `savings`, so small ones need no best response."""
        game = self._task.game
        if savings is None or not (game._convex or game._affine):
            return None
        relative = self._pooled(savings) / self._value
        if not relative.max() <= self._tol or self._shift.any():
            return None
        return Verification(
            is_equilibrium=True,
            message=f"An equilibrium: no relative gain exceeds {relative.max():.1e}.",
            violation=violation,
            gains=savings,
            relative_gains=relative,
            is_local=False,
        )

    def _model(self) -> tuple[ModelDeviation, bool]:
        """The deviation game, made convex, and whether it already was."""
        point, form, matrix, shift = self._point, self._point.form, self._matrix, self._shift
        # Without a box, rounding error in the gradient of a linear cost is an infinite gain.
        largest = np.maximum.reduceat(self._sizes / self._scaling.x, form.player_starts)
        radius = 10 * largest[form.player] * self._scaling.x
        radius = np.maximum(radius, np.minimum(self._scaling.x, 1.0))
        hessian = OwnHessian(matrix.S, matrix.U, matrix.B, form.player)
        return ModelDeviation(point, hessian, shift, self._coalition, radius), not shift.any()

    def _refine(self, gains: Vector) -> None:
        """Replace the largest estimates by the gains in the nonlinear game itself."""
        game, confirmed = self._task.game, False
        costs = game._checked_costs(self._point.x)
        exact = np.isfinite(costs) & ~self._joint & ~game._price_takers
        suspects = np.flatnonzero(exact & (gains > self._tol * self._value))
        for count, player in enumerate(suspects[np.argsort(-(gains / self._value)[suspects])]):
            if confirmed and count >= EXACT_RESPONSES:
                break
            deviation = ExactDeviation(self._point, int(player))
            response = solve_auxiliary(
                replace(self._task, game=deviation, guess=self._point.x[deviation.own])
            )
            gain = costs[player] - response.costs[0]
            # A response that is worse than x found another local minimum, and proves nothing.
            if response.success and gain >= -self._tol * self._value[player]:
                gains[player] = max(gain, 0.0)
            confirmed |= gains[player] > self._tol * self._value[player]

    def _saddles(self, deviation: ModelDeviation, response: Result) -> Vector:
        point, form = self._point, self._point.form
        copies = np.maximum(np.bincount(deviation.source, minlength=form.n_rows), 1)
        of_rows = np.bincount(deviation.source, response.multipliers[0], form.n_rows) / copies
        net = response.bound_multipliers
        dual = np.concatenate(
            [np.maximum(-net[form.lower], 0), np.maximum(net[form.upper], 0), of_rows]
        )
        slack = -np.concatenate([form.bounds(point.x), point.rows[: form.n_inequalities]])
        slack = np.maximum(slack, 1e-5 * self._scaling.slack(form))
        at_x = evaluate(form, point.x, dual, slack, True)
        return np.flatnonzero(saddle_players(at_x, self._scaling, self._task.resources))

    def verification(self, violation: float) -> Verification:
        """Solve for the responses, and judge them."""
        game, (deviation, convex_here) = self._task.game, self._model()
        quadratic = game._affine and self._point.form.linear
        response = solve_auxiliary(replace(self._task, game=deviation))
        gains = np.where(self._joint, -response.costs, np.maximum(-response.costs, 0.0))
        if not quadratic:
            self._refine(gains)
        relative = np.maximum(self._pooled(gains), 0) / self._value
        worst, passed = int(np.argmax(relative)), False
        if not response.residuals.within(self._tol):
            message = f"Undecided: the best responses were not found ({response.status})."
        elif relative[worst] > self._tol:
            who = "the players together" if self._joint[worst] else game._player_name(worst)
            message = f"No equilibrium: {who} can gain {self._pooled(gains)[worst]:.3g}."
        elif (saddles := self._saddles(deviation, response)).size:
            who = game._player_name(int(saddles[0]))
            message = f"No equilibrium: the cost of {who} curves downwards."
        else:
            message, passed = (
                f"An equilibrium: the largest relative gain is {relative[worst]:.1e}.",
                True,
            )
        is_local = not (game._convex or (quadratic and convex_here))
        if is_local:
            message += (
                f" This is a local check: a player is not {'known to be ' * convex_here}convex."
            )
        return Verification(
            is_equilibrium=passed,
            message=message,
            violation=violation,
            gains=gains,
            relative_gains=relative,
            is_local=is_local,
        )
