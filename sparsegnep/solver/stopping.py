"""Relative residuals of the user's own problem, player by player."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.problem.patterns import magnitudes
from sparsegnep.solver.point import Point
from sparsegnep.solver.result import Residuals
from sparsegnep.solver.scaling import Scaling

# Where all of a player's terms vanish, errors count against this share of their magnitude
# at the start, or of 1 if that is less: a start far out must not loosen the test.
FLOOR = 1e-2
ROUNDING = 1e-6  # times tol = 1e-8, about fifty units in the last place


def _with_player_mean(point: Point, values: Vector, unit: Vector, share: float) -> Vector:
    """Add to each value a share of its player's mean, taken in scaled units."""
    form = point.form
    mean = np.add.reduceat(values / unit, form.player_starts) / form.game.sizes
    return np.asarray(values + share * unit * np.repeat(mean, form.game.sizes))


def variable_sizes(point: Point, scaling: Scaling) -> Vector:
    """The magnitude against which an error in each variable counts."""
    return _with_player_mean(point, np.abs(point.x), scaling.x, 0.1) + FLOOR * np.minimum(
        scaling.x, 1
    )


def row_sizes(point: Point, sizes: Vector) -> Vector:
    """The magnitude of each row's terms."""
    rows = point.derivatives
    terms = magnitudes(rows.by_x) @ sizes
    if rows.by_y.nnz:
        terms += magnitudes(rows.by_y) @ (magnitudes(rows.aggregate) @ sizes)
    return np.where(terms > 0, terms, FLOOR)


def violations(point: Point) -> Vector:
    """By how much each row of g and h is violated."""
    violated = np.abs(point.rows)
    violated[: point.form.n_inequalities] = np.maximum(point.rows[: point.form.n_inequalities], 0)
    return violated


def gradient_sizes(point: Point, scaling: Scaling) -> Vector:
    """The magnitude against which an error in each row of F counts."""
    form, absolute = point.form, np.abs(point.x)
    multipliers, own = point.dual[form.n_bounds :], point.derivatives.own
    S, U = form.curvature(point.x, point.y, multipliers)
    sums = np.abs(S @ point.x + U @ point.y) + np.abs(point.derivatives.forces @ multipliers)
    terms = magnitudes(S) @ absolute + magnitudes(U) @ np.abs(point.y)
    terms += magnitudes(own).T @ np.abs(multipliers)
    # Terms that cancel excuse their rounding error only up to a cap, or else running off
    # to infinity along a singular direction would pass.
    sizes = 0.01 * sums + np.minimum(ROUNDING * terms, 100 * sums + 1)
    sizes = np.abs(point.gradient) + np.nan_to_num(sizes, posinf=0.0)
    # Far out, a small gradient such as that of log x is still a large gain.
    floor = FLOOR * np.minimum(scaling.gradient, 1) * scaling.x / np.maximum(absolute, scaling.x)
    return np.asarray(_with_player_mean(point, sizes, scaling.gradient, 1.0) + floor)


def relative_residuals(point: Point, scaling: Scaling) -> Residuals:
    """These use x and the multipliers alone, never the solver's slacks."""
    form, bounds = point.form, point.form.n_bounds
    sizes, forces = variable_sizes(point, scaling), gradient_sizes(point, scaling)
    rows, distance = row_sizes(point, sizes), -form.bounds(point.x)
    primal = max(
        (violations(point) / rows).max(initial=0.0),
        (-distance / form.at_bounds(sizes)).max(initial=0.0),
    )
    dual = (np.abs(point.H.stationarity) / forces).max()
    gaps = np.zeros(form.n)
    # Without an interior λ grows without bound; beyond the gradient it adds no error.
    pressure = np.minimum(point.dual[:bounds], form.at_bounds(forces))
    form.add_bound_terms(gaps, pressure * np.abs(distance), +1)
    by_player = [np.add.reduceat(terms, form.player_starts) for terms in (gaps, sizes * forces)]
    g = slice(form.n_inequalities)
    influence = point.dual[bounds : form.m] * (magnitudes(point.derivatives.own) @ (1 / forces))[g]
    of_rows = np.minimum(influence, 1) * np.maximum(-point.rows[g], 0) / rows[g]
    gap = max((by_player[0] / by_player[1]).max(), of_rows.max(initial=0.0))
    return Residuals(float(primal), float(dual), float(gap))


def has_diverged(point: Point, scaling: Scaling) -> bool:
    """Whether x is so large that rounding would hide any residual."""
    if max(point.x.max(), -point.x.min()) <= 1e8:
        return False
    offset = np.abs(np.clip(0.0, point.form.game.lb, point.form.game.ub))
    return not (np.abs(point.x) <= 1e11 * (scaling.x + offset + 1e-3)).all()
