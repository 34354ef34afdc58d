"""GMNS's link.csv: from lanes, speeds and directions to links with a time and a capacity."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files.gmns_units import (
    HOW_TO_DECLARE,
    Units,
    declared_units,
    in_one_unit,
    split_off_speed_units,
)
from sparsegnep.networks.roads.files.links import ENDS, GMNS_ENDS, Weights, as_ids
from sparsegnep.networks.roads.files.trip_list import plain_id
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.networks.roads.uses import CAR, admits, kind_of, kinds_in, unknown_kinds, words_in
from sparsegnep.storage.rows import Titles, plain_title
from sparsegnep.storage.tables import Table, read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
DEFAULTS = {"b": RoadNetwork.b, "power": RoadNetwork.power}
NUMBERS = {
    "free_flow_time": ("vdf_fftt1", "vdf_fftt", "free_flow_time", "fftt", "t0"),
    "link capacity": ("vdf_cap1", "vdf_cap"),
    "b": ("vdf_alpha1", "vdf_alpha", "b", "alpha"),
    "power": ("vdf_beta1", "vdf_beta", "power", "beta"),
    "toll": ("toll", "vdf_toll1", "vdf_toll"),
    "capacity": ("capacity", "lane_capacity"),
    "length": ("length",),
    "free_speed": ("free_speed",),
    "lanes": ("lanes",),
}
# Other tools apply these. They change nothing while they hold such a value.
NEUTRAL = {"vdf_phf1": 1.0, "vdf_phf": 1.0, "vdf_plf1": 1.0, "vdf_plf": 1.0, "cost": 0.0}
TYPES = ("facility_type", "link_type_name", "link_type")
TITLES = {
    **{end: (*GMNS_ENDS[end], end, *ENDS[end]) for end in ENDS},
    **NUMBERS,
    **{name: (name,) for name in ("link_id", "directed", "allowed_uses", *NEUTRAL, *TYPES)},
    **{name: (name,) for name in ("osm_way_id", "from_biway")},
}
HARMLESS = (
    r"\w*_ids?|dir_flag|grade|(bike|ped)_facility|parking|jurisdiction|row_width|from_biway"
    r"|is_link|link_type_code|vdf_(gamma|mu|theta)1?|(obs|ref)_volume"
)
MISSING = ("NaN", "nan", "NULL", "(null)", "None", "NA", "N/A", "#N/A")
LONG_LINK = 30  # minutes; if most links take longer, their lengths are hardly in miles or km
BUSIEST_LANE = 3000  # vehicles: no lane carries more in an hour
_OTHER_WAYS = re.compile(
    r"(foot|cycle|bike|bridle|bus|rail|walk|tram)(way|path)|sidewalk|crosswalk|steps|path|trail"
    r"|pedestrian|rail|tram|subway"
)


class Conventions(NamedTuple):
    """How to read a network. Where one is None, the files decide."""

    weights: Weights
    lane_capacity: float | None = None
    units: Units | None = None
    capacity_per: str | None = None
    through_zones: bool | None = None
    uses: Sequence[str] = ()
    drops_strays: bool = False


def read_gmns_table(
    path: FilePath, titles: Titles, required: list[str], text: str | None = None
) -> Table:
    """Of each column's titles, the first that the file has counts. GMNS writes NaN for empty."""
    table = read_table(path, {}, required, fallbacks=titles, text=text)
    for cells in (table.cells[name] for name in table.cells.keys() - {*ENDS, "node"}):
        cells[:] = ["" if cell in MISSING else cell for cell in cells]
    return table


