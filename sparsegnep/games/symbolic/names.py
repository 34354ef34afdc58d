"""What messages call a Model's players, variables and rows."""

from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.formulas import Party, Variable
from sparsegnep.games.labels import Axes, entry_labels, member_name
from sparsegnep.games.symbolic.scope import Scope, starts_of


def located(starts: Vector, index: int) -> tuple[int, int]:
    """The run that holds an index, and the place within it."""
    number = int(np.searchsorted(starts, index, side="right")) - 1
    return number, index - int(starts[number])


def _row_name(name: str, shape: tuple[int, int], axes: Axes, entry: int) -> str:
    if any(axes) or min(shape) > 1:
        return f"{name} {entry_labels(shape, axes, entry)}"
    return name if max(shape) == 1 else f"{name} row {entry}"


def _entry_name(variable: Variable, entry: int) -> str:
    if any(variable.labels):
        return variable.name + entry_labels(variable.symbol.shape, variable.labels, entry)
    return variable.name if variable.symbol.numel() == 1 else f"{variable.name}_{entry}"


class Names:
    """Places are those in the user's x, and rows those that the user wrote."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._states = scope, scope.formulas.states
        self.row_starts = starts_of([relation.size for relation in scope.formulas.relations])

    def player(self, player: int) -> str:
        """After the real ones come the states as one, and each entry of a price."""
        scope = self._scope
        if (beyond := player - len(scope.sizes)) < 0:
            number, member = located(scope.player_starts, player)
            return member_name(scope.parties[number], member)
        if self._states and not beyond:
            return "the states"
        return self.variable(scope.first_state + scope.n_states + beyond - bool(self._states))

    @cached_property
    def _by_place(self) -> tuple[Vector, Vector]:
        places = [placed.places.ravel() for placed in self._scope.variables]
        return np.argsort(np.concatenate(places)), starts_of([len(part) for part in places])

    def variable(self, place: int) -> str:
        """With its member or item, if it has one."""
        order, starts = self._by_place
        number, within = located(starts, int(order[place]))
        variable, holder, places = self._scope.variables[number]
        member, entry = divmod(within, places.shape[1])
        name = _entry_name(variable, entry)
        return member_name(holder, member) + name.removeprefix(holder.name) if holder else name

    def row(self, row: int) -> str:
        """Of a constraint."""
        number, within = located(self.row_starts, row)
        relation = self._scope.formulas.relations[number]
        member, entry = divmod(within, relation.rows.numel())
        name = _row_name(relation.name, relation.shape, relation.labels, entry)
        return self._held(name, relation.holder, member)

    def of_state(self, kind: str, entry: int, player: int | None = None) -> str:
        """An entry's "bounds" or its "equation", of which a player may hold a copy."""
        number, entry = located(starts_of([s.symbol.numel() for s in self._states]), entry)
        state = self._states[number]
        name = _row_name(f"the {kind} of {state.name}", state.symbol.shape, state.labels, entry)
        if player is None:
            return name
        number, member = located(self._scope.player_starts, player)
        return self._held(name, self._scope.parties[number], member)

    @staticmethod
    def _held(name: str, holder: Party | None, member: int) -> str:
        return f"{name} for {member_name(holder, member)}" if holder and holder.members else name
