"""Reading a nonlinear game's forces again near the bounds, where derivatives may deceive."""

import numpy as np

from sparsegnep.annotations import LEAST, ROUNDING, Vector
from sparsegnep.certify.scales import BALANCED, Scales
from sparsegnep.kernels.products import product
from sparsegnep.problem.patterns import column_maxima, read_only

POLE = 1e4  # roundings of x, within which even the slope of a logarithm promises a pull's end


def _pressure_at(scales: Scales, x: Vector) -> Vector:
    """The force towards the anchors at another x, with the same multipliers."""
    problem, x = scales.problem, read_only(scales.problem.bounds.keep_inside(x))
    y = problem.aggregates.values(x)
    force = problem.costs.gradient(x, y) + product(problem.rows.derivatives(x, y).forces, scales.v)
    force[problem.bounds.fixed] = 0.0  # its own row takes up any
    return np.asarray(force * scales.inwards)


def pull_on_bounds(scales: Scales, is_held: Vector) -> Vector:
    """How much of the force that holds these variables would be gone on their bounds.

    From a flat tail, any bound looks near.
    """
    if not scales.across.any(is_held):
        return np.zeros(len(is_held))
    pressure = _pressure_at(scales, np.where(is_held, scales.anchor, scales.x))
    return np.asarray(np.fmax(scales.pressure - scales.force_rounding - pressure, 0) * is_held)


def beside_bounds(scales: Scales) -> tuple[Vector, Vector]:
    """Marks two kinds of variables that are within rounding of a bound.

    The first come to rest within the rounding of the rows that price them, like a tiny logit
    share. The second are on a pole, whose pull only seems to be rounding error.
    """
    per_unit = column_maxima(scales.rows.own, 1 / scales.row_rounding, 1)
    is_priced = (scales.prices > BALANCED * scales.slope) & (per_unit > 0)
    of_rows = np.where(is_priced, 1 / per_unit, 0.0)
    step = np.maximum(of_rows, POLE * (ROUNDING * np.abs(scales.x) + LEAST))
    is_near = scales.from_bound & (scales.distance <= of_rows) & (scales.stiffness > 0)
    if not scales.across.any(is_near):
        return is_near, is_near
    beyond = _pressure_at(scales, scales.x + is_near * step * scales.inwards)
    pull = -_pressure_at(scales, np.array(scales.x))  # with the traces that `scales` has cleared
    is_pulled = pull > ROUNDING * scales.prices  # less is left where a price balances a slope
    should_cease = is_pulled & (scales.stiffness * step > 2 * pull)
    return is_near & (beyond > 0) & (step == of_rows), is_near & should_cease & (beyond < 0)
