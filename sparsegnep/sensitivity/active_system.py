"""JH, or its transpose, for a given set of active constraints."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, TINY, Sparse, Vector
from sparsegnep.newton.backends.factorization import Context
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.problem.patterns import compact
from sparsegnep.problem.states import States
from sparsegnep.sensitivity.linearisation import Linearisation
from sparsegnep.sensitivity.regular_system import RegularSystem

AIM, REQUIRED = 1e-8, 1e-5  # relative residuals: wished for, and worth a stronger method
INCONSISTENT = 1e-5  # and what is left where the system has no solution
REFINEMENTS = 10  # each must halve the residual
CANCELLED = 1e-6  # of the moves that pins force: what is left of less may be rounding error


class Response(NamedTuple):
    """A solution, and if there is none, the direction in which the unknowns run off."""

    change: Vector
    drift: Vector | None


class ActiveSystem:
    """`firmness` is λ/w per inequality. Variables that a pin holds, and slack rows, drop out."""

    def __init__(
        self, point: Linearisation, firmness: Vector, context: Context, *, transposed: bool = False
    ) -> None:
        self.point, self.firmness, self._context = point, firmness, context
        problem, pins, n = point.problem, point.pins, point.problem.n
        self._is_transposed = transposed
        self._stiffness = np.append(firmness, np.full(len(point.worth) - n - problem.m, np.inf))
        self._stiffness *= point.worth[n:]
        self._holds = np.isinf(self._stiffness[pins.constraint])
        self._springs = np.where(self._holds, 0.0, self._stiffness[pins.constraint])
        is_free = np.ones(n, dtype=bool)
        is_free[pins.variable[self._holds]] = False
        self._free, self._rows = (
            np.flatnonzero(is_free),
            np.flatnonzero(self._stiffness[point.rows]),
        )
        # Where the unknowns of the reduced system stand among all.
        self._places = np.append(self._free, n + problem.bounds.count + self._rows)
        self.worst_residual = 0.0

    @cached_property
    def transposed(self) -> "ActiveSystem":
        """The adjoint system."""
        return ActiveSystem(self.point, self.firmness, self._context, transposed=True)

    def with_firmness(self, firmness: Vector) -> "ActiveSystem":
        """The system for other active constraints."""
        return ActiveSystem(self.point, firmness, self._context)

    @cached_property
    def _regular(self) -> RegularSystem:
        point, free, rows, whole = self.point, self._free, self._rows, self.point.matrix
        pins, problem = point.pins, point.problem

        def part(block: Sparse, kept: Vector | None) -> Sparse:
            return compact((block if kept is None else block[kept])[:, free].sorted_indices())

        G = part(whole.G, rows)
        matrix = NewtonMatrix(
            *(part(whole.S, free), whole.U[free], part(whole.B, None), G, whole.Gy[rows]),
            G if whole.G is whole.Et else part(whole.Et, rows),
            np.bincount(pins.variable, self._springs, problem.n)[free],
            1 / self._stiffness[point.rows][rows],
            None if whole.x_unit is None else whole.x_unit[free],
        )
        if (states := problem.states) and not self._is_transposed:
            matrix = replace(
                matrix, states=States(np.searchsorted(free, states.parts), states.entry)
            )
        return RegularSystem(
            matrix,
            problem.players.owner[free],
            point.worth[self._places],
            rows >= problem.rows.n_inequalities,
            self._context,
            self._is_transposed,
        )

    def _image(self, change: Vector) -> tuple[Vector, Vector]:
        """What x and the rows' multipliers do to F, and to the rows."""
        matrix, n = self.point.matrix, self.point.problem.n
        dx, dv = change[:n], change[n:][self.point.rows]
        if self._is_transposed:
            by_y = matrix.U.T @ dx + matrix.Gy.T @ dv
            return matrix.S.T @ dx + matrix.G.T @ dv + matrix.B.T @ by_y, matrix.Et @ dx
        dy = matrix.B @ dx
        return matrix.S @ dx + matrix.U @ dy + matrix.E @ dv, matrix.G @ dx + matrix.Gy @ dy

    def _expanded(self, step: Vector, shift: Vector) -> Vector:
        """All unknowns, from those of the reduced system."""
        pins, n, holds = self.point.pins, self.point.problem.n, self._holds
        change, of_pins = np.zeros(len(shift)), shift[n + pins.constraint]
        change[pins.variable[holds]] = -(pins.sign * of_pins)[holds]
        change[self._places] = step
        pulls = self._springs * (pins.sign * change[pins.variable] + of_pins)
        force = (
            shift[:n] + self._image(change)[0] + np.bincount(pins.variable, pins.sign * pulls, n)
        )
        change[n + pins.constraint] = np.where(holds, -pins.sign * force[pins.variable], pulls)
        return change

    def response(self, shift: Vector) -> Response:
        """The change of the unknowns that makes up for a shift of the equations."""
        pins, n = self.point.pins, self.point.problem.n
        forced, left = self._expanded(np.zeros(len(self._places)), shift), shift.copy()
        of_F, of_rows = self._image(forced)
        left[:n] += of_F + np.bincount(pins.variable, pins.sign * forced[n + pins.constraint], n)
        left[n:][self.point.rows] += of_rows
        rhs, regular = -left[self._places], self._regular
        size = max(regular.norm(rhs), CANCELLED * float(np.linalg.norm(forced[:n])), TINY)
        step, error = np.zeros(len(rhs)), np.inf
        for _ in range(REFINEMENTS):  # of the proximal point method
            last, residual = regular.solve(rhs, AIM * size, REQUIRED * size)
            self.worst_residual = max(self.worst_residual, residual / size)
            step, rhs, before = step + last, regular.proximal * last, error
            if not AIM * size < (error := regular.norm(rhs)) < 0.5 * before:
                break
        drift = self._expanded(last, 0 * shift) if error > INCONSISTENT * size else None
        return Response(self._expanded(step, shift), drift)

    def flat_part(self, change: Vector) -> Vector:
        """Keeps what the equations leave undetermined, and shrinks all else."""
        step, regular = change[self._places], self._regular
        size = regular.norm(image := regular.times(step))
        aim = max(AIM * size, MANY_ROUNDINGS * float(np.linalg.norm(self.point.relative(change))))
        return self._expanded(
            step - regular.solve(image, aim, max(aim, REQUIRED * size))[0], 0 * change
        )

    def openings(self, change: Vector, shift: Vector) -> Vector:
        """The change of each inequality's slack."""
        problem, pins = self.point.problem, self.point.pins
        values = shift[problem.n :].copy()
        values[pins.constraint] += pins.sign * change[pins.variable]
        values[self.point.rows] += self._image(change)[1]
        return -values[: problem.m]
