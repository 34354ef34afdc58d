"""Games on irregular networks, of any size.

Each module has one class of the same name. Making it draws the data, and its `model` writes the
formulas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparsegnep.games.inputs import as_choice, as_count

if TYPE_CHECKING:
    from sparsegnep.games.model import Model

NETWORK_GAMES = (
    *("access_tree", "capacity_scenarios", "feeder", "freight_timetable", "gas_seasons"),
    *("grid_storage", "multipath", "peer_trading", "scale_free", "supply_chain"),
)


def drawn(name: str, size: int, seed: int) -> Any:
    """The data of a network game."""
    as_choice(name, "name", NETWORK_GAMES)
    module = import_module(f"{__name__}.{name}")  # only now, since it loads CasADi
    return getattr(module, name.title().replace("_", ""))(as_count(size, "size"), seed)


def network_game(name: str, size: int = 1000, *, seed: int = 0) -> "Model":
    """A game on a randomly drawn network.

    Args:
        name: One of `NETWORK_GAMES`.
        size: About how many variables it has. Each game has a least size, below 2,000.
        seed: It draws the network and its data.

    Returns:
        A Model.
    """
    return drawn(name, size, seed).model()
