"""The hours of a market, and the profiles that differ between them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_floats
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.storage.timestamps import first_gap, hour_name

log = logging.getLogger(__name__)
LIKELY_MW = 10  # a factor on the load beyond this is more likely a load itself


@dataclass(frozen=True, eq=False)
class Profile:
    """Values with a first axis of hours, and the label of each hour."""

    hours: tuple[Any, ...]
    values: Vector

    def __array__(self, dtype: Any = None, copy: Any = None) -> Vector:
        return np.array(self.values, dtype=dtype)


@dataclass(frozen=True, eq=False)
class Hours:
    """A market without profiles has one hour and no `labels`."""

    labels: tuple[Any, ...] | None
    load: Vector  # hours x buses, in MW
    availability: Vector | None  # hours x generators, as a share of their limits

    def __len__(self) -> int:
        return len(self.load)

    def shown(self, values: Vector) -> Any:
        """Values by hour as users get them: without that axis if there are no profiles."""
        if self.labels is not None:
            return values
        return float(values[0]) if values.ndim == 1 else values[0]

    def suffix(self, hour: int) -> str:
        """What a message adds to say which hour it means."""
        return "" if self.labels is None else f" in hour {hour_name(self.labels[hour])}"


@dataclass(frozen=True)
class HourlyNames(Sequence[str]):
    """The `names` of one hour, for one hour after the other from the `first`."""

    names: Sequence[str]
    hours: Hours
    first: int = 0

    def __len__(self) -> int:
        return len(self.names) * (len(self.hours) - self.first)

    def __getitem__(self, index: Any) -> Any:
        hour, place = divmod(range(len(self))[index], len(self.names))
        return self.names[place] + self.hours.suffix(self.first + hour)


def _labels(given: Any) -> tuple[Any, ...] | None:
    """Those that a reader or pandas gave to the hours. Pandas' default numbers are none."""
    if isinstance(given, Profile):
        return given.hours
    if isinstance(given, Mapping):
        return _common_labels({repr(key): _labels(column) for key, column in given.items()})
    if not hasattr(given, "iloc") or _is_numbered_by_default(given.index):
        return None
    return tuple(given.index)


def _is_numbered_by_default(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _common_labels(by_name: Mapping[str, tuple[Any, ...] | None]) -> tuple[Any, ...] | None:
    """Timestamps are preferred. Labels of one kind must agree."""
    labelled = [(name, labels) for name, labels in by_name.items() if labels]
    labelled.sort(key=lambda pair: not isinstance(pair[1][0], datetime))
    for (name, labels), (other_name, others) in pairwise(labelled):
        for label, other in zip(labels, others, strict=False):
            if isinstance(label, datetime) == isinstance(other, datetime) and label != other:
                raise ValueError(
                    f"{name} has the hour {hour_name(label)} where {other_name} has "
                    f"{hour_name(other)}"
                )
    return labelled[0][1] if labelled else None


def _require_hourly(labels: tuple[Any, ...]) -> None:
    if all(isinstance(label, datetime) for label in labels) and (gap := first_gap(labels)):
        follows = f"{hour_name(labels[gap])} follows {hour_name(labels[gap - 1])}"
        raise ValueError(f"a profile needs one row for each hour, but {follows}")


def _by_column(given: Any, name: str, kind: str, ids: Vector) -> Vector:
    """An array as it is. Named columns go to the place of their id, and the others are 1."""
    has_titles = hasattr(given, "columns") and not _is_numbered_by_default(given.columns)
    if not (has_titles or isinstance(given, Mapping)):
        return as_floats(given, name)
    place_of = {str(label): place for place, label in enumerate(ids.tolist())}
    columns: dict[int, Vector] = {}
    for key, column in given.items():
        if str(key) not in place_of:
            raise ValueError(f"{name} names the unknown {kind} {key!r}")
        if place_of[str(key)] in columns:
            raise ValueError(f"{name} names {kind} {key} twice")
        columns[place_of[str(key)]] = as_floats(column, f"{name}[{key!r}]")
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise ValueError(f"{name} must have the same number of hours for each {kind} that it names")
    values = np.ones((*shape, len(ids)))
    values[:, list(columns)] = np.transpose(list(columns.values()))
    return values


def _require_within(values: Vector, name: str, most: float, meaning: str) -> None:
    is_bad = ~(np.isfinite(values) & (values >= 0) & (values <= most))
    for place in np.argwhere(is_bad)[:1].tolist():
        raise ValueError(f"{name}{place} is {values[tuple(place)]:g}, but must be {meaning}")


def _load_factors(given: Any, grid: Grid) -> Vector:
    factors, buses = _by_column(given, "load_profile", "bus", grid.bus), len(grid.bus)
    if not factors.size or not factors.ndim or factors.shape[1:] not in ((), (1,), (buses,)):
        raise ValueError(
            f"load_profile must have a factor per hour, or per hour and each of {buses} buses, "
            f"but has shape {factors.shape}"
        )
    _require_within(factors, "load_profile", np.inf, "a finite factor of at least 0")
    if factors.max() > LIKELY_MW:
        log.warning("load_profile reaches %g. It multiplies Pd, and is not in MW", factors.max())
    return factors.reshape(len(factors), -1)


def _shares(given: Any, grid: Grid) -> Vector:
    count = len(grid.generator_bus)
    shares = _by_column(given, "availability", "generator", np.arange(1, count + 1))
    if not shares.size or shares.ndim not in (1, 2) or shares.shape[-1] != count:
        raise ValueError(
            f"availability must have a share for each of {count} generators, or one per hour and "
            f"generator, but has shape {shares.shape}"
        )
    _require_within(shares, "availability", 1.0, "a share of Pmax from 0 to 1")
    return shares


def as_hours(grid: Grid, load_profile: Any = None, availability: Any = None) -> Hours:
    """Check the two arguments of MarketGame, and against each other."""
    factors = None if load_profile is None else _load_factors(load_profile, grid)
    shares = None if availability is None else _shares(availability, grid)
    counts = [len(values) for values in (factors, shares) if np.ndim(values) == 2]  # type: ignore[arg-type]
    if len(set(counts)) > 1:
        raise ValueError(f"load_profile has {counts[0]} hours, but availability has {counts[1]}")
    labels = None
    if counts:
        of_shares = _labels(availability) if shares is not None and shares.ndim == 2 else None
        labels = _common_labels({"load_profile": _labels(load_profile), "availability": of_shares})
        labels = labels or tuple(range(counts[0]))
        _require_hourly(labels)
    count = len(labels) if labels else 1
    load = grid.load * (np.ones((count, 1)) if factors is None else factors)
    if shares is not None:
        shares = np.broadcast_to(shares, (count, shares.shape[-1]))
    return Hours(labels, load, shares)
