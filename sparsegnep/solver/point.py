"""An iterate with H evaluated at it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import ROUNDING, Vector
from sparsegnep.kernels.arithmetic import added, divided, moved, multiplied
from sparsegnep.kernels.fusion import EACH, SUM, fused, where
from sparsegnep.kernels.operands import times
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.functions import RowDerivatives
from sparsegnep.problem.patterns import read_only
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.equilibration import Equilibration
from sparsegnep.ranks.across import ALONE


@dataclass(frozen=True, eq=False)
class Direction:
    """A step in x, in the multipliers (λ, then those of h) and in w."""

    x: Vector
    dual: Vector
    slack: Vector

    def __add__(self, other: "Direction") -> "Direction":
        return Direction(self.x + other.x, self.dual + other.dual, self.slack + other.slack)


@dataclass(frozen=True)
class Blocks:
    """A vector with the rows of H (1)."""

    stationarity: Vector
    bounds: Vector | None  # g + w of the bounds; None where they are kept strictly
    rows: Vector  # g + w of the other inequalities, then h
    pairs: Vector  # λ ∘ w

    def __sub__(self, other: "Blocks") -> "Blocks":
        return Blocks(
            self.stationarity - other.stationarity,
            None if self.bounds is None or other.bounds is None else self.bounds - other.bounds,
            self.rows - other.rows,
            self.pairs - other.pairs,
        )


@dataclass(frozen=True, eq=False)
class Point:
    """z = (x, λ, w) with everything that was evaluated there. The aggregates equal B x."""

    problem: Problem
    x: Vector
    dual: Vector
    slack: Vector
    y: Vector
    gradient: Vector
    rows: Vector
    derivatives: RowDerivatives
    H: Blocks

    @property
    def strict(self) -> bool:
        """Whether the bounds' slacks are the distances to them."""
        return self.H.bounds is None

    @cached_property
    def is_finite(self) -> bool:
        """Whether the game is defined here."""
        vectors = self.H.stationarity, self.H.rows
        sums = [self.problem.across.sum_later(vector) for vector in (*vectors, self.y)]
        return bool(np.isfinite(sum(each() for each in sums)))

    @property
    def iterate(self) -> Iterate:
        """Without what was evaluated."""
        return Iterate(self.x, self.dual, self.slack)

    @property
    def row_multipliers(self) -> Vector:
        """Those of g without the bounds, and of h."""
        return self.dual[self.problem.bounds.count :]

    @property
    def original_x(self) -> Vector:
        """The user's x."""
        return self.problem.original_x(self.x)

    def moved(self, direction: Direction, length: float) -> "Point":
        """z + t d."""
        problem, bounds = self.problem, self.problem.bounds
        x, outside = _moved_between(self.x, length, direction.x, bounds.lb, bounds.ub)
        if self.strict and ALONE.any(outside):
            bounds.keep_inside(x)
        dual = moved(self.dual, length, direction.dual)
        slack = moved(self.slack, length, direction.slack)
        return evaluate(problem, Iterate(x, dual, slack), self.strict)


@fused(EACH, SUM)
def _moved_between(start: Vector, length: float, change: Vector, lb: Vector, ub: Vector) -> Any:
    x = start + length * change
    return x, (x <= lb) | (x >= ub)


@fused(EACH)
def _stationarity(of_rows: Vector, gradient: Vector, lower: Vector, upper: Vector) -> Any:
    return of_rows + gradient - lower + upper


@fused(EACH)
def _gap(g: Vector, slack: Vector, noise: float) -> Any:
    """Under a very loose limit g + w is all rounding error, and would swamp ‖H‖."""
    gap = g + slack
    return where(np.abs(gap) < noise * slack, 0.0, gap)


def evaluate(
    problem: Problem, iterate: Iterate, strict: bool = True, y: Vector | None = None
) -> Point:
    """Evaluate H (1)."""
    (x, dual, slack), bounds, g = iterate, problem.bounds, slice(problem.rows.n_inequalities)
    x, alignments = read_only(x), [problem.across_pairs.align_later(v) for v in (dual, slack)]
    y = problem.aggregates.values(x) if y is None else y
    gradient, rows = problem.costs.gradient(x, y), problem.rows.values(x, y)
    derivatives = problem.rows.derivatives(x, y)
    for align in alignments:
        align()
    of_rows = times(derivatives.forces, dual[bounds.count :])
    stationarity = _stationarity(of_rows, gradient, *bounds.sides(dual))
    primal = np.empty(len(rows))
    primal[g.stop :] = rows[g.stop :]
    _gap(rows[g], slack[bounds.count :], ROUNDING * strict, out=(primal[g],))
    gaps = None if strict else bounds.values(x) + slack[: bounds.count]
    H = Blocks(stationarity, gaps, primal, multiplied(dual[: problem.m], slack))
    return Point(problem, x, dual, slack, y, gradient, rows, derivatives, H)


def functions_at(problem: Problem, x: Vector) -> Point:
    """The game's functions at x, before any multipliers are known."""
    zeros = np.zeros(problem.bounds.count + problem.n_rows)
    return evaluate(problem, Iterate(x, zeros, zeros[: problem.m]))


def carried(point: Point, problem: Problem) -> Point:
    """The same iterate in another transform of its problem."""
    iterate = problem.from_original(point.problem.to_original(point.iterate))
    return evaluate(problem, iterate, point.strict)


def newton_matrix(point: Point, ratio: Vector | None = None) -> NewtonMatrix:
    """Eliminate w and the bounds' multipliers from JH, where `ratio` is λ/w, by default 1."""
    problem, rows = point.problem, point.derivatives
    ratio = np.ones(problem.m) if ratio is None else ratio
    S, U = problem.curvature(point.x, point.y, point.row_multipliers)
    barrier = added(*problem.bounds.sides(ratio)) if problem.bounds.count else np.zeros(problem.n)
    slack = np.zeros(problem.n_rows)
    divided(1.0, ratio[problem.bounds.count :], out=(slack[: problem.rows.n_inequalities],))
    G, Gy, as_written = rows.by_x, rows.by_y, None
    if rows.symmetric and (Gy.nnz or G is not rows.own):
        as_written = (G, Gy) if problem.rows.linear and Gy.nnz else None
        G, Gy = rows.own, sparse.csr_array(Gy.shape)
    units = problem.find(Equilibration)
    x_unit = units.x_unit if units else None
    return NewtonMatrix(
        S,
        U,
        rows.aggregate,
        G,
        Gy,
        rows.own,
        barrier,
        slack,
        x_unit,
        problem.states,
        problem.across_rows,
        as_written,
        problem.across_aggregates,
    )
