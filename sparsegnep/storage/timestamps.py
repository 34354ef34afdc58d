"""A table's hours, written as numbers, dates or times of day."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
HOUR = timedelta(hours=1)
_NUMBER = re.compile(r"(?:hour|he|hr|h|t)?[ _]?(\d{1,9})(?:[.,]0+)?", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?P<date>.*?)[\sT_,]*(?<![\d:])(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::00(?:\.0+)?)?|(?=\s*[ap]m))\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>Z|(?:UTC|GMT)?(?:[+-]\d\d:?(?:\d\d)?)?)",
    re.IGNORECASE,
)
_END_OF_RANGE = re.compile(r"(?<=:\d\d)\s+[-–]\s+.*")  # as in "00:00 - 01:00"
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)


def hour_name(label: Any) -> str:
    """A timestamp to the minute, or any other label as it is."""
    return label.isoformat(" ", "minutes") if isinstance(label, datetime) else str(label)


def first_gap(hours: Sequence[Any]) -> int | None:
    """The place of the first timestamp or number that is not one hour after the one before."""
    steps = (_elapsed(later) - _elapsed(earlier) for earlier, later in pairwise(hours))
    return next((place for place, step in enumerate(steps, 1) if step not in (1, HOUR)), None)


def _elapsed(hour: Any) -> Any:
    """In UTC where the zone is known, so that a change of the clocks does not count."""
    return hour.astimezone(UTC) if getattr(hour, "tzinfo", None) else hour


def _number(cell: str) -> int:
    """That of an hour, or the hour of a time without a date."""
    if number := _NUMBER.fullmatch(cell):
        return int(number[1])
    date, time, zone = _split(cell)
    if date or zone or time % HOUR:
        raise ValueError(cell)
    return time // HOUR


def _split(cell: str) -> tuple[str, timedelta, str]:
    """The date, the time of day and the zone. A date alone stands for its midnight."""
    if not (clock := _CLOCK.fullmatch(cell)):
        return cell, timedelta(), ""
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    if hour > (12 if clock["half"] else 24) or minute >= 60:
        raise ValueError(cell)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    return clock["date"], timedelta(hours=hour, minutes=minute), clock["zone"].upper()


def _with_dates(form: str) -> Callable[[str], datetime]:
    def parse(cell: str) -> datetime:
        date, time, zone = _split(cell)
        moment = datetime.strptime(date, form) + time
        if not zone:
            return moment
        return datetime.fromisoformat(moment.isoformat() + (zone.lstrip("UTCGM") or "Z"))

    return parse


def _readings(cells: list[str]) -> Iterator[list[Any]]:
    """Under each way to write hours, as many of the cells as fit it."""
    parsers: list[Callable[[str], Any]] = [_number, *map(_with_dates, _DATES)]
    for parse in parsers:
        hours: list[Any] = []
        for cell in cells:
            try:
                hour = parse(_END_OF_RANGE.sub("", cell))
                hour - (hours[0] if hours else hour)  # with a zone or without, but not both
            except (ValueError, TypeError, OverflowError):
                break
            hours.append(hour)
        yield hours


def read_hours(
    path: FilePath, lines: Sequence[int], cells: Sequence[str]
) -> tuple[tuple[Any, ...], list[int]]:
    """The hours in their order, which must have no gap, and each row's place among them.

    Where day and month could be swapped, they are read so that the hours span the least time.
    """
    line_of = dict(zip(reversed(cells), reversed(lines), strict=True))
    written = list(dict.fromkeys(cells))
    readings = list(_readings(written))
    if (understood := max(map(len, readings))) < len(written):
        cell = written[understood]
        like = "like the ones before it" if understood else "such as 7 or 2030-01-31 07:00"
        raise FileError(path, line_of[cell], f"{cell[:40]!r} is not an hour {like}")
    best, *others = sorted((hours for hours in readings if len(hours) == len(written)), key=_span)
    if any(_span(other) == _span(best) and other != best for other in others):
        log.warning("%s: taking %r as %s", path, written[0], hour_name(best[0]))
    hour_of = dict(zip(written, best, strict=True))
    hours = sorted(set(hour_of.values()))
    if (gap := first_gap(hours)) is not None:
        line = next(line_of[cell] for cell, hour in hour_of.items() if hour == hours[gap])
        raise FileError(path, line, _gap_cause(hours[gap - 1], hours[gap], _unit(hours)))
    place_of = {hour: place for place, hour in enumerate(hours)}
    return tuple(hours), [place_of[hour_of[cell]] for cell in cells]


def _span(hours: Sequence[Any]) -> float:
    return float((max(hours) - min(hours)) / _unit(hours))


def _unit(hours: Sequence[Any]) -> Any:
    return HOUR if isinstance(hours[0], datetime) else 1


def _gap_cause(earlier: Any, later: Any, unit: Any) -> str:
    follows = f"{hour_name(later)} follows {hour_name(earlier)}"
    if later - earlier < unit:
        return f"{follows}, but rows must be an hour apart"
    is_local = isinstance(later, datetime) and later.tzinfo is None
    hint = ". If the clocks changed, write the times with their offset from UTC" * is_local
    return f"the hour {hour_name(earlier + unit)} is missing: {follows}{hint}"
