"""JH, or its transpose, for a given set of active constraints."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.analysis import Context
from sparsegnep.problem.patterns import compact
from sparsegnep.problem.states import States
from sparsegnep.sensitivity.linearisation import Linearisation
from sparsegnep.sensitivity.regular_system import RegularSystem

AIM = {True: 1e-8, False: 1e-6}  # the relative residual, by whether the solves are direct
REQUIRED = 1e-5  # and the one that is worth a stronger method
KRYLOV_GAIN = 1e-4  # per solve; rounding in the reduced system would stall a more exact one
INCONSISTENT = 1e-5  # and what is left where the system has no solution
REFINEMENTS = 10  # each must halve the residual
CANCELLED = 1e-6  # of the moves that make a residual: less than this may be rounding error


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
        self._stiffness = np.append(
            firmness, np.full(len(point.dual_scaling) - n - problem.m, np.inf)
        )
        self._stiffness *= point.dual_scaling[n:]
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
            point.dual_scaling[self._places],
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

    def _residual(self, step: Vector, shift: Vector) -> Vector:
        """Of the reduced system."""
        point, pins, n = self.point, self.point.pins, self.point.problem.n
        change, left = self._expanded(step, shift), shift.copy()
        of_F, of_rows = self._image(change)
        left[:n] += of_F + np.bincount(pins.variable, pins.sign * change[n + pins.constraint], n)
        left[n:][point.rows] += of_rows - change[n:][point.rows] / self._stiffness[point.rows]
        return np.asarray(left[self._places])

    def _refined(self, step: Vector, shift: Vector, least: float) -> Response:
        """The proximal point method from `step`. Residuals count against at least `least`."""
        regular, last, missed = self._regular, 0 * step, 0.0
        error = regular.norm(residual := self._residual(step, shift))
        size = max(error, least, TINY)
        for _ in range(REFINEMENTS):
            if error <= (aim := AIM[regular.is_direct] * size):
                break
            aim = aim if regular.is_direct else max(0.5 * aim, KRYLOV_GAIN * error)
            last, missed = regular.solve(-residual, aim, max(aim, REQUIRED * size))
            step, before = step + last, error
            if (error := regular.norm(residual := self._residual(step, shift))) > 0.5 * before:
                break
        self.worst_residual = max(self.worst_residual, missed / size)
        drifts = regular.norm(regular.proximal * last) > INCONSISTENT * size < error
        drift = self._expanded(last, 0 * shift) if drifts else None
        return Response(self._expanded(step, shift), drift)

    def response(self, shift: Vector) -> Response:
        """The change of the unknowns that makes up for a shift of the equations."""
        forced = shift[self.point.problem.n + self.point.pins.constraint[self._holds]]
        return self._refined(
            np.zeros(len(self._places)), shift, CANCELLED * float(np.linalg.norm(forced))
        )

    def flat_part(self, change: Vector) -> Vector:
        """Keeps what the equations leave undetermined, and shrinks all else."""
        size = float(np.linalg.norm(self.point.relative(change)))
        return self._refined(change[self._places], 0 * change, CANCELLED * size).change

    def openings(self, change: Vector, shift: Vector) -> Vector:
        """The change of each inequality's slack."""
        problem, pins = self.point.problem, self.point.pins
        values = shift[problem.n :].copy()
        values[pins.constraint] += pins.sign * change[pins.variable]
        values[self.point.rows] += self._image(change)[1]
        return -values[: problem.m]
