"""Games on irregular networks, of any size.

Each module has one class. Making it draws the data, and its `model` writes the formulas.
"""

from collections.abc import Callable
from typing import Protocol

from sparsegnep.gallery.networks.access_tree import AccessTree
from sparsegnep.gallery.networks.capacity_scenarios import CapacityScenarios
from sparsegnep.gallery.networks.feeder import Feeder
from sparsegnep.gallery.networks.freight_timetable import FreightTimetable
from sparsegnep.gallery.networks.gas_seasons import GasSeasons
from sparsegnep.gallery.networks.grid_storage import GridStorage
from sparsegnep.gallery.networks.multipath import Multipath
from sparsegnep.gallery.networks.peer_trading import PeerTrading
from sparsegnep.gallery.networks.scale_free import ScaleFree
from sparsegnep.gallery.networks.supply_chain import SupplyChain
from sparsegnep.games.inputs import as_choice, as_count
from sparsegnep.games.model import Model


class Instance(Protocol):
    """The data of one network game."""

    def model(self) -> Model: ...


INSTANCES: dict[str, Callable[[int, int], Instance]] = {
    "access_tree": AccessTree,
    "capacity_scenarios": CapacityScenarios,
    "feeder": Feeder,
    "freight_timetable": FreightTimetable,
    "gas_seasons": GasSeasons,
    "grid_storage": GridStorage,
    "multipath": Multipath,
    "peer_trading": PeerTrading,
    "scale_free": ScaleFree,
    "supply_chain": SupplyChain,
}
NETWORK_GAMES = tuple(INSTANCES)


def network_game(name: str, size: int = 1000, *, seed: int = 0) -> Model:
    """A game on a randomly drawn network.

    Args:
        name: One of `NETWORK_GAMES`.
        size: About how many variables it has. Each game has a least size, below 2,000.
        seed: It draws the network and its data.

    Returns:
        A Model.
    """
    as_choice(name, "name", NETWORK_GAMES)
    return INSTANCES[name](as_count(size, "size"), seed).model()
