"""Games on irregular networks, of any size.

Each module has one class of the same name. Making it draws the data, and its `model` writes the
formulas. In one with many players, `split` deals those to ranks, and `model` takes a rank's own.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsegnep.games.game import declare_share
from sparsegnep.games.inputs import as_choice, as_count
from sparsegnep.ranks.team import as_communicator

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


def network_game(name: str, size: int = 1000, *, seed: int = 0, comm: Any = None) -> "Model":
    """A game on a randomly drawn network.

    Args:
        name: One of `NETWORK_GAMES`.
        size: About how many variables it has. Each game has a least size, below 2,000.
        seed: It draws the network and its data.
        comm: An mpi4py communicator. The model then holds this rank's share of the players,
            labelled by their numbers in the whole game. Games of a few large players refuse it.

    Returns:
        A Model.
    """
    data = drawn(name, size, seed)
    if (comm := as_communicator(comm)) is None:
        return data.model()
    if not hasattr(data, "split"):
        raise ValueError(f"{name} has too few players to be split over ranks")
    model: Model = data.model(np.flatnonzero(data.split(comm.size) == comm.rank))
    declare_share(model, comm)
    return model
