"""Which player owns each component of a Pyomo model."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.core import Var
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from sparsegnep.problem.ownership import SHARED

_FORM = "players must be a list or a dict with a list of components for each player"


class Ownership:
    """A component belongs to the player that it, or the nearest block round it, is given to.

    Attributes:
        labels: For each player, a name or the component after which it is named.
        objectives: Each player's, or None.
    """

    def __init__(self) -> None:
        self.labels: list[Any] = []
        self.objectives: list[Any] = []
        self._given: dict[int, int] = {}  # by id
        self._of_blocks = {id(None): SHARED}  # found so far, by id

    def add_player(self, label: Any, components: Iterable[Any]) -> None:
        """Raises ValueError if another player has one of the components. None stands for all."""
        player = len(self.labels)
        self.labels.append(label)
        self.objectives.append(None)
        for component in components:
            if component is None:
                self._of_blocks[id(None)] = player
            elif (other := self._given.setdefault(id(component), player)) != player:
                names = f"{self.name(other)} and {self.name(player)}"
                raise ValueError(f"players gives {component.name} to both {names}")

    def add_objective(self, objective: Any) -> None:
        """Raises ValueError unless it is the only one of some player."""
        if (player := self.owner(objective)) == SHARED:
            raise ValueError(f"players gives {objective.name} to nobody; list or deactivate it")
        if (other := self.objectives[player]) is not None:
            raise ValueError(
                f"{self.name(player)} has the objectives {other.name} and {objective.name}. Put "
                "each player in a Block of its own, or say who owns what with players="
            )
        self.objectives[player] = objective

    def owner(self, component: Any) -> int:
        """Its player, or SHARED."""
        if (player := self._given.get(id(component))) is not None:
            return player
        block = component.parent_block()
        if (player := self._of_blocks.get(id(block))) is None:
            player = self._of_blocks[id(block)] = self.owner(block)
        return player

    def name(self, player: int) -> str:
        """A player's name for messages."""
        label = self.labels[player]
        return str(label.name if isinstance(label, ComponentBase) else label)

    def require_variables(self, players: Iterable[int], model: Any) -> None:
        """Raise ValueError if one of these players has no variable, not even a fixed one."""
        owners = {self.owner(variable) for variable in model.component_data_objects(Var)}
        for player in (player for player in players if player not in owners):
            objective = self.objectives[player]
            hint = "" if objective is None else f", or deactivate {objective.name}"
            raise ValueError(f"{self.name(player)} owns no variable; use players={hint}")


def by_blocks(model: Any, objectives: list[Any], has_prices: bool) -> Ownership:
    """Each block with an objective is a player. Without prices, a lone player owns everything."""
    ownership = Ownership()
    if len(objectives) <= 1 and not has_prices:
        ownership.add_player(objectives[0] if objectives else model, [None])
    elif len(objectives) == 1 and objectives[0].is_fixed():  # the dummy that some solvers ask for
        return ownership
    else:
        blocks = {id(block := objective.parent_block()): block for objective in objectives}
        for block in blocks.values():
            ownership.add_player("the model" if block.parent_block() is None else block, [block])
    for objective in objectives:
        ownership.add_objective(objective)
    return ownership


def as_given(players: Any, objectives: list[Any]) -> Ownership:
    """From groups of components. The keys of a dict are names, or belong to their groups."""
    is_indexed = isinstance(players, ComponentBase) and players.is_indexed()
    if isinstance(players, Mapping) or is_indexed:
        groups = list(players.items())
    elif isinstance(players, Iterable) and not isinstance(players, str):
        groups = [(f"player {number}", group) for number, group in enumerate(players)]
    else:
        raise ValueError(f"{_FORM}, not {type(players).__name__}")
    ownership = Ownership()
    for label, group in groups:
        is_component = isinstance(label, ComponentBase)
        ownership.add_player(label, _members([label, group] if is_component else group))
    for objective in objectives:
        ownership.add_objective(objective)
    return ownership


def _members(group: Any) -> Iterator[Any]:
    """The single components in a component, a slice or nested lists."""
    if isinstance(group, ComponentBase):
        yield from group.values() if group.is_indexed() else [group]
    elif isinstance(group, IndexedComponent_slice | Iterable) and not isinstance(group, str):
        for part in group:
            yield from _members(part)
    else:
        raise ValueError(f"{_FORM}, but holds {group!r}")
