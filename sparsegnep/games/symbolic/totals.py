"""The aggregates y as a function of x, and their derivative B."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.program import Function, Program
from sparsegnep.autodiff.slopes import Entries, Jacobian, slopes
from sparsegnep.autodiff.values import JUMPS, NOTHING, At, Side, Values
from sparsegnep.games.addition import Addition, Slopes, probes
from sparsegnep.problem.bounds import Bounds
from sparsegnep.ranks.across import Across


class Totals:
    """All aggregates, from their `formulas` in x and in each other."""

    def __init__(self, program: Program, formulas: Values) -> None:
        self.formulas = Function(program, formulas)
        self._is_nested = self.formulas.has(Side.Y.trait)

    def _pass(self, at: At) -> Vector:
        return self.formulas(at)

    def _everywhere(self, fact: bool) -> bool:
        return fact

    def __call__(self, x: Vector, parameters: Vector) -> Vector:
        """No aggregate reads itself, so each pass settles another level of them."""
        y = np.zeros(len(self.formulas.values))
        while True:
            before, y = y, self._pass((x, y, parameters, NOTHING))
            if not self._is_nested or self._everywhere(np.array_equal(before, y, equal_nan=True)):
                return y


class TotalSlopes:
    """The derivatives of each aggregate's own formula, and from them B.

    Slopes `by_y` may be given, and then replace those in their rows.
    """

    def __init__(
        self, program: Program, formulas: Values, n: int, by_y: Entries | None = None
    ) -> None:
        self._program, self._formulas, size = program, formulas, len(formulas)
        self.entries: list[Entries] = slopes(program, formulas, (Side.X, Side.Y))
        if by_y is not None:
            own = self.entries[Side.Y]
            merged = Entries.joined([by_y, own[~np.isin(own.rows, by_y.rows)]])
            self.entries[Side.Y] = merged[np.argsort(merged.rows, kind="stable")]
        self.by_x = Jacobian(program, self.entries[Side.X], (size, n))
        self.by_y = Jacobian(program, self.entries[Side.Y], (size, size))
        is_smooth = not program.has(formulas, JUMPS).any()
        self.constant = self.by_x.constant and self.by_y.constant and is_smooth
        self.nested = bool(self.by_y.pattern.nnz)

    def __call__(self, at: At, entries: Vector) -> Sparse:
        """These rows of B."""
        return self._rows(self.by_x(at), self.by_y(at), entries)

    @cached_property
    def _parameter_entries(self) -> Entries:
        return slopes(self._program, self._formulas, [Side.PARAMETERS])[0]

    def by_parameters(self, at: At, columns: Vector, entries: Vector) -> Sparse:
        """The derivative of these aggregates by some parameters."""
        shape = len(self._formulas), len(at[Side.PARAMETERS])
        direct = Jacobian(self._program, self._parameter_entries, shape)
        return self._rows(direct(at)[:, columns], self.by_y(at), entries)

    def pattern(self, entries: Vector) -> Sparse:
        """Which variables move these aggregates."""
        return self._rows(self.by_x.pattern, self.by_y.pattern, entries)

    def _rows(self, by_x: Sparse, by_y: Sparse, entries: Vector) -> Sparse:
        if not self.nested:
            return by_x if len(entries) == by_x.shape[0] else by_x[entries]
        # (I - by_y)⁻¹, by a series that ends.
        chained, power = sparse.eye_array(by_y.shape[0], dtype=by_y.dtype, format="csr"), by_y
        while power.nnz:
            chained, power = chained + chained @ power, power @ power
        rows = chained[entries] @ by_x
        rows.sort_indices()
        return rows


class TotalsOnRanks(Totals):
    """Each pass is completed over the ranks. `is_sum` marks the entries of sums over families.

    The constant in an entry marked `is_excess` always counts once, as in a shared row.
    """

    def __init__(
        self,
        totals: Totals,
        slopes: TotalSlopes,
        is_sum: Vector,
        is_excess: Vector,
        name: Callable[[int], str],
        bounds: Bounds,
        parameters: Vector,
        across: Across,
    ) -> None:
        self.formulas, self._is_nested = totals.formulas, across.anywhere(totals._is_nested)
        self._across, self.is_sum, self._addition = across, is_sum, None
        self._exchanged: Vector | slice = slice(None)
        if is_sum.all():  # there is nothing to find out, or to refuse
            return
        points = [(x, y, parameters, NOTHING) for x, y in probes(bounds, len(is_sum), 2)]
        direct = [(slopes.by_x(at), slopes.by_y(at)) for at in points]
        known = Slopes(direct, slopes.by_x.curved_rows() & ~is_sum)
        x, values = points[0][Side.X], self.formulas(points[0])
        self._addition = Addition(across, x, values, known, is_sum, ~is_excess, name)
        self.is_sum = self._addition.is_sum
        # Whether such a constant was meant once or for each rank, nobody can tell.
        at_zero, is_plain = self.formulas((0 * x, *points[0][1:])), self._addition.is_sum & ~is_sum
        is_alike = across.total(at_zero != across.of_first(at_zero)) == 0
        doubtful = is_plain & is_alike & (at_zero != 0) & ~self._addition.is_curved
        if across.ranks > 1 and doubtful.any():
            raise ValueError(
                f"{name(int(np.argmax(doubtful)))} has the same constant on all ranks, which would "
                "add up; add that outside the aggregate"
            )

    def exchanging(self, is_common: Vector) -> "TotalsOnRanks":
        """The same if ranks add up only the marked entries."""
        totals = copy(self)
        totals._exchanged = np.flatnonzero(is_common)
        return totals

    def _pass(self, at: At) -> Vector:
        y, entries = self.formulas(at), self._exchanged
        own, add = y[entries], self._addition
        y[entries] = add.total(own, at[Side.X], entries) if add else self._across.total(own)
        return y

    def _everywhere(self, fact: bool) -> bool:
        return self._across.everywhere(fact)
