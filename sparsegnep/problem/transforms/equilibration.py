"""Measuring variables and rows in units in which they are about 1."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsegnep.annotations import LEAST, Sparse, Vector
from sparsegnep.kernels.arithmetic import divided, multiplied
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Aggregates, Costs, Pair, RowDerivatives, computed_once
from sparsegnep.problem.patterns import read_only, scaled
from sparsegnep.problem.problem import Iterate, Problem, Transform


def power_of_two(values: Vector) -> Vector:
    """The nearest one by which bounds can be divided."""
    return np.asarray(np.ldexp(0.5, np.frexp(np.clip(values, LEAST, 1 / LEAST) * np.sqrt(2))[1]))


class Equilibration(Transform):
    """The units are powers of two, so that the way there and back is exact.

    Costs keep their unit: one per player would make the shared rows unsymmetric.
    """

    keeps_pattern = True

    def __init__(self, source: Problem, x_unit: Vector, row_unit: Vector) -> None:
        super().__init__(source)
        self.x_unit, self.row_unit = power_of_two(x_unit), power_of_two(row_unit)
        self._last = np.empty(0), np.empty(0)

    @cached_property
    def bound_and_row_units(self) -> Vector:
        """Those of the slacks, and the inverse of those of the multipliers."""
        return np.append(self.source.bounds.spread(self.x_unit), self.row_unit)

    def x_back(self, x: Vector) -> Vector:
        given, converted = self._last
        if x is not given:
            converted = read_only(multiplied(x, self.x_unit))
            if not x.flags.writeable:  # each of a point's functions asks for the same
                self._last = x, converted
        return converted

    def back(self, iterate: Iterate) -> Iterate:
        (x, dual, slack), units = iterate, self.bound_and_row_units
        return Iterate(self.x_back(x), dual / units, slack * units[: len(slack)])

    def forth(self, iterate: Iterate) -> Iterate:
        (x, dual, slack), units = iterate, self.bound_and_row_units
        return Iterate(x / self.x_unit, dual * units, slack / units[: len(slack)])


def equilibrated(problem: Problem, x_unit: Vector, row_unit: Vector) -> Problem:
    """The problem in about these units."""
    units = Equilibration(problem, x_unit, row_unit)
    unit, x_back = units.x_unit, units.x_back
    costs, aggregates, rows = problem.costs, problem.aggregates, problem.rows
    curvature = rows.curvature

    def gradient(x: Vector, y: Vector) -> Vector:
        values = costs.gradient(x_back(x), y)
        multiplied(values, unit, out=(values,))
        return values

    def of_gradient(pair: Pair) -> Pair:
        return scaled(pair[0], unit, unit), scaled(pair[1], unit)

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        given, inverse = rows.derivatives(x_back(x), y), 1 / units.row_unit
        by_x: Sparse = scaled(given.by_x, inverse, unit)
        own = by_x if given.own is given.by_x else scaled(given.own, inverse, unit)
        by_y, aggregate = scaled(given.by_y, inverse), scaled(given.aggregate, None, unit)
        return RowDerivatives(by_x, by_y, own, aggregate, given.symmetric)

    return replace(
        problem,
        bounds=Bounds(
            _divided(problem.bounds.lb, unit),
            _divided(problem.bounds.ub, unit),
            problem.bounds.variable_name,
        ),
        costs=Costs(
            gradient,
            computed_once(lambda x, y: of_gradient(costs.jacobian(x_back(x), y)), costs.affine),
            affine=costs.affine,
        ),
        aggregates=Aggregates(
            aggregates.size,
            (lambda x: aggregates.values(x_back(x))) if aggregates.size else aggregates.values,
            lambda x: scaled(aggregates.jacobian(x_back(x)), None, unit),
            common=aggregates.common,
        ),
        rows=replace(
            rows,
            values=lambda x, y: divided(rows.values(x_back(x), y), units.row_unit),
            derivatives=computed_once(derivatives, rows.linear),
            curvature=curvature
            and (lambda x, y, v: of_gradient(curvature(x_back(x), y, v / units.row_unit))),
        ),
        transform=units,
    )


def _divided(bound: Vector, unit: Vector) -> Vector:
    """Bounds of 0 and infinity take no memory, and stay that way."""
    in_units = bound / unit
    return bound if np.array_equal(in_units, bound) else in_units
