"""Starting points."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.krylov.iterations import norm
from sparsegnep.newton.linear_solver import LinearSolver
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.refinement import Regularization
from sparsegnep.problem.patterns import squares, with_values
from sparsegnep.solver.point import Point, evaluate, keep_inside, newton_matrix, unpack
from sparsegnep.solver.scaling import Scaling, estimate_scaling
from sparsegnep.solver.start.magnitudes import column_units, variable_magnitudes

CENTRE = 10.0  # the scaled λw at the start; less lets μ fall before the point is feasible


def functions_at(form: StandardForm, x: Vector) -> Point:
    """The game's functions at x, before any multipliers are known."""
    zeros = np.zeros(form.n_bounds + form.n_rows)
    return evaluate(form, x, zeros, zeros[: form.m], True)


def _pushed_inside(form: StandardForm, x: Vector, margin: Vector | float) -> Vector:
    lb, ub = form.game.lb, form.game.ub
    margin = np.minimum(margin, 0.4 * (ub - lb))
    x = np.clip(x, lb + margin, ub - margin)
    keep_inside(form, x)
    return x


def _candidates(form: StandardForm, base: Vector) -> Iterator[Vector]:
    if form.game._affine and form.linear:
        yield base
    outside = (base <= form.game.lb) | (base >= form.game.ub)
    yield _pushed_inside(form, base, 1.0 * outside)
    yield _pushed_inside(form, base, 1e-2 / form.n * outside)
    yield _pushed_inside(form, base + np.random.default_rng(0).uniform(0.5, 1, form.n), 1e-2)


def _defined_point(form: StandardForm, base: Vector) -> Point:
    """A point near `base` where the game's functions are finite."""
    for candidate in _candidates(form, base):
        point = functions_at(form, candidate)
        S, _ = form.curvature(point.x, point.y, point.dual[form.n_bounds :])
        if point.is_finite and np.isfinite(S.data).all():
            return point
    bad = np.flatnonzero(~np.isfinite(point.rows))
    variable = form.game._variable_name(int(np.argmin(np.isfinite(point.H.stationarity))))
    culprit = form.row_name(int(bad[0])) if bad.size else f"a derivative by {variable}"
    raise ValueError(
        f"{culprit} is NaN or inf at the start; give bounds or an x0 where it is defined"
    )


def paper_start(form: StandardForm, guess: Vector | None) -> Point:
    """Section 7: λ⁰ = 10 and w⁰ = max(10, 5 - g(x⁰))."""
    point = functions_at(form, np.zeros(form.n) if guess is None else guess)
    if not point.is_finite:
        point = _defined_point(form, np.clip(point.x, form.game.lb, form.game.ub))
    g = np.concatenate([form.bounds(point.x), point.rows[: form.n_inequalities]])
    dual = np.concatenate([np.full(form.m, 10.0), np.zeros(form.n_rows - form.n_inequalities)])
    # The last term keeps g + w positive where 5 is below the rounding error of g.
    slack = np.maximum(10.0, np.maximum(5.0, 1e-14 * np.abs(g)) - g)
    return evaluate(form, point.x, dual, slack, False)


def _least_norm_move(
    form: StandardForm, rows: Vector, matrix: NewtonMatrix, units: Vector, linear: LinearSolver
) -> Vector:
    """The shortest move that meets the linearised equalities."""
    rhs = np.concatenate([np.zeros(form.n + form.n_inequalities), -rows[form.n_inequalities :]])
    if not rhs.any():
        return np.zeros(form.n)
    lengths = squares(matrix.G) @ units**2
    lengths[lengths == 0] = 1.0
    slack = np.where(np.arange(form.n_rows) < form.n_inequalities, 1e8 * lengths, 0.0)
    S, U = (with_values(block, np.zeros(block.nnz)) for block in (matrix.S, matrix.U))
    weights = np.concatenate([units, 1 / np.sqrt(lengths)])
    projection = replace(matrix, S=S, U=U, barrier=1 / units**2, slack=slack)
    linear.factor(projection, Regularization(projection.barrier, 1.0, lengths, 0.0, 1e-9), weights)
    move = linear.estimate(rhs, 1e-3 * norm(rhs * weights))[: form.n]
    linear.release()
    return move if np.isfinite(move).all() else np.zeros(form.n)


def centred_start(
    form: StandardForm, guess: Vector | None, linear: LinearSolver
) -> tuple[Point, Scaling]:
    """A point well inside the bounds, on the central path of its own scaling."""
    base = np.clip(0.0 if guess is None else guess, form.game.lb, form.game.ub)
    reference = _defined_point(form, base)
    matrix = linear.analyse(newton_matrix(reference, np.ones(form.m)))
    units, group = column_units(matrix), linear.structure.row_components
    rows = form.rows(base, form.game._aggregates(base)) if form.linear else reference.rows
    move = _least_norm_move(form, rows, matrix, units, linear)
    size, weight = variable_magnitudes(reference, matrix, base, move, units, group)
    del matrix, units  # for millions of variables, the start would set the peak memory
    # A guess is the user's choice among equilibria, so it is disturbed less.
    target = base + move if form.linear else reference.x
    x = _pushed_inside(form, target, size * (1.0 if guess is None else 0.1))
    reference_x = reference.x
    del reference, target, move, base
    point = functions_at(form, x)
    for _ in range(30):
        if point.is_finite:
            break
        point = functions_at(form, _pushed_inside(form, 0.5 * (point.x + reference_x), 0.0))
    point = point if point.is_finite else functions_at(form, reference_x)
    scaling = estimate_scaling(point, newton_matrix(point, np.ones(form.m)), size, group, weight)
    slack = np.concatenate([-form.bounds(point.x), scaling.row[: form.n_inequalities]])
    dual = np.concatenate(
        [CENTRE * scaling.pair / slack, np.zeros(form.n_rows - form.n_inequalities)]
    )
    x = point.x
    del point
    return evaluate(form, x, dual, slack, True), scaling


def earlier_point(form: StandardForm, z: Vector) -> Point:
    """An earlier result's iterate, made to fit this game's bounds."""
    x, dual, slack, _ = unpack(form, z)
    x = _pushed_inside(form, x, 0.0)
    slack[: form.n_bounds] = -form.bounds(x)
    dual[: form.m] = np.maximum(dual[: form.m], 1e-100)
    return evaluate(form, x, dual, np.maximum(slack, 1e-100), True)


def recentred(point: Point, scaling: Scaling, mu: float) -> Point:
    """Move a point off the boundary until each scaled λw is at least `mu`."""
    form, bounds = point.form, point.form.n_bounds
    unit, multipliers = scaling.slack(form), np.maximum(point.dual[: form.m], 1e-100)
    # A slack beside a large multiplier needs less room than one beside a small one.
    room = np.minimum(np.sqrt(mu) * unit, mu * scaling.pair / multipliers)
    margin = np.zeros(form.n)
    margin[form.lower] = room[: form.n_lower]
    above = np.zeros(form.n)
    above[form.upper] = room[form.n_lower : bounds]
    x = _pushed_inside(
        form, point.x, np.where(point.x - form.game.lb < form.game.ub - point.x, margin, above)
    )
    g = form.rows(x, form.game._aggregates(x))[: form.n_inequalities]
    slack = np.concatenate([-form.bounds(x), np.maximum(-g, room[bounds:])])
    dual = point.dual.copy()
    dual[: form.m] = np.clip(
        multipliers, mu * scaling.pair / slack, max(100 * mu, 1.0) * scaling.pair / slack
    )
    return evaluate(form, x, dual, slack, True)