class GmnsLinks:
    """`fields` are those of a RoadNetwork, and `assumed` lists the defaults that went into them.

    The way back of each undirected link follows after all links of the file.
    """

    def __init__(
        self,
        path: FilePath,
        text: str | None,
        config: Path | None,
        reading: Conventions,
    ) -> None:
        weights = reading.weights
        whole = read_gmns_table(path, TITLES, [*ENDS, *weights.columns], text)
        whole.warn_of_ignored(HARMLESS)
        _warn_of_factors(whole)
        table = _open_to_traffic(whole, {CAR, *map(kind_of, reading.uses)})
        self._speed_units = split_off_speed_units(table)
        self.assumed, count = list[str](), len(table.lines)
        given = table.numbers(*NUMBERS, empty=dict.fromkeys(NUMBERS, np.nan))
        for name, values in given.items():
            table.require(~(values < 0), f"{table.titles[name]} is negative")
            table.require(~np.isinf(values) | name.endswith("capacity"), f"{name} is infinite")
        self._numbers = {name: given.get(name, np.full(count, np.nan)) for name in NUMBERS}
        length = self._numbers["length"]
        if weights.length:
            table.require(~np.isnan(length), "length is empty, but distance_weight needs it")
        costs = {"toll": np.nan_to_num(self._numbers["toll"]), "length": length}
        ends = as_ids([plain_id(label) for label in table.distinct_labels(*ENDS)]).reshape(2, -1)
        fields = {name: self._filled(name, value) for name, value in DEFAULTS.items()}
        fields["free_flow_time"] = self._times(table, reading.units, config)
        is_delayed = fields["free_flow_time"] * fields["b"] * fields["power"] > 0
        fields["capacity"] = self._capacities(table, reading, is_delayed)
        fields["fixed_cost"] = np.zeros(count) + weights.fixed_cost(path, costs)
        fields |= {} if np.isnan(length).any() else {"length": length}
        if "link_id" in table.cells:
            fields["link_ids"] = as_ids([plain_id(cell) for cell in table.cells["link_id"]])
        if any(uses := table.cells.get("allowed_uses", ())):
            listed = {cell: ", ".join(words_in(cell)) for cell in set(uses)}
            fields["allowed_uses"] = np.array([listed[cell] for cell in uses])
        if "directed" not in table.cells or "" in table.cells["directed"]:
            self.assumed.append("one direction where directed is not given")
        back = np.flatnonzero(~table.truths("directed"))
        rows = np.append(np.arange(count), back)
        self.lines = np.array(table.lines)[rows]
        self.fields = {name: values[rows] for name, values in fields.items()}
        self.fields["tail"], self.fields["head"] = np.hstack([ends, ends[::-1, back]])

    def _filled(self, name: str, default: float, is_needed: Vector | bool = True) -> Vector:
        values = self._numbers[name]
        if missing := np.count_nonzero(np.isnan(values) & is_needed):
            where = "" if missing == len(values) else f" on {missing:,} of the links"
            self.assumed.append(f"{name} {default:g}{where}")
        return np.where(np.isnan(values), default, values)

    def _times(self, table: Table, units: Units | None, config: Path | None) -> Vector:
        """In minutes."""
        times, length, speed = (
            self._numbers[name] for name in ("free_flow_time", "length", "free_speed")
        )
        if not (is_missing := np.isnan(times)).any():
            return times
        lacks = "the link has no VDF_fftt1, and no {} to compute it from"
        table.require(~(is_missing & np.isnan(length)), lacks.format("length"))
        is_moving = is_missing & (length > 0)
        table.require(~is_moving | (speed > 0).any(), lacks.format("free_speed"))
        table.require(~is_moving | (speed != 0), "free_speed is 0")
        speed, units = in_one_unit(table, speed, self._speed_units, units or declared_units(config))
        self._numbers["free_speed"] = speed
        usual = float(np.median(speed[speed > 0])) if is_moving.any() else 1.0
        speed = np.where(is_moving, self._filled("free_speed", usual, is_moving), 1.0)
        times = np.where(is_missing, units.minutes_per_quotient * length / speed, times)
        self.assumed += [units.assumed] if units.assumed else []
        if units.assumed and is_moving.any() and np.median(times[is_moving]) > LONG_LINK:
            longest = np.argmax(times * is_moving)
            log.warning(
                "%s, line %d: this link takes %s min, and most take over %d, so the lengths are "
                "likely in feet or metres. Declare the units (ft,mph or m,kph) in %s",
                *(table.path, table.lines[longest], f"{times[longest]:,.0f}", LONG_LINK),
                HOW_TO_DECLARE,
            )
        return times

    def _capacities(self, table: Table, reading: Conventions, is_delayed: Vector) -> Vector:
        whole, per_lane = self._numbers["link capacity"], self._numbers["capacity"]
        if (reading.capacity_per or self._capacity_per(table)) == "link":
            whole = np.where(np.isnan(whole), per_lane, whole)
        by_lanes = np.isnan(whole)
        if reading.lane_capacity is not None:
            per_lane = self._filled("capacity", reading.lane_capacity, by_lanes)
        is_missing = by_lanes & np.isnan(per_lane)
        table.require(
            ~(is_missing & is_delayed),
            f"this link has no capacity ({is_missing.sum():,} have none); supply one per lane "
            "with --lane-capacity, or with lane_capacity of read_gmns",
        )
        lanes = self._filled("lanes", 1, by_lanes & ~is_missing)
        return np.where(by_lanes, np.where(is_missing, np.inf, per_lane) * lanes, whole)

    def _capacity_per(self, table: Table) -> str:
        """GMNS says "lane". From its version 1 on, osm2gmns writes that of the whole link."""
        whole, capacity, lanes = (self._numbers[n] for n in ("link capacity", "capacity", "lanes"))
        matters, columns = np.isnan(whole) & (lanes > 1) & (capacity > 0), table.cells.keys()
        if not matters.any() or columns & {"from_biway", "link capacity"}:
            return "lane"
        if columns >= {"osm_way_id", "facility_type"} and "link_type_name" not in columns:
            self.assumed.append("capacity per link, as osm2gmns 1 writes it (see --capacity-per)")
            return "link"
        seems_whole = matters & (capacity > BUSIEST_LANE) & (capacity <= BUSIEST_LANE * lanes)
        if "osm_way_id" in columns or seems_whole.any():
            self.assumed.append(
                "capacity per lane (if it counts all lanes, add --capacity-per link)"
            )
        return "lane"


