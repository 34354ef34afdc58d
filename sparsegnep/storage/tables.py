"""CSV tables as people save them."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.storage.numerals import Numerals, begins_as_a_number
from sparsegnep.storage.rows import Titles, find_header, plain_title, rows_below
from sparsegnep.storage.spreadsheets import unescaped
from sparsegnep.storage.text import FileError, FilePath, read_text

log = logging.getLogger(__name__)
TOTAL = re.compile(r"(grand |sub-?|row |column )?(totals?|sum|summe|gesamt|all)\W*", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\d]{2,}/\w+|min(ute)?s?|s(ec(ond)?s?)?|h(ou)?r?s?|k?m|mi(les?)?|ft|[mk]ph"
    r"|veh(icles)?|vph|pcu|trips|[km]w|units?",
    re.IGNORECASE,
)
_UNITS = "this seems to be a row of units; delete it"
_DESCRIPTIVE = re.compile(
    r"(\w*(zone|node|link|street|road|origin|destination|bus|gen|generator|firm|from|to)_)?name"
    r"|notes?|comments?|remarks?|description|geometry|wkt|(link_|f|object)?id|index|unnamed_\d+"
)
_TRUTH = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y", ""), True)
_TRUTH |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), False)


@dataclass(frozen=True)
class Table:
    """The cells of the wanted columns, and the line of each row."""

    path: FilePath
    lines: list[int]
    cells: dict[str, list[str]]
    delimiter: str
    titles: dict[str, str] = field(default_factory=dict)  # as the file has them
    ignored: list[str] = field(default_factory=list)  # the titles of other columns with any value

    def labels(self, column: str) -> list[str]:
        """A column of names, none of them empty."""
        if "" in (cells := self.cells[column]):
            raise FileError(self.path, self.lines[cells.index("")], f"{column} is empty")
        return [unescaped(cell) for cell in cells]

    def distinct_labels(self, *columns: str) -> list[str]:
        """The columns' names, one after the other, where a name may not have two spellings."""
        labels = [label for column in columns for label in self.labels(column)]
        spelling: dict[str, str] = {}
        for line, label in zip(self.lines * len(columns), labels, strict=True):
            other = spelling.setdefault(" ".join(label.casefold().split()), label)
            if other != label:
                cause = f"{label!r} and {other!r} differ only in case or spacing"
                raise FileError(self.path, line, f"{cause}; spell them alike, or rename one")
        return labels

    def numbers(self, *columns: str, empty: Mapping[str, float] | None = None) -> dict[str, Vector]:
        """Those of `columns` that exist, as numbers; `empty` gives values for empty cells."""
        present = {name: self.cells[name] for name in columns if name in self.cells}
        self._refuse_a_row_of_units(list(present))
        numerals = Numerals(self.path, self.lines, present, self.delimiter)
        return {name: numerals.column(name, (empty or {}).get(name)) for name in present}

    def _refuse_a_row_of_units(self, numeric: list[str]) -> None:
        first, second = (
            [cells[row % len(cells)] for cells in self.cells.values()] for row in (0, 1)
        )
        is_wordy = not _has_numbers(first) and any(self.cells[name][0] for name in numeric)
        is_wordy &= all(map(begins_as_a_number, second[:2]))  # while nodes are numbers
        if is_wordy or _are_units([self.cells[name][0] for name in numeric]):
            raise FileError(self.path, self.lines[0], _UNITS)

    def truths(self, column: str) -> Vector:
        """A column of yes and no. An empty cell, or a missing column, means yes."""
        cells = self.cells.get(column, [""] * len(self.lines))
        for line, cell in zip(self.lines, cells, strict=True):
            if cell.casefold() not in _TRUTH:
                raise FileError(self.path, line, f"{column} is {cell[:40]!r}; write yes or no")
        return np.array([_TRUTH[cell.casefold()] for cell in cells])

    def require(self, holds: Vector, cause: str) -> None:
        """Refuse the first row for which `holds` is false."""
        if not holds.all():
            raise FileError(self.path, self.lines[int(np.argmin(holds))], cause)

    def warn_of_ignored(self, harmless: str = "", hint: str = "") -> None:
        """Name the columns that were not read, but for descriptions and this pattern of titles."""
        names = [
            repr(title[:40])
            for title in self.ignored
            if not (_DESCRIPTIVE.fullmatch(plain := plain_title(title)))
            and not re.fullmatch(harmless, plain)
        ]
        if names:
            log.warning("%s: ignoring the columns %s%s", self.path, ", ".join(names), hint)


def _has_numbers(cells: list[str]) -> bool:
    return any(map(begins_as_a_number, cells))


def _are_units(cells: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, cells)) and not _has_numbers(cells)


def _refuse_remarks(path: FilePath, line: int, cells: list[str], keys: list[str]) -> None:
    """For a row that lacks one of the `keys` that should name it."""
    if _are_units(cells) or ("-" in cells and not _has_numbers(cells)):
        raise FileError(path, line, _UNITS)
    is_bare_sum = len(keys) > 1 and not any(keys) and _has_numbers(cells)
    if is_bare_sum or TOTAL.fullmatch(next(filter(None, cells))):
        raise FileError(path, line, "this seems to be a row of totals; delete it")


def read_table(
    path: FilePath,
    columns: Titles,
    required: Sequence[str],
    *,
    fallbacks: Titles | None = None,
    text: str | None = None,
) -> Table:
    """Read the `columns`, each under its name or one of its other titles.

    A caller that has the file's `text` passes it, since a pipe can be read only once.
    """
    text = read_text(path, has_names=True) if text is None else text
    header, place = find_header(path, text, columns, required, fallbacks or {})
    titles = {name: header.titles[column] for name, column in place.items()}
    table = Table(path, [], {name: [] for name in place}, header.delimiter, titles)
    width, least = len(header.titles), max(place[name] for name in required)
    unseen = {at for at, title in enumerate(header.titles) if title and at not in place.values()}
    for line, cells in rows_below(path, text, header):
        if cells[0].startswith("#") and len(cells) < len(required):
            continue
        keys = [cells[place[name]] if place[name] < len(cells) else "" for name in required[:2]]
        if "" in keys or "-" in keys:
            _refuse_remarks(path, line, cells, keys)
        if any(cells[width:]) or len(cells) <= least:
            raise FileError(path, line, f"the row has {len(cells)} fields, but the header {width}")
        if any("\n" in cell and cell.count(header.delimiter) >= width - 1 for cell in cells):
            raise FileError(path, line, "a quotation mark that was not closed swallows rows")
        table.lines.append(line)
        for name, column in place.items():
            table.cells[name].append(cells[column] if column < len(cells) else "")
        if unseen and (seen := [at for at, cell in enumerate(cells) if cell and at in unseen]):
            table.ignored.extend(header.titles[at] for at in seen)
            unseen.difference_update(seen)
    if not table.lines:
        raise FileError(path, header.line, "the table has a header but no rows")
    return table
