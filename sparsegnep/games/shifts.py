"""From shifts of a game's terms, as users state them, to a question about its Problem."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsegnep.annotations import MANY_ROUNDINGS, Sparse, Vector
from sparsegnep.certify.optimality import assess
from sparsegnep.games.solved import SolvedGame
from sparsegnep.kernels.workers import working
from sparsegnep.problem.layout import shown_size
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.problem.transforms.merging import Merging
from sparsegnep.sensitivity.derivative import NotUnique, Question, derivative


@dataclass(frozen=True)
class Shifts:
    """Derivatives by some parameters, a column for each. None stands for 0.

    They are operators, since a parameter may reach all players through one aggregate.
    """

    count: int
    gradient: Any = None  # of the costs, before any weights
    forces: Any = None  # of the constraints' gradients times their multipliers
    values: Any = None  # of the constraints as given
    row_lb: Any = None
    row_ub: Any = None
    lb: Any = None
    ub: Any = None


def _picking(
    rows: Vector, columns: Vector, values: Vector | float, shape: tuple[int, int]
) -> Sparse:
    return sparse.csr_array((np.broadcast_to(values, len(rows)), (rows, columns)), shape)


class ShiftedGame(SolvedGame):
    """Equations and unknowns are in the order x, bounds, rows."""

    def __init__(self, game: Any, result: Any) -> None:
        super().__init__(game, result)
        if not result.success:
            raise ValueError(
                f"result must be solved to have a derivative, but is '{result.status}'"
            )
        whole, self.threads = self.unweighted, result.options.threads or 1
        self._first_row = whole.n + whole.bounds.count
        self._size, self._warnings = self._first_row + whole.n_rows, list[str]()

    @cached_property
    def _placing(self) -> Sparse:
        return self._sides.placing()

    @property
    def row_multipliers(self) -> Vector:
        """Upper minus lower, for the constraints as given, under any weights."""
        net = self._sides.net(self.original.dual[self.unweighted.bounds.count :])
        return net[: len(self.constraints.lb)]

    def _of_rows(
        self, places: Vector, given: Vector, factors: Vector | float, width: int
    ) -> Sparse:
        return _picking(self._first_row + places, given, factors, (self._size, width))

    def _equation_shifts(self, shifts: Shifts) -> LinearOperator:
        whole, n, given = self.unweighted, self.unweighted.n, len(self.constraints.lb)
        bounds, every, places = whole.bounds, np.arange(n), np.arange(whole.n_rows)
        source, sign = self._placing.indices, self._placing.data
        is_equality = places >= whole.rows.n_inequalities
        # Limits that coincide may part, and then the one that is pressed on counts.
        is_lower = np.where(is_equality, self.original.dual[bounds.count :] < 0, sign < 0)
        is_given = source < given

        def of_rows(marks: Vector, factor: float) -> Sparse:
            marks = marks & is_given
            return self._of_rows(places[marks], source[marks], factor * sign[marks], given)

        def of_bounds(variables: Any, side: slice, marks: Vector, factor: float) -> Sparse:
            marks, rows = marks & ~is_given, n + np.arange(bounds.count)[side]
            fixed = self._of_rows(places[marks], bounds.fixed[source[marks] - given], -1.0, n)
            return _picking(rows, every[variables], factor, (self._size, n)) + fixed

        weights = 1.0 if self._factors is None else whole.players.spread(self._factors)
        placings: list[tuple[Callable[[], Sparse], Any]] = [
            (lambda: _picking(every, every, weights, (self._size, n)), shifts.gradient),
            (lambda: _picking(every, every, 1.0, (self._size, n)), shifts.forces),
            (lambda: of_rows(is_given, 1.0), shifts.values),
            (lambda: of_rows(is_lower, -1.0), shifts.row_lb),
            (lambda: of_rows(~is_lower, -1.0), shifts.row_ub),
            (lambda: of_bounds(bounds.lower, slice(bounds.n_lower), is_lower, 1.0), shifts.lb),
            (
                lambda: of_bounds(bounds.upper, slice(bounds.n_lower, None), ~is_lower, -1.0),
                shifts.ub,
            ),
        ]
        total = aslinearoperator(sparse.csr_array((self._size, shifts.count)))
        for placing, shift in placings:
            if shift is not None:
                total += aslinearoperator(placing()) @ aslinearoperator(shift)
        return total

    def _note_parting_limits(self, shifts: Shifts, mixture: Vector) -> None:
        rows, bounds = self.constraints, self.unweighted.bounds
        for lower, upper, is_equal, name in (
            (shifts.lb, shifts.ub, bounds.lb == bounds.ub, bounds.variable_name),
            (shifts.row_lb, shifts.row_ub, rows.lb == rows.ub, rows.name),
        ):
            low, high = (0.0 if shift is None else shift @ mixture for shift in (lower, upper))
            if (parting := is_equal & (np.abs(high - low) > MANY_ROUNDINGS * np.abs(high))).any():
                self._warnings.append(
                    f"the limits of {name(int(np.argmax(parting)))} coincide. The derivative is "
                    "one-sided, and holds for a change that parts them"
                )

    def of_x(self, slopes: Any) -> LinearOperator:
        """The outputs that have these derivatives by the user's x."""
        whole, size = self.unweighted, shown_size(self.unweighted)
        gathering = (
            whole.states.gathering(whole.n) if whole.states else diagonal_matrix(np.ones(size))
        )
        gathering.resize((size, self._size))
        return aslinearoperator(slopes) @ aslinearoperator(gathering)

    def of_multipliers(self, constraint: int) -> LinearOperator:
        """The outputs that are a constraint's multipliers, as a Result holds them."""
        given, (first, stop) = (
            self.constraints,
            self.constraints.offsets[constraint : constraint + 2],
        )
        source = self._placing.indices
        places = np.flatnonzero((source >= first) & (source < stop))
        factors = np.where(given.ub[source[places]] == np.inf, -1, 1) * self._placing.data[places]
        if self._factors is not None:
            factors /= np.append(self._factors, 1.0)[self.unweighted.rows.owner[places]]
        return aslinearoperator(
            self._of_rows(places, source[places] - first, factors, stop - first).T
        )

    def question(self, shifts: Shifts, outputs: LinearOperator, direct: Any = 0.0) -> Question:
        """The same in the terms of `problem`."""
        equations = self._equation_shifts(shifts)
        mixture = np.random.default_rng(0).uniform(1, 2, shifts.count)
        self._note_parting_limits(shifts, mixture)
        if states := self.problem.states:  # only the remainder's copy mends a state's equation
            counts = np.ones(self._size)
            counts[states.rows[: -states.size]] = 0.0
            equations = aslinearoperator(diagonal_matrix(counts)) @ equations
        if merging := self.problem.find(Merging):
            self._require_copies_to_stay(merging, (equations @ mixture)[self._first_row :])
            identity, before = diagonal_matrix(np.ones(self._size)), np.arange(self._first_row)
            stored = identity[np.append(before, self._first_row + merging.kept)]
            copied = identity[np.append(before, self._first_row + merging.stored_as)]
            equations = aslinearoperator(stored) @ equations
            outputs = outputs @ aslinearoperator(copied[:, : stored.shape[0]])
        return Question(self.problem, self.iterate, equations, outputs, direct)

    def _require_copies_to_stay(self, merging: Merging, shift: Vector) -> None:
        """Otherwise the players need not agree on the multiplier, and many equilibria are near."""
        whole, original = self.unweighted, self.original
        parts = np.abs(shift - shift[merging.first]) > MANY_ROUNDINGS * np.abs(shift)
        g = slice(whole.bounds.count, whole.m)
        parts[: whole.rows.n_inequalities] &= original.dual[g] > original.slack[g]
        if parts.any():
            row = int(np.argmax(parts))
            raise ValueError(
                f"there is no derivative: {whole.rows.name(row)} binds as a copy of "
                f"{whole.rows.name(int(merging.first[row]))}, but the parameter parts them"
            )

    def note(self, warning: str) -> None:
        """Have `answer` give this warning too."""
        self._warnings.append(warning)

    def _require_own_result(self, question: Question) -> None:
        """One of a game with other charges, costs or limits has the same shape."""
        # The question's may be a small part, which is quick to judge but leaves errors of its own.
        for problem, at in ((question.problem, question.iterate), (self._whole, self.original)):
            with working(self.threads, problem.n):
                residuals = assess(problem, at.x, at.dual[problem.bounds.count :]).residuals
            if residuals.within(np.sqrt(self.result.tol)):
                return
        raise ValueError("result is no equilibrium of the game as it stands; solve it again")

    def answer(self, question: Question, what: str) -> Vector:
        """The derivative, with warnings that point at the caller of the caller."""
        self._require_own_result(question)
        try:
            values, notes = derivative(question, self.threads)
        except NotUnique as error:
            entry = f"entry {error.args[0]} of " if question.outputs.shape[0] > 1 else ""
            raise ValueError(
                f"{entry}{what} has no derivative, since it is not unique: other equilibria "
                "nearby give it other values. Ask for a total on which they agree"
            ) from None
        for note in self._warnings + notes:
            warnings.warn(note, RuntimeWarning, stacklevel=3)
        return values
