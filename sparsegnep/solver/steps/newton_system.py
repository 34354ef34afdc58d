"""The Newton system (2) at one point: from rows of H to the linear solver and back."""

import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sparsegnep.annotations import LAST_DIGIT, MANY_ROUNDINGS, Vector
from sparsegnep.kernels.arithmetic import divided, multiplied, weighted_squares
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import taken
from sparsegnep.kkt.refinement import Regularization
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.krylov import HEADROOM
from sparsegnep.ranks.across import Later
from sparsegnep.solver.point import Blocks, Direction, Point, newton_matrix
from sparsegnep.solver.potential import Metric

DELTA_CAP = 0.01  # (A8) alone would allow ascent directions far from a solution
DELTA_FLOOR = 1e-10  # and near one asks for less than rounding error
EXACT = 1e-13  # the relative residual that counts as exact
USABLE = 1e-6  # and beyond which a factorisation is replaced by a safer one
REFINEMENTS = 3  # each must halve the residual, so more rarely happen


@dataclass(frozen=True)
class Accuracy:
    """How well a direction solves its system."""

    delta: float = 0.0
    floored: bool = False
    reached: float = 0.0


@fused(EACH)
def _pulled(stationarity: Vector, lower: Vector, upper: Vector) -> Any:
    return stationarity + lower - upper


@fused(EACH)
def _less_ratio(rows: Vector, pull: Vector, ratio: Vector) -> Any:
    return rows - pull / ratio


@fused(EACH, EACH)
def _of_bounds(dx: Vector, sign: float, ratio: Vector, pull: Vector) -> Any:
    """The steps of w and λ."""
    slack = sign * dx
    return slack, pull - ratio * slack


@fused(EACH)
def _of_rows(pull: Vector, dual: Vector, ratio: Vector) -> Any:
    """The step of w from (5), so that ρ₃ is zero and any inexactness lands in ρ₁ and ρ₂."""
    return (pull - dual) / ratio


