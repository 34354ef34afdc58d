"""A game of players alone, as values of one program."""

from dataclasses import dataclass, field

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.values import NO_INDICES, SLOT, Side, Values


@dataclass(eq=False, kw_only=True)
class WrittenGame:
    """What is differentiated. The last players are single prices, whose part of F is an excess."""

    program: Program
    sizes: Vector  # per player
    is_taker: Vector
    is_single: Vector  # whether it is a real player, and of no family
    costs: Values
    excess: Values  # per price
    rows: Values
    owner: Vector  # per row
    totals: Values  # per aggregate: its formula
    is_sum: Vector  # whether it adds up a family
    is_shown: Vector  # whether the solver sees it
    has_pools: bool = False  # whether some aggregates stand for several
    n_parameters: int = 0
    n_states: int = 0  # their common equations are the last rows
    steering: Vector = field(default_factory=NO_INDICES.copy)  # players with parts in the states

    def players_of_variables(self) -> Vector:
        """The owner of each entry of x."""
        return np.arange(len(self.sizes), dtype=SLOT).repeat(self.sizes)

    def add_aggregates(self, formulas: Values, are_sums: bool) -> Values:
        """Append to y, and return the new inputs. The solver sees sums only if they are read."""
        first, count = len(self.totals), len(formulas)
        self.totals = Values.joined([self.totals, formulas])
        self.is_sum = np.append(self.is_sum, np.full(count, are_sums))
        self.is_shown = np.append(self.is_shown, np.full(count, not are_sums))
        return self.program.inputs(Side.Y, np.arange(first, first + count, dtype=SLOT))
