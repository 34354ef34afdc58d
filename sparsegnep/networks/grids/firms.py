"""Who owns the generators and the storage, and who takes prices."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_count
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.storage import Storage
from sparsegnep.networks.labels import as_labels

INDEPENDENT = "independent storage"  # the firm that has all storage without an owner


@dataclass(frozen=True, eq=False)
class Firms:
    """The first `producers` are the user's. One more may follow, which has only storage."""

    names: list[str]
    producers: int
    of_generators: Vector  # -1 for one that is out of service
    of_storage: Vector
    takes_prices: Vector  # even where the others do not


def _owners(grid: Grid, firms: Any) -> tuple[list[str], Vector]:
    running = np.flatnonzero(grid.generator_in_service)
    owner = np.full(len(grid.generator_bus), -1)
    if isinstance(firms, Integral | float | str):
        count = as_count(firms, "firms")
        by_size = running[np.argsort(-grid.generator_capacity[running], kind="stable")]
        owner[by_size] = np.arange(len(running)) % count
        return [f"firm {index + 1}" for index in range(count)], owner
    labels = as_labels(firms, "firms")
    if len(labels) != len(owner):
        raise ValueError(
            f"firms must be a number, or name the owner of each of {len(owner)} generators"
        )
    names, owner[running] = np.unique(labels[running], return_inverse=True)
    return [str(name) for name in names], owner


def _place(firm: Any, names: list[str], where: str) -> int:
    """A number is a place only if the firms do not have numbers for names."""
    if str(firm) in names:
        return names.index(str(firm))
    is_place = isinstance(firm, Integral) and not isinstance(firm, bool)
    if is_place and 0 <= int(firm) < len(names) and not any(map(str.isdigit, names)):
        return int(firm)
    listed = ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)
    raise ValueError(f"{where} names the unknown firm {firm!r}; there are {listed}")


def as_firms(grid: Grid, firms: Any, fringe: Any = (), storage: tuple[Storage, ...] = ()) -> Firms:
    """From the arguments of MarketGame."""
    names, of_generators = _owners(grid, firms)
    producers = len(names)
    of_storage = [
        producers if item.firm is None else _place(item.firm, names, f"storage[{index}]")
        for index, item in enumerate(storage)
    ]
    takes_prices = np.zeros(producers, dtype=bool)
    for firm in [] if fringe is None else fringe if np.ndim(fringe) else [fringe]:
        takes_prices[_place(firm, names, "fringe")] = True
    if producers in of_storage:
        names, takes_prices = [*names, INDEPENDENT], np.append(takes_prices, True)
    return Firms(names, producers, of_generators, np.array(of_storage, dtype=int), takes_prices)