def _warn_of_factors(table: Table) -> None:
    for name, neutral in NEUTRAL.items():
        if any(cell and plain_id(cell) != f"{neutral:g}" for cell in table.cells.get(name, ())):
            log.warning("%s: ignoring the column %r", table.path, table.titles[name])


def _open_to_traffic(table: Table, wanted: set[str]) -> Table:
    """A link's uses decide, or without any its type. It also needs a lane, or a whole capacity."""
    empty = [""] * len(table.lines)
    columns = [table.cells.get(name, empty) for name in ("allowed_uses", "lanes", *TYPES)]
    is_open, unknown = {}, set[str]()
    for kind in set(zip(*columns, strict=True)):
        uses, words = kinds_in(kind[0]), plain_title(" ".join(kind[2:])).split("_")
        unknown |= unknown_kinds(uses)
        is_open[kind] = any(admits(uses, use) for use in wanted)
        is_open[kind] &= bool(uses) or not any(map(_OTHER_WAYS.fullmatch, words))
    if unknown:
        names = ", ".join(sorted(unknown)[:10])
        log.warning("%s: taking the allowed_uses %s to include cars", table.path, names)
    kinds = zip(*columns, strict=True)
    kept = [
        is_open[kind] and (plain_id(kind[1]) != "0" or bool(whole))
        for kind, whole in zip(kinds, table.cells.get("link capacity", empty), strict=True)
    ]
    if all(kept):
        return table
    if not any(kept):
        raise FileError(table.path, None, "by allowed_uses, types and lanes, no link is for cars")
    message = (
        "%s: leaving out %d of the links, which by allowed_uses, type or lanes are not for cars"
    )
    log.warning(
        f"{message}; the first is on line %d",
        table.path,
        kept.count(False),
        table.lines[kept.index(False)],
    )
    cells = {name: list(compress(column, kept)) for name, column in table.cells.items()}
    return replace(table, lines=list(compress(table.lines, kept)), cells=cells)
