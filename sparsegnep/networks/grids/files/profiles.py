"""Tables of load and of availability by hour, long or wide."""

import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.grids.files.market_tables import (
    Ids,
    bus_ids,
    generator_ids,
    refuse_percentages,
)
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.hours import Profile
from sparsegnep.storage.rows import Header, NoHeader, Titles, find_header, plain_title
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath, read_text
from sparsegnep.storage.timestamps import hour_name, read_hours

log = logging.getLogger(__name__)
TIME = {
    "hour": (
        *("time", "timestamp", "time_stamp", "datetime", "date_time", "period", "snapshot", "t"),
        *("hour_ending", "hour_beginning", "he", "hr", "time_utc", "utc", "utc_timestamp"),
    ),
    "date": ("day",),
    "month": (),
    "year": (),
}
UNTITLED_INDEX = re.compile(r'\A(?:""|Unnamed: 0)?(?=[,;\t])')  # as pandas writes one
FACTOR = ("scale", "share", "pu", "p_u", "load_factor", "load_pu", "profile", "multiplier")
MW = ("load_mw", "demand_mw", "pd", "pd_mw", "mwh")
AVAILABLE = ("available", "factor", "share", "capacity_factor", "cf", "pu", "p_max_pu")


@dataclass(frozen=True)
class _Cells:
    """Values by hour: for the whole system, or for those of the `ids` at these `places`."""

    path: FilePath
    hours: tuple[Any, ...]
    places: Vector | None
    values: Vector
    lines: Vector
    column: str  # what the values' title stands for; empty in a wide table

    def require(self, holds: Vector, cause: str) -> None:
        """Refuse the first row with a value for which this does not hold."""
        if not holds.all():
            first = np.argmin(np.where(holds, np.inf, self.lines))
            value, line = self.values.flat[first], int(self.lines.flat[first])
            raise FileError(self.path, line, cause.format(f"{value:g}"))

    def profile(self, values: Vector, count: int) -> Profile:
        """Those that the table leaves out are 1."""
        if self.places is None:
            return Profile(self.hours, values[:, 0])
        whole = np.ones((len(self.hours), count))
        whole[:, self.places] = values
        return Profile(self.hours, whole)


def _times(table: Table) -> list[str]:
    """A date of its own goes with a time of day, or with an hour's number from 0 or from 1."""
    times = table.labels("hour")
    if "date" not in table.cells:
        return times
    first = int(all(time.isdigit() and int(time) > 0 for time in times) and "24" in times)
    times = [f"{int(time) - first}:00" if time.isdigit() else time for time in times]
    return [f"{date} {time}" for date, time in zip(_dates(table), times, strict=True)]


def _dates(table: Table) -> list[str]:
    """From one column, or from three for the year, the month and the day."""
    days = table.labels("date")
    if not ({"year", "month"} <= set(table.cells) and all(map(str.isdigit, days))):
        return days
    parts = zip(table.labels("year"), table.labels("month"), days, strict=True)
    return ["-".join(date) for date in parts]


def _with_titled_hours(path: FilePath) -> tuple[str, Header, Titles]:
    """The text, its header, and the columns of time. A first one without a title may serve."""
    text = read_text(path, has_names=True)
    wanted = {"hour": TIME["hour"]}, ["hour"], {"hour": ("date",)}  # dates may hold the times too
    try:
        header, found = find_header(path, text, *wanted)
    except NoHeader:
        text = UNTITLED_INDEX.sub("hour", text)
        header, found = find_header(path, text, *wanted)
    is_dated = plain_title(header.titles[found["hour"]]) == "date"
    return text, header, {"hour": ("date",)} if is_dated else TIME


def _in_wide_form(titles: list[str], ids: Ids) -> dict[str, str]:
    """The id that each title such as "7" or "bus 7" names."""
    pattern = re.compile(rf"(?:(?:{'|'.join(ids.titles)}|{ids.kind[0]})_?)?(\d+)")
    matches = (pattern.fullmatch(plain_title(title)) for title in titles)
    return {match[0]: match[1] for match in matches if match}


