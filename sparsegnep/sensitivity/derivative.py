"""The derivative of some outputs by some parameters, or the reason why there is none."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import working
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.libraries import Singular
from sparsegnep.linalg.resources import Resources
from sparsegnep.linalg.threads import limited_threads
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.sensitivity.active_system import ActiveSystem
from sparsegnep.sensitivity.kinks import NoWayOn, Side, sharpened, undecided
from sparsegnep.sensitivity.linearisation import Linearisation

TRANSPOSING = 4  # solves take about as long as factoring the transpose
FLAT, PROBES = 1e-5, 5  # an output is not unique if so many solves leave this share of a change
KINK = 1e-6, 1e-3  # the least relative jump of a derivative that counts, by the result's accuracy
NOISE = 1e-8  # of its terms: what is left of a derivative that is 0
INACCURATE = 1e-4  # a residual that the user should hear of
OWN_SIDES = 16  # parameters up to which each is raised alone, which may take a factorisation
NAMED = 3  # constraints in a message
UNDEFINED = "a derivative of the game or of the expression is NaN or inf at this result"


class NotUnique(ValueError):
    """An output, whose index is the only argument, differs among the equilibria."""


@dataclass(frozen=True)
class Question:
    """Parameters shift the equations of a solved problem, and outputs read its unknowns.

    Both follow the layout of `Linearisation`. `direct` is what the parameters do to the outputs
    by themselves. Unless it `seeks_sides`, a kink is only reported.
    """

    problem: Problem
    iterate: Iterate
    shifts: LinearOperator
    outputs: LinearOperator
    direct: Vector | float = 0.0
    seeks_sides: bool = True


def derivative(question: Question, threads: int = 1) -> tuple[Vector, list[str]]:
    """Outputs x parameters, and warnings. Raises ValueError where there is no derivative."""
    with _solving(question, threads) as solver:
        return solver.checked()


def unchecked_derivative(question: Question, threads: int = 1) -> Vector:
    """For a search, which needs some slope even at a kink: there it lies between the sides'."""
    with _solving(question, threads) as solver:
        return np.asarray(solver.columns(solver.base, solver.every) + question.direct)


@contextmanager
def _solving(question: Question, threads: int) -> Iterator["_Solver"]:
    with working(threads, question.problem.n), limited_threads(1), np.errstate(all="ignore"):
        try:
            yield _Solver(question, Context(Resources(threads)))
        except Singular as error:
            raise ValueError(f"there is no derivative at this result: {error}") from None


