"""Tables of a market's storage, and of its generators' ramp limits and emissions."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.storage import Storage
from sparsegnep.storage.spreadsheets import unescaped
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
STORAGE = {
    "power": ("power_mw", "mw", "pmax"),
    "energy": ("energy_mwh", "mwh"),
    "efficiency": ("round_trip_efficiency", "eta", "rte"),
    "firm": ("owner", "company"),
}
OF_GENERATORS = {
    "ramp_limit": ("ramp", "ramp_limits", "ramp_mw", "ramp_mw_h", "ramp_limit_mw_h"),
    "emissions": ("emission", "emission_rate", "co2", "t_mwh", "emissions_t_mwh"),
}


@dataclass(frozen=True)
class Ids:
    """The numbers by which tables name buses or generators, and the titles of such a column."""

    kind: str
    titles: tuple[str, ...]
    numbers: Vector

    def places(self, path: FilePath, lines: Sequence[int], cells: Sequence[str]) -> Vector:
        """Refuses a cell that names none."""
        place_of = {str(number): place for place, number in enumerate(self.numbers.tolist())}
        places = [place_of.get(cell.removesuffix(".0").removesuffix(",0"), -1) for cell in cells]
        if -1 in places:
            row = places.index(-1)
            raise FileError(path, lines[row], f"the case has no {self.kind} {cells[row][:40]}")
        return np.array(places)


def bus_ids(grid: Grid) -> Ids:
    """Those of the case."""
    return Ids("bus", ("bus", "bus_id", "bus_i", "bus_no", "bus_number", "node"), grid.bus)


def generator_ids(grid: Grid) -> Ids:
    """Their rows of mpc.gen, from 1."""
    return Ids("generator", ("generator", "gen"), np.arange(1, len(grid.generator_bus) + 1))


def refuse_percentages(table: Table) -> None:
    """Titles are matched without their signs, so these would pass for shares or for MW."""
    for title in table.titles.values():
        if "%" in title:
            raise FileError(table.path, None, f"give the column {title!r} without percentages")


def read_storage(path: FilePath, grid: Grid, firms: Sequence[str] | None = None) -> list[Storage]:
    """Read batteries and other stores.

    Args:
        path: A table of `bus`, `power` and `energy`, and perhaps `efficiency` and `firm`.
        grid: The case that it belongs to.
        firms: The names that an owner may have. By default the game checks them.

    Returns:
        One for each row, as `MarketGame` takes `storage`.
    """
    buses = bus_ids(grid)
    table = read_table(path, {"bus": buses.titles, **STORAGE}, ["bus", "power", "energy"])
    table.warn_of_ignored()
    refuse_percentages(table)
    places = buses.places(path, table.lines, table.labels("bus"))
    numbers = table.numbers("power", "energy", "efficiency", empty={"efficiency": 1.0})
    owners, storage = map(unescaped, table.cells.get("firm", [""] * len(places))), []
    for row, (line, owner) in enumerate(zip(table.lines, owners, strict=True)):
        if owner and firms is not None and owner not in firms:
            raise FileError(path, line, f"there is no firm {owner[:40]!r}; one is {firms[0]!r}")
        sizes = {name: float(values[row]) for name, values in numbers.items()}
        try:
            storage.append(Storage(grid.bus[places[row]].item(), **sizes, firm=owner or None))
        except ValueError as error:
            raise FileError(path, line, str(error)) from None
    return storage


def _by_generator(
    path: FilePath, grid: Grid, column: str, default: float
) -> tuple[Table, Vector, Vector]:
    """The table, its rows' values, and each generator's."""
    ids = generator_ids(grid)
    table = read_table(path, {"generator": ids.titles, **OF_GENERATORS}, ["generator", column])
    table.warn_of_ignored("firm|owner")
    refuse_percentages(table)
    places = ids.places(path, table.lines, table.labels("generator"))
    is_first = np.isin(np.arange(len(places)), np.unique(places, return_index=True)[1])
    table.require(is_first, "this generator is listed twice")
    listed = table.numbers(column, empty={column: default})[column]
    values = np.full(len(ids.numbers), default)
    values[places] = listed
    return table, listed, values


def read_ramp_limits(path: FilePath, grid: Grid) -> Vector:
    """Read by how many MW generators may change their output from one hour to the next.

    Args:
        path: A table of `generator`, which is its row of mpc.gen from 1, and `ramp_limit`.
        grid: The case that it belongs to.

    Returns:
        Each generator's, as `MarketGame` takes `ramp_limits`; infinite where the table has none.
    """
    table, listed, limits = _by_generator(path, grid, "ramp_limit", np.inf)
    table.require(listed >= 0, "ramp_limit is negative")
    return limits


def read_emissions(path: FilePath, grid: Grid) -> Vector:
    """Read what generators emit per MWh.

    Args:
        path: A table of `generator`, which is its row of mpc.gen from 1, and `emissions`.
        grid: The case that it belongs to.

    Returns:
        Each generator's rate, as `MarketGame` takes `emissions`; 0 where the table has none.
    """
    table, listed, rates = _by_generator(path, grid, "emissions", np.nan)
    table.require(~np.isinf(listed), "emissions is infinite")
    if (unrated := np.flatnonzero(np.isnan(rates) & grid.generator_in_service)).size:
        cause = f"generator {unrated[0] + 1} has no emissions, which count as 0"
        log.warning("%s: %s (generators like it: %d)", path, cause, len(unrated))
    return np.nan_to_num(rates)