def _read_cells(path: FilePath, ids: Ids, value_titles: Titles) -> _Cells:
    text, header, time = _with_titled_hours(path)
    if wide := _in_wide_form(header.titles, ids):
        table = read_table(path, {**time, **dict.fromkeys(wide, ())}, ["hour", *wide], text=text)
        places = ids.places(path, [header.line] * len(wide), list(wide.values()))
        columns, column = list(wide), ""
    else:
        titles = {**time, ids.kind: ids.titles, **value_titles}
        table = read_table(path, titles, ["hour"], text=text)
        if len(columns := [name for name in value_titles if name in table.cells]) != 1:
            wanted = f"one column of {' or '.join(value_titles)}, or one for each {ids.kind}"
            raise FileError(path, header.line, f"the table needs {wanted}")
        column, places = columns[0], None
        if ids.kind in table.cells:
            places = ids.places(path, table.lines, table.labels(ids.kind))
    table.warn_of_ignored()
    refuse_percentages(table)
    hours, hour = read_hours(path, table.lines, _times(table))
    values = np.column_stack(list(table.numbers(*columns).values()))
    place = np.zeros(1, dtype=int) if places is None else places
    by_cell = np.broadcast_arrays(
        np.array(hour)[:, None], place if wide else place[:, None], np.c_[table.lines], values
    )
    used, values, lines = _arranged(path, hours, None if places is None else ids, *by_cell)
    return _Cells(path, hours, None if places is None else used, values, lines, column)


def _arranged(
    path: FilePath, hours: tuple[Any, ...], ids: Ids | None, *by_cell: Vector
) -> tuple[Vector, Vector, Vector]:
    """The places that occur; and hours x those, the values and their lines. Each needs one."""
    hour, place, line, value = (part.ravel() for part in by_cell)
    used, column = np.unique(place, return_inverse=True)
    values, lines = np.zeros((len(hours), len(used))), np.zeros((len(hours), len(used)), dtype=int)
    values[hour, column], lines[hour[::-1], column[::-1]] = value, line[::-1]

    def named(row: int, at: int) -> str:
        whose = f" of {ids.kind} {ids.numbers[used[at]]}" if ids else ""
        return f"the hour {hour_name(hours[row])}{whose}"

    is_first = np.zeros(len(hour), dtype=bool)
    is_first[np.unique(hour * len(used) + column, return_index=True)[1]] = True
    for again in np.flatnonzero(~is_first)[:1]:
        raise FileError(path, int(line[again]), f"{named(hour[again], column[again])} comes twice")
    for row, at in np.argwhere(lines == 0)[:1]:
        raise FileError(path, int(lines[row].max()), f"{named(row, at)} is missing")
    return used, values, lines


def _is_in_mw(cells: _Cells, load: Vector) -> bool:
    """Without a unit in the title: whichever reading lies nearer to the case's own load."""
    if cells.column in ("factor", "mw"):
        return cells.column == "mw"
    mean, of_case = cells.values.mean(), np.abs(load).mean()
    is_mw = bool(of_case > 0 and (mean > np.sqrt(of_case)) == (of_case > 1))
    log.warning("%s: taking the loads as %s", cells.path, "MW" if is_mw else "factors on Pd")
    return is_mw


def read_load_profile(path: FilePath, grid: Grid) -> Profile:
    """Read how the load changes from hour to hour.

    Args:
        path: A table of `hour`, perhaps `bus`, and `factor` or `MW`; or of `hour` and a column
            for each of some buses.
        grid: The case that it belongs to.

    Returns:
        The factors on Pd with their hours, as `MarketGame` takes `load_profile`.
    """
    cells = _read_cells(path, bus_ids(grid), {"factor": FACTOR, "mw": MW, "load": ("demand",)})
    load = grid.load.sum(keepdims=True) if cells.places is None else grid.load[cells.places]
    factors = cells.values
    if _is_in_mw(cells, load):
        cause = "the load is {} MW, but the case has no Pd of that sign to scale"
        cells.require((factors == 0) | (factors * load > 0), cause)
        factors = factors / np.where(load == 0, 1.0, load)
    cells.require(factors >= 0, "the factor is {}, but must not be negative")
    return cells.profile(factors, len(grid.bus))


def read_availability(path: FilePath, grid: Grid) -> Profile:
    """Read the share of their capacity that generators have in each hour.

    Args:
        path: A table of `hour`, `generator` and `availability`; or of `hour` and a column for
            each of some generators. Those are numbered by their rows of mpc.gen, from 1.
        grid: The case that it belongs to.

    Returns:
        The shares with their hours, as `MarketGame` takes `availability`.
    """
    cells = _read_cells(path, generator_ids(grid), {"availability": AVAILABLE})
    if cells.places is None:
        raise FileError(path, None, "no column generator; say whose availability each row is")
    is_share = (cells.values >= 0) & (cells.values <= 1)
    cells.require(is_share, "the availability is {}, but must be a share of Pmax from 0 to 1")
    return cells.profile(cells.values, len(grid.generator_bus))
