"""CSV tables as people save them, and as spreadsheets can open them."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.storage.text import FileError, FilePath, parse_number, read_text

_LONGEST_HEADER = 10_000  # characters; the csv module refuses far longer fields
_HEADER_SEARCH = 50  # lines
# With the key as the decimal mark: numbers whose thousands are grouped.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Table:
    """The cells of the wanted columns, and the line of each row."""

    path: FilePath
    lines: list[int]
    cells: dict[str, list[str]]
    delimiter: str
    ignored: list[str]  # the titles of all other columns

    def labels(self, column: str) -> list[str]:
        """A column of names, none of them empty."""
        for line, cell in zip(self.lines, self.cells[column], strict=True):
            if not cell:
                raise FileError(self.path, line, f"{column} is empty")
        return [_unescaped(cell) for cell in self.cells[column]]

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
        present, empty = [name for name in columns if name in self.cells], empty or {}
        mark = self._decimal_mark(present)
        return {
            name: np.array(
                [
                    empty[name]
                    if name in empty and not cell
                    else self._number(cell, mark, name, line, name in empty)
                    for line, cell in zip(self.lines, self.cells[name], strict=True)
                ]
            )
            for name in present
        }

    def _number(self, cell: str, mark: str, name: str, line: int, infinite: bool) -> float:
        if _GROUPED[mark].fullmatch(cell):
            cell = re.sub(rf"[^\d{mark}+-]", "", cell)
        elif mark == "," and "." in cell:
            raise FileError(
                self.path, line, f"{name} is {cell!r}, but other numbers have a decimal comma"
            )
        return parse_number(cell.replace(mark, "."), name, self.path, line, infinite=infinite)

    def _decimal_mark(self, columns: list[str]) -> str:
        """Decided by the first number that can be read in one way only."""
        doubtful = None
        for name in columns:
            for line, cell in zip(self.lines, self.cells[name], strict=True):
                for mark, other in (".,", ",."):
                    if mark in cell and not _GROUPED[other].fullmatch(cell):
                        return mark
                    # Where points group thousands, commas cannot separate the fields.
                    if mark in cell and (mark == "," or self.delimiter == ";"):
                        doubtful = doubtful or (line, f"{name} is {cell!r}")
        if doubtful:
            cause = "which could be a decimal or have a thousands separator; write it without one"
            raise FileError(self.path, doubtful[0], f"{doubtful[1]}, {cause}, or add a digit 0")
        return "."


def _plain(title: str) -> str:
    return re.sub(r"[\W_]+", "_", title.casefold()).strip("_")


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").rstrip("; \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)


def _find_header(
    path: FilePath, lines: list[str], names: Mapping[str, str], required: Sequence[str]
) -> tuple[int, str, list[str | None]]:
    nearest: tuple[int, int | None, Sequence[str]] = (0, None, required)
    for index, line in enumerate(lines[:_HEADER_SEARCH]):
        for delimiter in ",;\t| ":
            header = [
                names.get(_plain(cell))
                for cell in next(_rows([line[:_LONGEST_HEADER]], delimiter), [])
            ]
            missing = [name for name in required if name not in header]
            if not missing:
                return index, delimiter, header
            if len(required) - len(missing) > nearest[0]:
                nearest = (len(required) - len(missing), index + 1, missing)
    cause = f"no column {', '.join(nearest[2])}; the header must name {', '.join(required)}"
    raise FileError(path, nearest[1], cause)


def read_table(
    path: FilePath, columns: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Table:
    """Read the `columns`, each under its name or one of its other titles."""
    names = {title: name for name, titles in columns.items() for title in (name, *titles)}
    lines = io.StringIO(read_text(path, has_names=True)).readlines()
    index, delimiter, header = _find_header(path, lines, names, required)
    for name in columns:
        if header.count(name) > 1:
            raise FileError(path, index + 1, f"two columns stand for {name}")
    place = {name: column for column, name in enumerate(header) if name}
    titles = zip(next(_rows([lines[index][:_LONGEST_HEADER]], delimiter)), header, strict=False)
    ignored = [title.strip()[:40] for title, name in titles if title.strip() and not name]
    table = Table(path, [], {name: [] for name in place}, delimiter, ignored)
    reader = _rows(lines[index + 1 :], delimiter)
    try:
        for row in reader:
            cells, line = [cell.strip() for cell in row], index + 1 + reader.line_num
            if not any(cells) or (cells[0].startswith("#") and len(cells) < len(required)):
                continue
            if any(cells[len(header) :]) or len(cells) <= max(place[name] for name in required):
                raise FileError(
                    path, line, f"the row has {len(cells)} fields, but the header {len(header)}"
                )
            if any("\n" in cell and cell.count(delimiter) >= len(header) - 1 for cell in cells):
                raise FileError(path, line, "a quotation mark that was not closed swallows rows")
            table.lines.append(line)
            for name, column in place.items():
                table.cells[name].append(cells[column] if column < len(cells) else "")
    except csv.Error as error:
        raise FileError(path, index + 1 + reader.line_num, str(error)) from None
    if not table.lines:
        raise FileError(path, index + 1, "the table has a header but no rows")
    return table


# What a spreadsheet would run as a formula, or turn into a number, date or truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@\t\r']|[\d.,][\d\s.,:/%eE+-]*$|(true|false)$"
    r"|(\d+[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d*$(?<=\d)",
    re.IGNORECASE,
)


def _escaped(cell: Any) -> Any:
    if isinstance(cell, float) and np.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.match(cell) else cell


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.match(cell[1:]) else cell


def format_table(columns: Mapping[str, Any]) -> str:
    """CSV text. A label that a spreadsheet would not keep as text gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_escaped, columns))
    lists = [
        values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values()
    ]
    writer.writerows([_escaped(cell) for cell in row] for row in zip(*lists, strict=True))
    return text.getvalue()
