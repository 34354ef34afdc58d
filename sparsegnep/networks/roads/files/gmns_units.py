"""The units of length and speed that a GMNS folder's config.csv declares."""

import re
from pathlib import Path

from sparsegnep.storage.rows import NoHeader, plain_title
from sparsegnep.storage.tables import read_table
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


def _size(unit: str, sizes: dict[str, float]) -> float | None:
    return next((size for names, size in sizes.items() if re.fullmatch(names, unit)), None)


def _declared(config: Path) -> tuple[int | None, dict[str, str]]:
    columns, text = {"long_length": (), "speed": ()}, read_text(config)
    for required in columns:
        try:
            table = read_table(config, columns, [required], text=text)
        except NoHeader:
            continue
        if len(table.lines) > 1:
            raise FileError(config, table.lines[1], "the table must have a single row")
        return table.lines[0], {name: cell for name, (cell,) in table.cells.items() if cell}
    return None, {}


def minutes_per_quotient(config: Path | None) -> tuple[float, str]:
    """What turns length / free_speed into minutes, and what was assumed for that."""
    line, units = _declared(config) if config else (None, {})
    if not (config and units):
        return HOUR, (
            "lengths and speeds in matching units, such as miles and mph "
            "(for metres and km/h, say so in config.csv under long_length and speed)"
        )
    metres = _size(plain_title(units.get("long_length", "")), _METRES)
    if "long_length" in units and metres is None:
        cause = f"long_length is {units['long_length'][:40]!r}; write mile, km, m or ft"
        raise FileError(config, line, cause)
    if "speed" not in units:
        if metres not in (MILE, 1000.0):
            raise FileError(config, line, "speed must give the unit of free_speed, such as kph")
        return HOUR, f"speeds in {units['long_length']} per hour"
    speed = plain_title(units["speed"]).replace("_per_", "_")
    way, _, time = _SHORT_SPEEDS.get(speed, speed).partition("_")
    distance, minutes = _size(way, _METRES), _size(time, _MINUTES)
    if distance is None or minutes is None:
        raise FileError(config, line, f"speed is {units['speed'][:40]!r}; write mph, kph or m/s")
    return (minutes, f"lengths in {way}") if metres is None else (metres / distance * minutes, "")
