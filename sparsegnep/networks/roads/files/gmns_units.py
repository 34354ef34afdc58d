"""The units of length and speed of a GMNS network: declared, written with a speed, or assumed."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.storage.rows import NoHeader, plain_title
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, read_text

MILE, HOUR = 1609.344, 60.0  # in metres, and in minutes
_METRES = {
    r"mi(les?)?": MILE,
    r"kms?|kilomet(er|re)s?": 1000.0,
    r"m|met(er|re)s?": 1.0,
    r"ft|foot|feet": 0.3048,
    r"yd|yards?": 0.9144,
}
_MINUTES = {r"h(ou)?r?": HOUR, r"min(ute)?": 1.0, r"s(ec(ond)?)?": 1 / 60}
_SHORT_SPEEDS = {"mph": "mi_h", "mps": "m_s", "fps": "ft_s"}
_SHORT_SPEEDS |= dict.fromkeys(("kph", "kmh", "kmph"), "km_h")
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([A-Za-z][A-Za-z/ ]+)")
HOW_TO_DECLARE = "config.csv under long_length and speed, or with --units"


class Speed(NamedTuple):
    """A unit: one `way`, which is so many metres, in so many minutes."""

    way: str
    metres: float
    minutes: float


class Units(NamedTuple):
    """Those that are declared."""

    metres: float | None = None
    speed: Speed | None = None
    assumed: str = (
        "lengths and speeds in matching units, such as miles and mph "
        f"(for metres and km/h, say so in {HOW_TO_DECLARE})"
    )

    @property
    def minutes_per_quotient(self) -> float:
        """What turns length / free_speed into minutes."""
        if self.speed is None:
            return HOUR
        return (self.metres or self.speed.metres) / self.speed.metres * self.speed.minutes


def _size(unit: str, sizes: dict[str, float]) -> float | None:
    return next((size for names, size in sizes.items() if re.fullmatch(names, unit)), None)


def _speed(unit: str) -> Speed | None:
    unit = plain_title(unit).replace("_per_", "_")
    way, _, time = _SHORT_SPEEDS.get(unit, unit).partition("_")
    metres, minutes = _size(way, _METRES), _size(time, _MINUTES)
    return Speed(way, metres, minutes) if metres and minutes else None


def _units(length: str, speed: str) -> Units:
    """From their names, of which one may be empty."""
    metres = _size(plain_title(length), _METRES)
    if length and metres is None:
        raise ValueError(f"long_length is {length[:40]!r}; write mile, km, m or ft")
    if not speed:
        if metres not in (MILE, 1000.0):
            raise ValueError("speed must give the unit of free_speed, such as kph")
        return Units(metres, Speed(length, metres, HOUR), f"speeds in {length} per hour")
    if not (unit := _speed(speed)):
        raise ValueError(f"speed is {speed[:40]!r}; write mph, kph or m/s")
    return Units(metres, unit, "" if metres else f"lengths in {unit.way}")


def given_units(units: str) -> Units:
    """From a text such as "m,kph"."""
    names = [name.strip() for name in units.split(",")] if isinstance(units, str) else []
    if len(names) != 2 or not all(names):
        raise ValueError(f"units must name a length and a speed, as in 'ft,mph', not {units!r}")
    try:
        return _units(*names)
    except ValueError as error:
        raise ValueError(f"in units, {error}") from None


def declared_units(config: Path | None) -> Units:
    """Those of a config.csv."""
    if config is None:
        return Units()
    columns, text = {"long_length": (), "speed": ()}, read_text(config)
    for required in columns:
        try:
            table = read_table(config, columns, [required], text=text)
        except NoHeader:
            continue
        if len(table.lines) > 1:
            raise FileError(table.path, table.lines[1], "the table must have a single row")
        names = [table.cells.get(name, [""])[0] for name in columns]
        try:
            return _units(*names) if any(names) else Units()
        except ValueError as error:
            raise FileError(table.path, table.lines[0], str(error)) from None
    return Units()


def split_off_speed_units(table: Table) -> list[Speed | None]:
    """Leaves the bare number in each cell such as "30 mph", and returns each row's unit."""
    cells = table.cells.get("free_speed", [""] * len(table.lines))
    parts = {cell: _WITH_UNIT.fullmatch(cell) for cell in set(cells)}
    units = {cell: _speed(match[2]) if match else None for cell, match in parts.items()}
    bare = {cell: match[1] for cell, match in parts.items() if match and units[cell]}
    written = [units[cell] for cell in cells]
    cells[:] = [bare.get(cell, cell) for cell in cells]
    return written


def in_one_unit(
    table: Table, speeds: Vector, written: list[Speed | None], units: Units
) -> tuple[Vector, Units]:
    """The speeds in the declared unit. Without one, all must be written in the same."""
    if not (first := next(filter(None, written), None)):
        return speeds, units
    rates = np.array([unit.metres / unit.minutes if unit else np.nan for unit in written])
    if units.speed is None:
        is_alike = np.isnan(speeds) | (rates == first.metres / first.minutes)
        cause = "the speeds have different units, or only some have one; declare the units in"
        table.require(is_alike, f"{cause} {HOW_TO_DECLARE}")
        return speeds, Units(None, first, f"lengths in {first.way}")
    usual = units.speed.metres / units.speed.minutes
    return speeds * np.nan_to_num(rates / usual, nan=1.0), units
