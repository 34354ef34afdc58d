"""Setting to 0 what has all but vanished.

Where all terms of an equation vanish, nothing says how small is small enough, and the judge accepts
only an exact 0. Interior iterates never get there by themselves.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsegnep.annotations import LEAST, TINY, Vector
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.result import Kind
from sparsegnep.solver.state import Move, State

# In the solver's units: what rounding leaves of a 0, and the tolerance of a simple root, of a
# double and of a flat one.
VANISHED = 1e-15, 1e-11, 1e-8, 1e-4, 1e-2
INSIDE = LEAST**2  # what is left of a slack or multiplier, so that the point stays inside


def _extrapolated(earlier: Point, point: Point, left: Vector) -> Iterate:
    """The step from `earlier`, continued until it has best covered what is `left` of some x."""
    across, way = point.problem.across, (point.x - earlier.x) * (left != 0)
    length = across.dot(left, way) / max(across.dot(way, way), TINY)
    pairs = zip(point.iterate, earlier.iterate, strict=True)
    x, dual, slack = (now + length * (now - before) for now, before in pairs)
    dual[: point.problem.m] = np.maximum(dual[: point.problem.m], INSIDE)
    return Iterate(x, dual, np.maximum(slack, INSIDE))


def roundings(state: State, earlier: Point | None = None) -> Iterator[Move]:
    """Moves to the point with more and more of its amounts and multipliers set to 0.

    Newton's method only creeps towards a multiple root, and all that is tied to it creeps along.
    So given an `earlier` point, the rest follows as it did in the step from there.
    """
    point, problem, bounds = state.point, state.point.problem, state.point.problem.bounds
    anchor, *_ = bounds.anchors(point.x)
    unit: Vector | float = state.scaling.row if state.scaling else 1.0
    multipliers, done = np.abs(point.row_multipliers) / unit, 0
    for threshold in VANISHED:
        of_x, of_rows = np.abs(point.x - anchor) <= threshold, multipliers <= threshold
        before, done = done, problem.across.count(of_x) + problem.across_rows.count(of_rows)
        if done == before:
            continue
        left = (anchor - point.x) * of_x
        base = _extrapolated(earlier, point, left) if earlier else point.iterate
        x = np.clip(np.where(of_x, anchor, base.x), bounds.lb + INSIDE, bounds.ub - INSIDE)
        x, dual, slack = bounds.keep_inside(x), base.dual.copy(), base.slack.copy()
        dual[bounds.count :][of_rows] = INSIDE
        slack[: bounds.count] = np.maximum(-bounds.values(x), INSIDE)
        rounded = evaluate(problem, Iterate(x, dual, slack), point.strict)
        force = rounded.gradient + rounded.derivatives.forces @ rounded.row_multipliers
        for variables, side, sign in bounds.each_side():
            held = np.maximum(sign * force[variables], INSIDE)
            dual[side] = np.where(of_x[variables], held, dual[side])
        rounded = evaluate(problem, Iterate(x, dual, slack), point.strict)
        yield Move(replace(state, point=rounded), Kind.POLISH)
