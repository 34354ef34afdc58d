"""Some entries of a Model's parameters, and what they shift."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import aslinearoperator

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.games.draft import Draft
from sparsegnep.games.expressions import flat
from sparsegnep.games.shifts import ShiftedGame, Shifts
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.formulation import Formulation
from sparsegnep.games.symbolic.model_game import ModelGame
from sparsegnep.games.symbolic.readings import Slopes, unknown_name
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.sensitivity.derivative import Question

NUDGE, WIDER = 1e-12, (1e3, 1e6)  # of a parameter: to either side of a kink, and as much farther
KINK = 1e-4  # the least relative jump of a formula's derivative that counts


def _derivatives_of(game: ShiftedGame) -> Derivatives[Formulation]:
    """Those with the parts in the states that its result has."""
    assert isinstance(game.game, ModelGame)
    return game.game._derivatives


class ParameterEntries:
    """A parameter or a family's data, by symbol or name; a part of one; or a list of these."""

    def __init__(self, draft: Draft, wanted: Any) -> None:
        self._draft, self._items = draft, draft.formulas.parameters
        self._starts = np.cumsum([0, *(len(item.values) for item in self._items)])
        parts = wanted if isinstance(wanted, list | tuple) else [wanted]
        places = [self._places(part) for part in parts]
        self.columns = np.concatenate([np.empty(0, dtype=int), *map(np.ravel, places)])
        self.shape = places[0].shape if parts is not wanted else self.columns.shape
        if not self.columns.size:
            raise ValueError("parameter must have an entry")

    def _places(self, wanted: Any) -> Vector:
        """Among all parameters' values, shaped as `Model.value` would."""
        names = [item.name for item in self._items]
        if isinstance(wanted, str):
            if wanted not in names:
                raise unknown_name(wanted, names, "parameter")
            wanted = self._items[names.index(wanted)].symbol
        known = {
            symbol.element_hash(): (number, entry)
            for number, item in enumerate(self._items)
            for entry, symbol in enumerate(flat(item.symbol).elements())
        }
        symbols = flat(wanted).elements() if isinstance(wanted, ca.SX) else []
        if not symbols or not all(symbol.element_hash() in known for symbol in symbols):
            raise ValueError(
                "parameter must be what this model's parameter() or a family's data() returned, "
                "some entries of that, or its name"
            )
        number, entry = np.transpose([known[symbol.element_hash()] for symbol in symbols])
        places, shape = self._starts[number] + entry, [n for n in wanted.shape if n != 1]
        family, *others = {self._items[index].family for index in number}
        if others:
            raise ValueError("parameter mixes a family's data with other symbols; pass a list")
        if family is None:
            return np.asarray(places.reshape(shape))
        strides = np.array([item.symbol.numel() for item in self._items])[number]
        return (places + np.arange(family.count)[:, None] * strides).reshape(family.count, *shape)

    def values(self) -> Vector:
        """The present ones."""
        return np.asarray(self._draft.formulas.parameter_values()[self.columns])

    def set(self, values: Vector) -> None:
        """Change them."""
        every = self._draft.formulas.parameter_values()
        every[self.columns] = values
        for item, own in zip(self._items, np.split(every, self._starts[1:-1]), strict=True):
            item.values = own

    def is_constraint(self, wanted: Any) -> bool:
        """Whether it stands for a multiplier rather than for an expression."""
        return self._draft.readings.is_constraint(wanted)

    def question(
        self, result: Any, expression: Any, minds_kinks: bool = False
    ) -> tuple[ShiftedGame, Question]:
        """How an expression, or a constraint's multiplier, moves with them at this result."""
        readings = self._draft.readings
        parameters = readings.parameters(result)
        derivatives = self._draft.differentiated(parameters, varied=self.columns)
        game = ShiftedGame(ModelGame(derivatives, parameters), result)
        is_multiplier = self.is_constraint(expression)
        slopes = None if is_multiplier else readings.slopes(result, expression, self.columns)
        if minds_kinks and self._has_kink(game, slopes, parameters):
            parameters = parameters + self._nudge(parameters)
            game.note(
                "a formula has a kink at this value of the parameter. The derivative is "
                "one-sided, and holds for a small rise of it"
            )
        if minds_kinks and self._has_jump(game, None if is_multiplier else expression):
            game.note(
                "a formula has a jump at this value of the parameter. The derivative leaves it "
                "out, and so holds at most on one side"
            )
        shifts = self._shifts(game, parameters)
        if slopes is None:
            outputs = game.of_multipliers(readings.constraint_index(result, expression))
            return game, game.question(shifts, outputs)
        by_x, direct = slopes(parameters)
        return game, game.question(shifts, game.of_x(by_x), direct)

    def _nudge(self, parameters: Vector) -> Vector:
        """A tiny rise of these entries, each by another share."""
        shares = np.zeros(len(parameters))
        shares[self.columns] = NUDGE * np.random.default_rng(0).uniform(1, 2, len(self.columns))
        return np.asarray(shares * np.where(parameters == 0, 1.0, np.abs(parameters)))

    def _has_kink(self, game: ShiftedGame, slopes: Slopes | None, parameters: Vector) -> bool:
        """Whether a derivative by them jumps."""
        mixture = np.random.default_rng(0).uniform(1, 2, len(self.columns))

        def moves(at: Vector) -> Vector:
            _, *terms = vars(self._shifts(game, at)).values()
            terms += [slopes(at)[1]] if slopes else []
            return np.concatenate([[0.0], *(term @ mixture for term in terms if term is not None)])

        return self._is_discontinuous(moves, parameters, KINK)

    def _has_jump(self, game: ShiftedGame, expression: Any) -> bool:
        """Whether the gradient, a constraint, a limit or the expression itself jumps."""
        derivatives, readings, x = (
            _derivatives_of(game),
            self._draft.readings,
            game.original.x,
        )
        limits = derivatives.written.limits

        def values(at: Vector) -> Vector:
            point = x, derivatives.totals(x, at), at, game.row_multipliers
            parts = [derivatives.gradient(point), derivatives.rows(point)]
            parts += [limit(at) for limit in limits]
            if expression is not None:
                parts.append(readings.value(replace(game.result, parameters=at), expression))
            return np.concatenate([np.ravel(part) for part in parts])

        return self._is_discontinuous(values, readings.parameters(game.result), MANY_ROUNDINGS)

    def _is_discontinuous(
        self, function: Callable[[Vector], Vector], parameters: Vector, least: float
    ) -> bool:
        """Whether an entry changes by over `least` of itself, and alike over any short way."""
        nudge = self._nudge(parameters)
        with np.errstate(all="ignore"):
            above = function(parameters + nudge)
            jump = np.abs(above - function(parameters - nudge))
            jumps = jump > least * np.abs(above)
            for wider in WIDER:
                if jumps.any():
                    wide = function(parameters + wider * nudge)
                    wide -= function(parameters - wider * nudge)
                    jumps &= np.abs(np.abs(wide) - jump) < 0.5 * jump
        return bool(jumps.any())

    def _shifts(self, game: ShiftedGame, parameters: Vector) -> Shifts:
        derivatives, x = _derivatives_of(game), game.original.x
        y = derivatives.totals(x, parameters)
        at, every = (x, y, parameters, game.row_multipliers), np.arange(len(y))
        # Data that was added only to read a result shifts nothing.
        is_known = self.columns < derivatives.written.n_parameters
        if not is_known.any():
            return Shifts(len(is_known))
        columns = self.columns[is_known]
        spread = aslinearoperator(diagonal_matrix(np.ones(len(is_known)))[is_known])
        of_y = aslinearoperator(derivatives.B.by_parameters(at, columns, every))
        terms = [
            aslinearoperator(direct(at)[:, columns]) + aslinearoperator(by_y(at)) @ of_y
            for direct, by_y in derivatives.by_parameters
        ]
        for limits in derivatives.written.limits:
            slopes = limits.slopes(parameters)
            terms.append(None if slopes is None else aslinearoperator(slopes[:, columns]))
        return Shifts(len(is_known), *(term and term @ spread for term in terms))