class _Solver:
    def __init__(self, question: Question, context: Context) -> None:
        self._question, self._point = question, Linearisation(question.problem, question.iterate)
        self.base = sharpened(ActiveSystem(self._point, self._point.firmness(), context))
        self.every = np.arange(question.shifts.shape[1])
        self._random, self._residual = np.random.default_rng(0), 0.0
        self._mixture = self._random.uniform(1, 2, len(self.every))

    def _shift(self, parameters: Vector, steps: Vector | float = 1.0) -> Vector:
        direction = np.zeros(len(self.every))
        direction[parameters] = steps
        shift = self._question.shifts.matvec(direction) / self._point.shift_unit
        if not np.isfinite(shift).all():
            raise ValueError(UNDEFINED)
        return np.asarray(shift)

    def _read(self, change: Vector) -> Vector:
        return np.asarray(self._question.outputs.matvec(change * self._point.unit))

    def columns(self, system: ActiveSystem, parameters: Vector) -> Vector:
        """Forward or adjoint, whichever takes fewer solves."""
        question, point, count = self._question, self._point, self._question.outputs.shape[0]
        values = np.empty((count, len(parameters)))
        if len(parameters) <= count + TRANSPOSING:
            for column in range(len(parameters)):
                shift = self._shift(parameters[column : column + 1])
                values[:, column] = self._read(system.response(shift).change)
        else:
            system = system.transposed
            for row in range(count):
                weights = question.outputs.rmatvec(1.0 * (np.arange(count) == row)) * point.unit
                adjoint = system.response(weights).change / point.shift_unit
                values[row] = question.shifts.rmatvec(adjoint)[parameters]
        self._residual = max(self._residual, system.worst_residual)
        return values

    def checked(self) -> tuple[Vector, list[str]]:
        """Generic directions stand for all, so the checks take a few solves in any case."""
        terms = self._require_unique()
        if self._has_kink(terms):
            values, warnings = self._one_sided()
        else:
            values, warnings = self.columns(self.base, self.every), []
        if self._residual > INACCURATE:
            warnings.append(
                f"the derivative is inexact: a residual of {self._residual:.0e} was left"
            )
        values += self._question.direct
        if not np.isfinite(values).all():
            raise ValueError(UNDEFINED)
        return values, warnings

    def _generic_change(self, low: float) -> Vector:
        ones = np.ones(len(self._point.dual_scaling))
        return self._random.uniform(low, 1, len(ones)) / self._point.relative(ones)

    def _require_unique(self) -> Vector:
        """Returns how much each output moves if all unknowns move by their units."""
        change = self._generic_change(-1)
        terms = np.abs(self._read(change)) + np.abs(self._read(self._generic_change(0)))
        if not np.isfinite(terms).all():
            raise ValueError(UNDEFINED)
        for _ in range(PROBES):
            change = self.base.flat_part(change)
            if not (is_loose := np.abs(self._read(change)) > FLAT * terms).any():
                return terms
        raise NotUnique(int(np.argmax(is_loose)))

    def _has_kink(self, terms: Vector) -> bool:
        """Whether it matters to the outputs on which side the undecided constraints fall."""
        point, n, shift = self._point, self._point.problem.n, self._shift(self.every, self._mixture)
        (change, drift), weak = self.base.response(shift), undecided(self.base.firmness)
        if drift is not None or not weak.any():
            return drift is not None
        closing = np.zeros(len(shift))
        closing[n:][: len(weak)] = weak * self.base.openings(change, shift)
        closing *= self._random.uniform(1, 2, len(shift))
        jump = np.abs(self._read(self.base.response(closing).change))
        accuracy = np.clip((point.slack + point.pressure)[weak].max(), *KINK)
        noise = NOISE * terms * np.abs(point.relative(change)).max()
        return bool((jump > accuracy * np.abs(self._read(change)) + noise).any())

    def _one_sided(self) -> tuple[Vector, list[str]]:
        is_each_alone = len(self.every) <= OWN_SIDES
        groups = np.split(self.every, len(self.every) if is_each_alone else 1)
        culprits, values, meanings = np.zeros(self._point.problem.m, dtype=bool), [], set()
        for group in groups:
            side, way = self._side(self._shift(group, self._mixture[group]))
            values.append(self.columns(side.system, group))
            culprits |= side.culprits
            if not side.is_found:
                meanings.add("lies between the one-sided derivatives")
            elif side.culprits.any():
                where = f"a small {way} of the parameter" + (
                    "" if is_each_alone else "'s entries together"
                )
                meanings.add(f"is one-sided, and holds for {where}")
        if not meanings:
            return np.hstack(values), []
        places = np.flatnonzero(culprits)
        names = ", ".join(
            self._point.problem.constraint_name(int(place)) for place in places[:NAMED]
        )
        names += f" and {len(places) - NAMED:,} more" if len(places) > NAMED else ""
        warning = f"on the point of binding or coming loose: {names}. The derivative "
        return np.hstack(values), [warning + " or ".join(sorted(meanings))]

    def _side(self, shift: Vector) -> tuple[Side, str]:
        for way, sign in (("rise", 1), ("fall", -1)):
            try:
                return Side(self.base, sign * shift, self._question.seeks_sides), way
            except NoWayOn as error:
                constraint = int(error.args[0])
        raise ValueError(
            "there is no derivative: any change of the parameter leaves no equilibrium nearby"
            + (
                f"; see {self._point.problem.constraint_name(constraint)}"
                if constraint >= 0
                else ""
            )
        )
