"""The line search for where the residual is no guide: the players' costs must fall instead.

A game has no common cost, but the work that F does along a step can be integrated. With the
barrier and a price on violations, that is an exact penalty function wherever the game has a
potential. A step is good if it keeps a share of what the linearised game promises. Judging it by
the size of Newton's next correction instead is slow in curved valleys, and can cycle.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, Vector
from sparsegnep.solver.point import Blocks, Direction, Point
from sparsegnep.solver.steps.newton_system import NewtonSystem
from sparsegnep.solver.steps.step_length import CAPS, CLIPPED_SHARE, clipped, with_true_slacks

KEPT = 0.1  # of the promised gain
SURCHARGE = 1.5  # a penalty must exceed its multiplier
WORSE = 10  # times the violation, or a unit of it: a cost may fall without end beyond the rows
DEEPEST = 0.99  # the share by which a multiplier, or a curved row's slack, may fall
ROUGH = 1e-3  # the accuracy of a correction


class Descent:
    """A direction towards λ ∘ w = `centre`. No row's violation costs less than `least_price`."""

    def __init__(
        self, system: NewtonSystem, direction: Direction, centre: Vector, least_price: Vector
    ) -> None:
        self._system, self._direction, self._centre = system, direction, centre
        self._point = point = system.point
        problem = point.problem
        self._dot, self._rows = problem.across.dot, slice(problem.bounds.count, None)
        self._dot_rows, self._dot_pairs = problem.across_rows.dot, problem.across_pairs.dot
        before, ratio = point.row_multipliers, point.dual[: point.problem.m] / point.slack
        self._aimed = before + direction.dual[self._rows]
        self._price = SURCHARGE * np.maximum(np.abs(self._aimed), np.abs(before)) + least_price
        self._change = system.apply(direction).rows
        # What a full step promises, by going downhill and by mending violations.
        self.by_moving = system.curvature(direction.x) + self._dot_pairs(ratio, direction.slack**2)
        self.by_mending = self._charged(-self._change)

    def _charged(self, violations: Vector) -> float:
        """Their price, less what the multipliers in the forces already count."""
        dot = self._dot_rows
        return dot(self._price, np.abs(violations)) - dot(self._aimed, violations)

    def follows_a_potential(self) -> bool:
        """Whether such steps cannot cycle: there is a potential, and it really falls."""
        point, dot = self._point, self._dot
        rounding = FEW_ROUNDINGS * dot(np.abs(point.gradient), np.abs(point.x))
        violated = self._dot_rows(np.abs(self._aimed), np.abs(point.H.rows))
        return self.by_moving > max(violated, rounding) and self._system.is_symmetric()

    def _way(self, length: float, longest: float) -> Direction:
        """What would cross 0 is clipped; up to the `longest` step, never a bound or linear row."""
        whole, kept = self._direction, clipped(self._point, self._direction, DEEPEST / length)
        if length > longest:
            return kept
        hard = slice(None if self._point.problem.rows.linear else self._rows.start)
        kept.slack[hard] = whole.slack[hard]
        return replace(kept, x=whole.x)

    def _row_errors(self, reached: Point, length: float) -> Vector:
        """Against their linearisation; 0 for those that hold all the same."""
        errors = reached.H.rows - self._point.H.rows - length * self._change
        return np.asarray(errors * (with_true_slacks(reached).H.rows != 0))

    def trials(
        self, longest: float, shortest: float, beyond: bool
    ) -> Iterator[tuple[Point, float, bool]]:
        """Points, each with its step length and whether it keeps enough of the promise.

        Players who roll off saddles would reach their bounds one per step, unless the first
        trials go `beyond` the boundary.
        """
        lengths = [cap for cap in CAPS if beyond and cap > 2 * longest]
        lengths += takewhile(lambda length: length >= shortest, (longest / 2**k for k in count()))
        for length in lengths:
            way = self._way(length, longest)
            if (reached := self._point.moved(way, length)).is_finite:
                left = (1 - KEPT) * length * (self.by_moving + self.by_mending)
                left -= self._lost_in_costs(way, reached, length)
                yield self._judged(reached, length, left)
                if length == longest and not reached.problem.rows.linear:
                    yield from (self._judged(p, length, left) for p in self._back(reached, length))

    def _lost_in_costs(self, way: Direction, reached: Point, length: float) -> float:
        """What the curvature of the costs and of the barrier takes, by Simpson's rule."""
        point, direction, dot = self._point, self._direction, self._dot
        start, middle, end = (
            at.gradient + at.derivatives.forces @ self._aimed
            for at in (point, point.moved(way, 0.5 * length), reached)
        )
        planned = length * direction.slack
        barrier = self._dot_pairs(
            self._centre, planned / point.slack - np.log(reached.slack / point.slack)
        )
        unplanned = (reached.slack - point.slack - planned)[self._rows]
        barrier += self._dot_rows(self._aimed[: len(unplanned)], unplanned)
        mean_rise = (0.5 * (end - start) + 2 * (middle - start)) / 3
        return barrier + length * (dot(mean_rise, way.x) + dot(start, way.x - direction.x))

    def _judged(self, reached: Point, length: float, left: float) -> tuple[Point, float, bool]:
        errors, g = self._row_errors(reached, length), slice(reached.problem.rows.n_inequalities)
        errors[g] = np.maximum(errors[g], 0)
        reached, norm = with_true_slacks(reached), reached.problem.across_rows.norm
        bounded = norm(reached.H.rows) < WORSE * max(norm(self._point.H.rows), 1)
        return reached, length, bounded and self._charged(errors) <= left

    def _back(self, reached: Point, length: float) -> Iterator[Point]:
        """Back onto curved rows, which would otherwise refuse good steps (Maratos's effect)."""
        problem, errors = reached.problem, self._row_errors(reached, length)
        norm, size = problem.across.norm, np.abs(reached.x) + 1
        target = Blocks(np.zeros(problem.n), None, -errors, np.zeros(problem.m))
        back = self._system.estimate(target, ROUGH * problem.across_rows.norm(errors), np.inf)
        if 0 < norm(back.x / size) < length * norm(self._direction.x / size):
            back = replace(clipped(reached, back, CLIPPED_SHARE), dual=0 * back.dual)
            yield reached.moved(back, 1.0)
