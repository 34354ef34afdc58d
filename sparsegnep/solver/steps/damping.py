"""What is added to the diagonal of JH: against rounding, singular points and saddles."""

from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.kernels.fusion import EACH, SUM, fused, where
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import product
from sparsegnep.kkt.inertia import Inertia, Restraints
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.refinement import Regularization
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Point

FLOOR = 1e-2  # of its unit: the size of a variable or multiplier that is 0
OVERRATED = 1e3  # times the costs at a point; within this, the start's multipliers are believed
GROWTH, YIELDING = 30, 10  # a multiplier grows at most so many times a step; under damping, less
PROBE = 1e-2  # in units of x: long enough for a bend to show above rounding

_IS_CONVEX: WeakKeyDictionary[Problem, bool] = WeakKeyDictionary()


@fused(EACH)
def _size(x: Vector, lb: Vector, ub: Vector, floor: float) -> Any:
    return np.minimum(np.abs(x), np.minimum(x - lb, ub - x)) + floor


@fused(EACH, SUM)
def _force(gradient: Vector, by_x: Vector, by_y: Vector, scaling: Vector) -> Any:
    """Also a vote: 1 where the scaling overrates that force, -1 where it does not, 0 for none."""
    force = np.abs(gradient) + by_x + by_y
    return force, (force > 0) * (2.0 * (OVERRATED * force < scaling) - 1)


@fused(EACH)
def _price(multipliers: Vector, floor: float, scaling: Vector) -> Any:
    return np.abs(multipliers) + floor * scaling


@fused(EACH)
def _per_unit(terms: Vector, more: Vector, otherwise: Vector, size: Vector) -> Any:
    total = terms + more
    return where(total > 0, total, otherwise) / size


class Diagonals:
    """Each is in proportion to the terms of its equation at the point, whatever the units."""

    def __init__(self, point: Point, scaling: DualScaling, matrix: NewtonMatrix) -> None:
        self._point, self._scaling, self.matrix = point, scaling, matrix

    def _stiffness(self, floor: float) -> tuple[Vector, Vector]:
        """The terms of each entry of F, and of each row, over the size of its own unknown."""
        point, scaling, matrix = self._point, self._scaling, self.matrix
        x, bounds, across = point.x, point.problem.bounds, point.problem.across
        size = _size(x, bounds.lb, bounds.ub, floor)
        totals = matrix.across_aggregates.completed_later(product(matrix.B, size, absolute=True))
        row_terms = point.problem.row_terms(point.derivatives, size)
        by_x, by_y = times(matrix.S, size, absolute=True), times(matrix.U, totals(), absolute=True)
        force, votes = _force(point.gradient, by_x, by_y, scaling.variable)
        believed = 1.0
        if across.sum(votes) >= 0:  # an unused penalty makes the start overrate the money at stake
            share = force / scaling.variable
            believed = min(1.0, OVERRATED * across.median(share[share > 0]))
        price = _price(point.row_multipliers, floor * believed, scaling.row)
        prices = times(matrix.E, price, absolute=True)
        of_rows = _per_unit(row_terms, 0.0, 1.0, price)
        return _per_unit(force, prices, scaling.variable, size), of_rows

    def regularization(self, primal: float, dual: float, proximal: bool = False) -> Regularization:
        """It changes each equation by these shares of its terms."""
        return Regularization(*self._units, primal, dual, proximal)

    @cached_property
    def _units(self) -> tuple[Vector, Vector]:
        return self._stiffness(FLOOR)

    @cached_property
    def proximal(self) -> Vector:
        """The term under which no variable moves much more than its size."""
        return self._stiffness(1.0)[0]

    def dual_regularization(self, damping: float) -> Vector:
        """Linearised rows may contradict each other, so a violated one yields at a price."""
        price = self._scaling.row + np.abs(self._point.row_multipliers)
        share = 1 / GROWTH + YIELDING * min(damping, 1)
        return np.asarray(share * np.abs(self._point.H.rows) / price)

    def inertia_correction(self, resources: Resources) -> Vector | None:
        """The least shift with which each player's step heads for a minimum; None for 0."""
        problem, matrix = self._point.problem, self.matrix
        if problem.convex or _IS_CONVEX.get(problem):
            return None
        hessian = OwnHessian(matrix.S, matrix.U, matrix.B, problem.players)
        is_dominant = problem.across.min_later(np.array(hessian.is_dominant()), 1)
        if problem.across.is_split:  # the factor needs them anyway, and they share a message
            _ = self._units
        if is_dominant():
            _IS_CONVEX[problem] = problem.affine
            return None
        length, least = np.abs(self._point.x) + 1, FLOOR * self.proximal
        test = Inertia(hessian, length, least, problem.players.costless, resources)
        softness = np.where(problem.followed, np.inf, matrix.slack)
        if problem.affine and problem not in _IS_CONVEX:  # one test may do for all steps
            h = slice(problem.rows.n_inequalities, None)
            equalities = Restraints(0 * length, matrix.Et[h], softness[h])
            _IS_CONVEX[problem] = problem.across.everywhere(test.is_convex()) or (
                not problem.across.any(test.correction(equalities) > 0)
            )
            if _IS_CONVEX[problem]:
                return None
        shift = test.correction(Restraints(matrix.barrier, matrix.Et, softness))
        # Among many players some are always near an inflection, and would leap far from it.
        leash = np.abs(self._point.H.stationarity) / length
        return np.asarray(shift + leash) if problem.across.any(shift > 0) else None

    def without_concave_rows(self) -> "Diagonals":
        """Linearised, a concave inequality errs on its safe side, so its curvature can go.

        Dropping it only where a player's problem bends down takes many more iterations.
        """
        point, problem = self._point, self._point.problem
        room = np.minimum(point.x - problem.bounds.lb, problem.bounds.ub - point.x)
        step = np.minimum(PROBE, 0.5 * room) * np.random.default_rng(0).uniform(-1, 1, problem.n)
        there, back = problem.row_values(point.x + step), problem.row_values(point.x - step)
        concave = there + back - 2 * point.rows < -MANY_ROUNDINGS
        concave[problem.rows.n_inequalities :] = False
        # An own row may be concave only in what the others do, which its holder does not choose.
        foreign = concave & (problem.rows.owner != SHARED) & point.derivatives.involve_others()
        if problem.across.any(foreign):
            concave[foreign] = self._bends_down(foreign, step)[problem.rows.owner[foreign]]
        if not problem.across.any(concave):
            return self
        S, U = problem.curvature(point.x, point.y, point.row_multipliers * ~concave)
        return Diagonals(point, self._scaling, replace(self.matrix, S=S, U=U))

    def _bends_down(self, rows: Vector, step: Vector) -> Vector:
        """Marks the players for whom these rows do so along their own part of the step."""
        point, problem = self._point, self._point.problem
        assert problem.rows.curvature is not None
        S, U = problem.rows.curvature(point.x, point.y, point.row_multipliers * rows)
        hessian = OwnHessian(S, U, self.matrix.B, problem.players)
        return problem.players.each(np.add, step * hessian.apply(step)) < 0
