"""An iterate with H evaluated at it, and the layout of z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import RowDerivatives, StandardForm
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.problem.patterns import keep_entries


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Point:
    """z = (x, λ, w) with everything that was evaluated there. The aggregates equal B x."""

    form: StandardForm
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
        return bool(np.isfinite(self.H.stationarity.sum() + self.H.rows.sum() + self.y.sum()))

    def moved(self, direction: Direction, length: float) -> "Point":
        """z + t d."""
        x = self.x + length * direction.x
        if self.strict:
            keep_inside(self.form, x)
        dual, slack = self.dual + length * direction.dual, self.slack + length * direction.slack
        return evaluate(self.form, x, dual, slack, self.strict)


def keep_inside(form: StandardForm, x: Vector) -> None:
    """Undo any rounding that took x onto or across a bound."""
    lb, ub = form.game.lb, form.game.ub
    outside = np.flatnonzero((x <= lb) | (x >= ub))
    if outside.size:
        lower, upper = lb[outside], ub[outside]
        x[outside] = np.clip(x[outside], np.nextafter(lower, upper), np.nextafter(upper, lower))


def evaluate(
    form: StandardForm,
    x: Vector,
    dual: Vector,
    slack: Vector,
    strict: bool,
    y: Vector | None = None,
) -> Point:
    """Evaluate H (1)."""
    bounds, inequalities = form.n_bounds, form.n_inequalities
    x = x.view()
    x.flags.writeable = False  # a callback must not change the iterate
    y = form.game._aggregates(x) if y is None else y
    gradient, rows, derivatives = form.gradient(x, y), form.rows(x, y), form.derivatives(x, y)
    stationarity = derivatives.forces @ dual[bounds:]
    stationarity += gradient
    form.add_bound_terms(stationarity, dual, -1)
    primal = rows.copy()
    primal[:inequalities] += slack[bounds:]
    if strict:
        # Under a very loose limit g + w is all rounding error, and would swamp ‖H‖.
        primal[:inequalities][np.abs(primal[:inequalities]) < 1e-14 * slack[bounds:]] = 0.0
    gaps = None if strict else form.bounds(x) + slack[:bounds]
    H = Blocks(stationarity, gaps, primal, dual[: form.m] * slack)
    return Point(form, x, dual, slack, y, gradient, rows, derivatives, H)


def newton_matrix(point: Point, ratio: Vector) -> NewtonMatrix:
    """Eliminate w and the bounds' multipliers from JH, where `ratio` is λ/w."""
    form, rows = point.form, point.derivatives
    S, U = form.curvature(point.x, point.y, point.dual[form.n_bounds :])
    barrier, slack = np.zeros(form.n), np.zeros(form.n_rows)
    form.add_bound_terms(barrier, ratio, +1)
    slack[: form.n_inequalities] = 1 / ratio[form.n_bounds :]
    G, Gy = rows.by_x, rows.by_y
    if rows.symmetric:
        G, Gy = rows.own, keep_entries(Gy, np.zeros(Gy.nnz, dtype=bool))
    return NewtonMatrix(S, U, rows.aggregate, G, Gy, rows.own, barrier, slack)


def pack(form: StandardForm, x: Vector, dual: Vector, slack: Vector, y: Vector) -> Vector:
    """The layout of KKTSystem, in which merged copies appear as they were given."""
    bounds, multipliers = form.n_bounds, form.as_given(dual[form.n_bounds :])
    of_g, of_h = np.split(multipliers, [form.given_inequalities])
    slacks = (slack[:bounds], form.as_given(slack[bounds:]))
    return np.concatenate([x, dual[:bounds], of_g, *slacks, of_h, y])


def packed_size(form: StandardForm) -> int:
    """The length of z."""
    return int(form.n + 2 * form.n_bounds + form.given_inequalities + len(form.source) + form.k)


def unpack(form: StandardForm, z: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """x, multipliers, slacks and aggregates, from the layout of `pack`."""
    bounds, given = form.n_bounds, form.given_inequalities
    sizes = [form.n, bounds, given, bounds, given, len(form.source) - given]
    x, of_bounds, of_g, bound_slack, slack, of_h, y = np.split(z, np.cumsum(sizes))
    dual = np.concatenate([of_bounds, np.concatenate([of_g, of_h])[form.kept]])
    slack = np.concatenate([slack, of_h])[form.kept][: form.n_inequalities]
    return x, dual, np.concatenate([bound_slack, slack]), y