class NewtonSystem:
    """JH at a point, factored once for any number of right-hand sides."""

    def __init__(self, point: Point, linear: LinearSolver, ratio: Vector | None = None) -> None:
        self.point, self._linear, self._problem = point, linear, point.problem
        self._ratio = (
            divided(point.dual[: point.problem.m], point.slack) if ratio is None else ratio
        )
        self._checked: tuple[Direction, float] | None = None  # the last estimate, if it was
        self._sizes: WeakKeyDictionary[Direction, Later[float]] = WeakKeyDictionary()
        self.matrix = newton_matrix(point, self._ratio)

    def factor(
        self,
        regularization: Regularization,
        weights: Vector,
        proximal: Vector | None = None,
        dual_regularization: Vector | None = None,
    ) -> None:
        """Residuals will count by `weights`. Refinement undoes the regularisation, not the rest."""
        matrix, fixed = self.matrix, self._problem.bounds.fixed
        self._weights, self._proximal = weights, 0.0 if proximal is None else proximal
        if dual_regularization is not None:
            self._linear.analyse(matrix)  # while its equalities show
        if proximal is not None or fixed.size:
            matrix = replace(matrix, barrier=matrix.barrier + self._proximal)
            # These do not move, so any curvature leaves the step exact.
            matrix.barrier[fixed] += weights[len(weights) - len(fixed) :] / weights[fixed]
        if dual_regularization is not None:
            matrix = replace(matrix, slack=matrix.slack + dual_regularization)
        self._linear.factor(matrix, regularization, weights)

    def curvature(self, dx: Vector) -> float:
        """dxᵀ JxF dx, with the proximal term."""
        return self._problem.across.dot(dx, self.matrix.times_curvature(dx) + self._proximal * dx)

    def is_symmetric(self) -> bool:
        """Whether the game has a potential here, as two generic vectors tell."""
        u, v = np.random.default_rng(0).uniform(1, 2, (2, self._problem.n))
        there, back = u * self.matrix.times_curvature(v), v * self.matrix.times_curvature(u)
        skew, terms = map(self._problem.across.sum, (there - back, np.abs(there)))
        return self.point.derivatives.symmetric and abs(skew) <= MANY_ROUNDINGS * terms

    @property
    def is_direct(self) -> bool:
        """Whether solves use a factorisation of the whole system."""
        return self._linear.is_direct

    def _condense(self, target: Blocks) -> tuple[Vector, Vector]:
        problem, point, bounds = self._problem, self.point, self._problem.bounds.count
        pull, rhs = divided(target.pairs, point.slack), np.empty(problem.n + problem.n_rows)
        top, rows, g = rhs[: problem.n], rhs[problem.n :], slice(problem.rows.n_inequalities)
        if target.bounds is not None:
            pull[:bounds] -= self._ratio[:bounds] * target.bounds
        _pulled(target.stationarity, *problem.bounds.sides(pull), out=(top,))
        _less_ratio(target.rows[g], pull[bounds:], self._ratio[bounds:], out=(rows[g],))
        rows[g.stop :] = target.rows[g.stop :]
        return rhs, pull

    def _expand(self, step: Vector, pull: Vector, target: Blocks) -> Direction:
        problem, bounds, ratio = self._problem, self._problem.bounds.count, self._ratio
        dx, slack, dual = step[: problem.n], np.empty(problem.m), np.empty(bounds + problem.n_rows)
        for variables, side, sign in problem.bounds.each_side():
            outputs = slack[side], dual[side]
            _of_bounds(taken(dx, variables), sign, ratio[side], pull[side], out=outputs)
        multiplied(step[problem.n :], 1.0, out=(dual[bounds:],))
        if target.bounds is not None:
            slack[:bounds] += target.bounds
        g = slice(bounds, problem.m)
        _of_rows(pull[g], dual[g], ratio[g], out=(slack[g],))
        return Direction(dx, dual, slack)

    def solve(self, target: Blocks, aim: float, required: float) -> tuple[Direction, float]:
        """Solve JH d = target; also return the weighted residual."""
        return self.checked(None, target, aim, required)

    def checked(
        self, estimate: Direction | None, target: Blocks, aim: float, required: float
    ) -> tuple[Direction, float]:
        """Like `solve`, but beginning from an estimate, which is returned if it is good."""
        known, self._checked = self._checked, None
        if known and known[0] is estimate:
            return known
        rhs, pull = self._condense(target)
        known_size = self._sizes.get(estimate) if estimate else None
        size = math.sqrt((known_size or self._squared_size(rhs))())
        first = None
        if estimate is not None:
            first = np.concatenate([estimate.x, estimate.dual[self._problem.bounds.count :]])
        # Large multipliers make this size far larger than H, so the aim goes to its last digit.
        limits = max(aim, LAST_DIGIT * size), max(required, MANY_ROUNDINGS * size)
        step, residual = self._linear.solve(rhs, *limits, first)
        if estimate is not None and step is first:
            return estimate, residual
        return self._expand(step, pull, target), residual

    def estimate(self, target: Blocks, aim: float, required: float) -> Direction:
        """Like `solve`, but unchecked if the last solve with this factor needed no refinement."""
        if self._linear.needs_refinement:
            self._checked = self.solve(target, aim, required)
            return self._checked[0]
        rhs, pull = self._condense(target)
        size = self._squared_size(rhs)
        direction = self._expand(self._linear.estimate(rhs, aim), pull, target)
        self._sizes[direction] = size  # on ranks, it has travelled with the solve
        return direction

    def _squared_size(self, rhs: Vector) -> Later[float]:
        weights = self._problem.across_unknowns.once(self._weights)
        return self._problem.across.sum_later(weighted_squares(rhs, weights))

    def apply(self, direction: Direction) -> Blocks:
        """JH d."""
        problem, point, matrix, bounds = (
            self._problem,
            self.point,
            self.matrix,
            self._problem.bounds.count,
        )
        dx, dy = direction.x, matrix.across_aggregates.completed(matrix.B @ direction.x)
        stationarity = matrix.S @ dx + matrix.U @ dy + matrix.Et.T @ direction.dual[bounds:]
        problem.bounds.add_terms(stationarity, direction.dual)
        rows = matrix.across.completed(matrix.G @ dx) + matrix.Gy @ dy
        rows[: problem.rows.n_inequalities] += direction.slack[bounds:]
        gaps = None
        if not point.strict:
            gaps = (
                np.concatenate([-dx[problem.bounds.lower], dx[problem.bounds.upper]])
                + direction.slack[:bounds]
            )
        pairs = (
            point.slack * direction.dual[: problem.m] + point.dual[: problem.m] * direction.slack
        )
        return Blocks(stationarity, gaps, rows, pairs)

    def solve_controlled(
        self, target: Blocks, metric: Metric, smallest: float, c_tilde: float
    ) -> tuple[Direction, Accuracy]:
        """Solve so that the whole residual obeys ‖ρ‖ <= δ_k ‖H‖, with δ_k from (A8)."""
        size, exact = metric.norm(self.point.H), self._linear.is_direct
        wanted = min(DELTA_CAP, c_tilde * smallest)
        delta = max(wanted, DELTA_FLOOR)
        aim, required = (EXACT, USABLE) if exact else (HEADROOM**2 * delta, HEADROOM * delta)
        direction, _ = self.solve(target, aim * size, required * size)
        residual = target - self.apply(direction)
        # Eliminating λ and w costs digits, which refinement on the whole system wins back.
        for _ in range(REFINEMENTS):
            if metric.norm(residual) <= aim / HEADROOM * size:
                break
            refined = direction + self.solve(residual, aim * size, required * size)[0]
            remaining = target - self.apply(refined)
            if not metric.norm(remaining) < 0.5 * metric.norm(residual):
                break
            direction, residual = refined, remaining
        reached = metric.norm(residual) / size
        if exact:
            return direction, Accuracy(reached=reached)
        delta = max(delta, 2 * reached if reached > delta else 0.0)
        return direction, Accuracy(delta, delta > wanted, reached)
