"""A game whose formulas and derivatives are values of one program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.slopes import Jacobian
from sparsegnep.autodiff.values import NOTHING, At
from sparsegnep.games.constraints import ConstraintRows
from sparsegnep.games.game import Game
from sparsegnep.games.inputs import leave_room
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.written_game import WrittenGame
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import times
from sparsegnep.kernels.products import product
from sparsegnep.problem.functions import Pair, computed_once
from sparsegnep.problem.patterns import keep_entries

Name = Callable[[int], str]


class _Names(Sequence[str]):
    def __init__(self, name: Name, count: int) -> None:
        self._name, self._count = name, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._name(index)


def _require_room(lb: Vector, ub: Vector, name: Name) -> None:
    """Bounds that hold parameters can only be compared once those have values."""
    if (empty := ~leave_room(lb, ub)).any():
        first = int(np.argmax(empty))
        raise ValueError(f"{name(first)}: lb = {lb[first]:g} and ub = {ub[first]:g} leave no value")


def _pruned(matrix: Sparse, constant: bool) -> Sparse:
    """Zeros in a family's data are entries of the pattern. Those that stay zero can go."""
    return keep_entries(matrix, matrix.data != 0) if constant else matrix


class _Arguments:
    """From the solver's x and y to the numbers of all symbols."""

    def __init__(self, derivatives: Derivatives[WrittenGame], parameters: Vector) -> None:
        self._shown, self._size = derivatives.shown, len(derivatives.written.is_sum)
        self._parameters = parameters

    def __call__(self, x: Vector, y: Vector, multipliers: Vector = NOTHING) -> At:
        whole = np.zeros(self._size)
        whole[self._shown] = y
        return x, whole, self._parameters, multipliers


@fused(EACH)
def _affine(constant: Vector, by_x: Vector, by_y: Vector) -> Any:
    return constant + by_x + by_y


class _Evaluator:
    """A function of x and y, and its derivatives. If `affine`, sparse products are far faster."""

    def __init__(
        self,
        formulas: Callable[[At], Vector],
        jacobians: Sequence[Jacobian],
        at: _Arguments,
        affine: bool,
    ) -> None:
        self._formulas, self._jacobians, self._at, self._affine = formulas, jacobians, at, affine
        self.forget()

    def forget(self) -> None:
        """Drop an affine function's slopes and constant, until they are needed again."""
        self._slopes: Pair | None = None
        self._constant: Vector | None = None

    def derivatives(self, x: Vector, y: Vector) -> Pair:
        if self._slopes:
            return self._slopes
        by_x, by_y = (_pruned(part(self._at(x, y)), self._affine) for part in self._jacobians)
        if self._affine:
            self._slopes = by_x, by_y
        return by_x, by_y

    def values(self, x: Vector, y: Vector) -> Vector:
        if not self._affine:
            return self._formulas(self._at(x, y))
        by_x, by_y = self.derivatives(x, y)
        if self._constant is None:
            self._constant = self._formulas(self._at(np.zeros(len(x)), np.zeros(len(y))))
        return np.asarray(_affine(self._constant, times(by_x, x), times(by_y, y)))


class ProgramRows(ConstraintRows):
    """All constraints, evaluated at once. `offsets` says where the rows of each begin."""

    def __init__(
        self,
        derivatives: Derivatives[WrittenGame],
        limits: tuple[Vector, Vector],
        offsets: Vector,
        name: Name,
        parameters: Vector = NOTHING,
    ) -> None:
        self._derivatives, self._at = derivatives, _Arguments(derivatives, parameters)
        (self.lb, self.ub), self.offsets, self._name = limits, offsets, name
        self.owner, self.linear = derivatives.written.owner, derivatives.linear
        _require_room(self.lb, self.ub, name)
        self._evaluator = _Evaluator(
            derivatives.rows, derivatives.row_jacobian, self._at, self.linear
        )

    def values(self, x: Vector, y: Vector) -> Vector:
        return self._evaluator.values(x, y)

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        return self._evaluator.derivatives(x, y)

    def curvature(self, x: Vector, y: Vector, multipliers: Vector) -> list[tuple[Sparse, Sparse]]:
        (by_x, by_y), at = self._derivatives.row_curvature, self._at(x, y, multipliers)
        return [(by_x(at), by_y(at))]

    def name(self, row: int) -> str:
        return self._name(row)

    def forget_values(self) -> None:
        """Free what has been computed and can be computed again."""
        self._evaluator.forget()


class ProgramGame(Game):
    """A written game at one value of its parameters. A `start` is NaN where there is none."""

    def __init__(
        self,
        derivatives: Derivatives[WrittenGame],
        rows: ProgramRows,
        bounds: tuple[Vector, Vector],
        start: Vector,
        player_name: Name,
        variable_name: Name,
        parameters: Vector = NOTHING,
    ) -> None:
        self._derivatives, self._at = derivatives, _Arguments(derivatives, parameters)
        written, (lb, ub) = derivatives.written, bounds
        _require_room(lb, ub, variable_name)
        super().__init__(written.sizes, lb=lb, ub=ub, price_takers=written.is_taker)
        self._player_names = _Names(player_name, len(written.sizes))
        self._variable_names = _Names(variable_name, len(lb))
        self._rows, self._parameters, self._affine = rows, parameters, derivatives.affine
        self._prices, self._takers_minimise = len(written.excess), True
        self._has_nested_aggregates, self._memo = derivatives.nested, derivatives.memo
        self._start = None if np.isnan(start).all() else np.nan_to_num(start)
        # A method here would be a cycle, and keep the program until the garbage collector ran.
        self._B = computed_once(
            partial(_total_slopes, derivatives, parameters), derivatives.B.constant
        )
        self._aggregate = self._B(np.zeros(len(lb)), None)
        self._offset = derivatives.totals(np.zeros(len(lb)), parameters)[derivatives.shown]
        self._gradient = _Evaluator(
            derivatives.gradient, derivatives.jacobian, self._at, self._affine
        )

    def gradient(self, x: Vector, y: Vector) -> Any:
        gradient = self._gradient.values(x, y)
        # The derivative of a logarithm goes on where the cost does not.
        if not self._affine and (undefined := np.isnan(self.costs(x, y))).any():
            gradient[np.repeat(undefined, self.sizes)] = np.nan
        return gradient

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self._gradient.derivatives(x, y)

    def costs(self, x: Vector, y: Vector) -> Any:
        return self._derivatives.costs(self._at(x, y))

    def _forget_values(self) -> None:
        assert isinstance(self._rows, ProgramRows)
        self._rows.forget_values()
        if self._affine:  # so that it has its constant, and never needs the program again
            self.gradient(np.zeros(len(self.lb)), np.zeros(self._n_aggregates))
        self._derivatives.written.program.forget_values()

    def _aggregates(self, x: Vector) -> Vector:
        if self._derivatives.B.constant:
            return np.asarray(product(self._aggregate, x) + self._offset)
        return self._derivatives.totals(x, self._parameters)[self._derivatives.shown]

    def _aggregate_jacobian(self, x: Vector, y: Vector | None = None) -> Sparse:
        return self._B(x, y)


def _total_slopes(
    derivatives: Derivatives[WrittenGame], parameters: Vector, x: Vector, shown: Vector | None
) -> Sparse:
    is_whole = shown is not None and len(shown) == len(derivatives.written.is_sum)
    y = np.empty(len(derivatives.shown)) if is_whole else derivatives.totals(x, parameters)
    if shown is not None:
        y[derivatives.shown] = shown
    B = derivatives.B((x, y, parameters, NOTHING), derivatives.shown)
    return _pruned(B, derivatives.B.constant)
