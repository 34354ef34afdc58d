"""A Pyomo model as one of our games."""

from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.shared_sums import cut_at, shared_sums
from sparsegnep.autodiff.template import written_once
from sparsegnep.autodiff.values import SLOT, Side, Terms, Values
from sparsegnep.games.game import Game
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.program_game import ProgramGame, ProgramRows
from sparsegnep.games.symbolic.written_game import WrittenGame
from sparsegnep.kernels.workers import sized
from sparsegnep.problem.ownership import SHARED
from sparsegnep.pyomo.pairing import paired_rows
from sparsegnep.pyomo.reading import Reading


class Translation:
    """x holds the players' variables, then the conditions' prices, then those of equations.

    Attributes:
        game: What is solved. A price keeps its own bounds there too.
        variables: The number on the tape of each entry of x.
        rows: The place in the reading of each of the game's rows.
    """

    def __init__(self, model: Any, players: Any, tol: float) -> None:
        with PauseGC():  # which would otherwise walk the whole model, again and again
            self.reading = reading = Reading(model, players, tol)
        self._prices, given = reading.conditions.prices, reading.variables
        of_prices = np.array([price.number for price in self._prices], dtype=int)
        owned = np.flatnonzero(given.owner != SHARED)
        owned = owned[np.argsort(given.owner[owned], kind="stable")]
        unpaired = np.setdiff1d(np.flatnonzero(given.owner == SHARED), of_prices)
        self.variables = np.concatenate([owned, of_prices, unpaired])
        self._first_price, self._first_unpaired = len(owned), len(owned) + len(of_prices)
        self.rows = np.arange(len(reading.rows.terms))
        self._bounds = given.lb[self.variables], given.ub[self.variables]
        self._row_limits = reading.rows.lb, reading.rows.ub
        self.start = given.start[self.variables]
        with sized(len(self.variables) + len(self.rows)):
            written = self._written()
            self._pair_equations(written)
            self._derivatives = Derivatives(written)
            self.game = self._game(self._bounds_to_solve_in(), self._row_limits)

    def _written(self) -> WrittenGame:
        reading, program = self.reading, Program()
        n, players, prices = len(self.variables), len(reading.costs), len(self._prices)
        outputs = [*reading.costs, *(price.excess for price in self._prices), *reading.rows.terms]
        tape = reading.recorder.tape(outputs)
        sums = shared_sums(tape, np.append(np.arange(players + prices), reading.rows.owner))
        x = program.inputs(Side.X, np.argsort(self.variables).astype(SLOT))
        y = program.inputs(Side.Y, np.arange(len(sums), dtype=SLOT))
        values = written_once(program, cut_at(tape, sums, n), Values.joined([x, y]))
        owners, unowned = reading.variables.owner, n - self._first_price
        sizes = np.append(np.bincount(owners[owners != SHARED]), np.ones(unowned, dtype=int))
        is_real = np.arange(len(sizes)) < players
        return WrittenGame(
            program=program,
            sizes=sizes,
            is_taker=~is_real,
            is_single=is_real,
            costs=Values.joined([values[:players], Values.constant(np.zeros(unowned))]),
            excess=values[players : players + prices],
            rows=values[players + prices : len(outputs)],
            owner=reading.rows.owner,
            totals=values[len(outputs) :],
            is_sum=np.zeros(len(sums), dtype=bool),
            is_shown=np.ones(len(sums), dtype=bool),
        )

    def _pair_equations(self, written: WrittenGame) -> None:
        """Make an equation the excess of each variable that is neither a player's nor a price."""
        reading, (lb, ub) = self.reading, self._row_limits
        is_eligible = self.rows >= reading.n_constraints if reading.costs else lb == ub
        rows, factors = paired_rows(written, np.flatnonzero(is_eligible), self._first_unpaired)
        if (rows < 0).any():
            raise self._unowned_variable(self._first_unpaired + int(np.argmin(rows)))
        count = len(rows)
        for row in np.setdiff1d(self.rows[reading.n_constraints :], rows).tolist():
            if (equation := reading.conditions.equations[row - reading.n_constraints]).is_auxiliary:
                raise ValueError(
                    f"{equation.condition.name} has no variable of its own: one side should be a "
                    "bound on a variable that no player and no other condition has"
                )
        sides = Values.joined([written.rows[rows], Values.constant(-ub[rows])])
        sides.factor[:] *= np.tile(factors, 2)
        defects = written.program.sums(count, np.tile(np.arange(count), 2), Terms.of(sides))
        written.excess = Values.joined([written.excess, defects])
        self.rows = np.delete(self.rows, rows)
        written.rows, written.owner = written.rows[self.rows], written.owner[self.rows]
        self._row_limits = lb[self.rows], ub[self.rows]
        self._partners = [price.condition for price in self._prices]
        self._partners += [reading.rows.components[row] for row in rows.tolist()]

    def _unowned_variable(self, place: int) -> ValueError:
        name = self.variable_name(place)
        if not self.reading.costs:
            return ValueError(f"nothing determines {name}: it has no condition and no equation")
        return ValueError(
            f"no player owns {name}. Put it in a player's Block or in players=, fix it, give it a "
            "Complementarity condition, or make it an Expression"
        )

    @cached_property
    def _bounds_of_conditions(self) -> tuple[Vector, Vector]:
        """Those of x, with only the bounds that their conditions give for the prices."""
        lb, ub = (side.copy() for side in self._bounds)
        lb[self._first_price :], ub[self._first_price :] = -np.inf, np.inf
        paired = slice(self._first_price, self._first_unpaired)
        lb[paired] = [price.lb for price in self._prices]
        ub[paired] = [price.ub for price in self._prices]
        return lb, ub

    def _bounds_to_solve_in(self) -> tuple[Vector, Vector]:
        (own_lb, own_ub), (lb, ub) = self._bounds, self._bounds_of_conditions
        return np.maximum(own_lb, lb), np.minimum(own_ub, ub)

    def _game(self, bounds: tuple[Vector, Vector], limits: tuple[Vector, Vector]) -> Game:
        offsets = np.array([0, len(self.rows)])
        rows = ProgramRows(self._derivatives, limits, offsets, self._row_name)
        names = self._player_name, self.variable_name
        return ProgramGame(self._derivatives, rows, bounds, self.start, *names)

    def _restricts_prices(self) -> Vector:
        """Marks the shared rows that read prices, and no player's variable."""
        derivatives = self._derivatives
        by_x, by_y = (part.pattern for part in derivatives.row_jacobian)
        is_price = np.arange(len(self.variables)) >= self._first_price
        kinds = np.column_stack([is_price, ~is_price]).astype(float)
        reads = by_x @ kinds + by_y @ (derivatives.B.pattern(derivatives.shown) @ kinds) > 0
        return np.asarray(reads[:, 0] & ~reads[:, 1] & (derivatives.written.owner == SHARED))

    def unrestricted_game(self) -> Game | None:
        """The game in which only its condition holds each price; None if that is `game` itself.

        A further bound or constraint on prices keeps the solver in their domain. But where it
        pushes on a price, `game` has a solution that the user's conditions do not allow.
        """
        if self._first_price == len(self.variables):
            return None
        is_restriction, (lb, ub) = self._restricts_prices(), self._row_limits
        has_same_bounds = np.array_equal(self._bounds_of_conditions, self._bounds_to_solve_in())
        if has_same_bounds and not is_restriction.any():
            return None
        limits = np.where(is_restriction, -np.inf, lb), np.where(is_restriction, np.inf, ub)
        return self._game(self._bounds_of_conditions, limits)

    def _player_name(self, player: int) -> str:
        if (price := player - len(self.reading.costs)) < 0:
            return self.reading.ownership.name(player)
        return f"{self.variable_name(self._first_price + price)} in {self._partners[price].name}"

    def variable_name(self, place: int) -> str:
        variables, number = self.reading.variables, self.variables[place]
        if (component := variables.components[number]) is not None:
            return str(component.name)
        if place < self._first_price:
            return f"the fixed variables of {self.reading.ownership.name(variables.owner[number])}"
        return str(self._prices[place - self._first_price].body)

    def _row_name(self, row: int) -> str:
        return str(self.reading.rows.components[self.rows[row]].name)
