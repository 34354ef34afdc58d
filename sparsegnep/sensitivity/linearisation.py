"""The KKT conditions at a solution, linearised and in units of about 1.

Their *equations* are F, the bounds, g and h, and their *unknowns* are x and a multiplier for each
of the others. So one index serves both.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import ROUNDING, TINY, Sparse, Vector
from sparsegnep.certify.scales import Scales
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.problem.patterns import magnitudes, scaled, with_values
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.equilibration import power_of_two

NEGLIGIBLE = 3e-10  # of its unit: a slack or multiplier that the default tolerance cannot resolve
DECIDED = 1e3  # by this factor a multiplier must outweigh its slack, or the reverse


class Pins(NamedTuple):
    """The constraints on a single variable: its bounds, or its fixed value."""

    variable: Vector
    sign: Vector  # of the constraint's derivative
    constraint: Vector


class Linearisation:
    """`shift_unit` and `unit` turn the equations and the unknowns back into the problem's."""

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self.problem, bounds, m = problem, problem.bounds, problem.m
        x = bounds.keep_inside(iterate.x.copy())
        scales = Scales(problem, x, iterate.dual[bounds.count :])
        length, force = _lengths_and_forces(scales)
        size, price = _sizes_and_prices(scales, length, force)
        money = float(np.median(force * length))
        of_constraints = np.append(bounds.spread(length), size)
        self.shift_unit = np.append(money / length, of_constraints)
        self.unit = np.append(length, money / of_constraints)
        # What a unit of each variable and constraint is worth, as a share of that money.
        self.dual_scaling = np.append(
            force * length, np.append(bounds.spread(force), price) * of_constraints
        )
        self.dual_scaling /= money
        self.pins, self.rows = _pins(problem), slice(bounds.count, -len(bounds.fixed) or None)
        self.matrix = _scaled_matrix(scales, length, size, money)
        pairs = slice(problem.n, problem.n + m)
        self.slack = np.maximum(iterate.slack, 0) / self.shift_unit[pairs]
        self.pressure = np.maximum(iterate.dual[:m], 0) / (self.unit * self.dual_scaling)[pairs]

    def firmness(self) -> Vector:
        """λ/w per inequality: infinite if it is active, 0 if not, and in between if undecided."""
        ratio = (self.pressure + NEGLIGIBLE) / (self.slack + NEGLIGIBLE)
        return np.where(ratio > DECIDED, np.inf, ratio * (ratio > 1 / DECIDED))

    def relative(self, change: Vector) -> Vector:
        """A change of the unknowns, with each multiplier's as a share of its dual scaling."""
        n = self.problem.n
        return np.append(change[:n], change[n:] / self.dual_scaling[n:])


def _positive(values: Vector) -> Vector:
    """Those that say nothing are replaced by the median of the others."""
    is_known = (values > TINY) & np.isfinite(values)
    return np.where(is_known, values, np.median(values[is_known]) if is_known.any() else 1.0)


def _lengths_and_forces(scales: Scales) -> tuple[Vector, Vector]:
    """The judge's for a variable in use, and no finer than rounding resolves."""
    length, force = np.maximum(scales.length, scales.typical), scales.of_forces.copy()
    length = np.where(length > ROUNDING * np.abs(scales.x), length, scales.reach)
    length[scales.problem.bounds.fixed] = force[scales.problem.bounds.fixed] = np.nan
    length = np.maximum(_positive(length), ROUNDING * np.abs(scales.x))
    return power_of_two(length), np.maximum(_positive(force), scales.force_rounding)


def _sizes_and_prices(scales: Scales, length: Vector, force: Vector) -> tuple[Vector, Vector]:
    """Of each row. Its price is the harmonic mean of those that would match a holder's force."""
    problem, own = scales.problem, scales.rows.own
    size = power_of_two(_positive(problem.row_terms(scales.rows, length)))
    holders = with_values(own, 1.0 * (own.data != 0)) @ np.ones(problem.n)
    price = holders / (magnitudes(own) @ (1 / force))
    return size, np.where(holders > 0, price, np.median(force * length) / size)


def _pins(problem: Problem) -> Pins:
    bounds, end = problem.bounds, problem.bounds.count + problem.n_rows
    constraint = np.r_[: bounds.count, end - len(bounds.fixed) : end]
    return Pins(
        np.append(bounds.spread(np.arange(problem.n)), bounds.fixed),
        np.where(constraint < bounds.n_lower, -1.0, 1.0),
        constraint,
    )


def _scaled_matrix(scales: Scales, length: Vector, size: Vector, money: float) -> NewtonMatrix:
    """Without the pins, and with nothing on the diagonal."""
    problem, given = scales.problem, scales.rows
    rows = problem.n_rows - len(problem.bounds.fixed)

    def of_rows(block: Sparse, columns: Vector | None) -> Sparse:
        block = scaled(block, 1 / size, columns)
        return block[:rows] if rows < problem.n_rows else block

    G = Et = of_rows(given.own, length)
    Gy = sparse.csr_array((rows, problem.aggregates.size))
    if not given.symmetric:
        G, Gy = of_rows(given.by_x, length), of_rows(given.by_y, None)
    S, U = scaled(scales.S, length / money, length), scaled(scales.U, length / money)
    B = scaled(given.aggregate, None, length)
    return NewtonMatrix(S, U, B, G, Gy, Et, np.zeros(problem.n), np.zeros(rows), length)
