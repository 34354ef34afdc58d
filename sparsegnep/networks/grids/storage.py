"""Batteries and other stores of energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_number
from sparsegnep.networks.grids.grid import Grid


@dataclass(frozen=True)
class Storage:
    """A battery, or any other store. It ends the last hour as it began the first.

    Args:
        bus: The id of its bus.
        power: The most MW that it takes in, and that it gives out.
        energy: The most MWh that it can give out when it is full.
        efficiency: The share of what it takes in that it gives out again.
        firm: Its owner, by name or by place in `firm_names`. Without one it takes prices.
    """

    bus: Any
    power: float
    energy: float
    efficiency: float = 1
    firm: Any = None

    def __post_init__(self) -> None:
        where = f"of the storage at bus {self.bus}"
        as_number(self.power, f"power {where}", closed=True)
        as_number(self.energy, f"energy {where}", closed=True)
        if as_number(self.efficiency, f"efficiency {where}") > 1:
            raise ValueError(f"efficiency {where} is {self.efficiency}, but must be at most 1")


def as_storage(given: Any) -> tuple[Storage, ...]:
    """One Storage, several, or None."""
    if given is None:
        return ()
    items = tuple(given) if np.iterable(given) else (given,)
    if not all(isinstance(item, Storage) for item in items):
        raise ValueError("storage must be a list of Storage")
    return items


@dataclass(frozen=True, eq=False)
class Stores:
    """The fields of several Storages, with buses and firms as places."""

    bus: Vector
    power: Vector
    energy: Vector
    efficiency: Vector
    firm: Vector

    def __len__(self) -> int:
        return len(self.bus)


def on_grid(storage: tuple[Storage, ...], grid: Grid, firm: Vector) -> Stores:
    """Raises ValueError for a bus that the grid does not have."""
    place_of = {bus: place for place, bus in enumerate(grid.bus.tolist())} if storage else {}
    for index, item in enumerate(storage):
        if not np.isscalar(item.bus) or item.bus not in place_of:
            raise ValueError(f"storage[{index}] is at bus {item.bus!r}, which the grid lacks")
    buses = np.array([place_of[item.bus] for item in storage], dtype=int)
    sizes = np.array([(item.power, item.energy, item.efficiency) for item in storage], dtype=float)
    power, energy, efficiency = sizes.reshape(-1, 3).T
    return Stores(buses, power, energy, efficiency, firm)
