"""Columns of numbers, with a decimal point or comma, and perhaps grouped thousands."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.storage.text import FileError, FilePath, parse_number

# With the key as the decimal mark: numbers whose thousands are grouped.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def begins_as_a_number(cell: str) -> bool:
    """Whatever its decimal mark."""
    return cell.lstrip("+-.")[:1].isdigit()


class Numerals:
    """The columns of one table, which share a decimal mark."""

    def __init__(
        self, path: FilePath, lines: Sequence[int], columns: Mapping[str, list[str]], delimiter: str
    ) -> None:
        self._path, self._lines, self._columns = path, lines, columns
        self._mark = self._decimal_mark(delimiter)

    def column(self, name: str, empty: float | None) -> Vector:
        """With a value for `empty` cells, infinite numbers are allowed too."""
        cells = self._columns[name]
        if self._mark == "." and not any("_" in cell for cell in cells):
            with suppress(ValueError):  # the slower way below says what is wrong
                values = np.fromiter(map(float, cells), float, len(cells))
                if np.isfinite(values).all():
                    return values
        numbers = (
            self._number(cell, name, line, empty is not None) if cell or empty is None else empty
            for line, cell in zip(self._lines, cells, strict=True)
        )
        return np.fromiter(numbers, float, len(cells))

    def _number(self, cell: str, name: str, line: int, infinite: bool) -> float:
        mark = self._mark
        if _GROUPED[mark].fullmatch(cell):
            cell = re.sub(rf"[^\d{mark}+-]", "", cell)
        elif mark == "," and "." in cell:
            raise FileError(
                self._path, line, f"{name} is {cell!r}, but other numbers have a decimal comma"
            )
        return parse_number(cell.replace(mark, "."), name, self._path, line, infinite=infinite)

    def _decimal_mark(self, delimiter: str) -> str:
        """Decided by the first number that can be read in one way only."""
        doubtful = None
        for name, cells in self._columns.items():
            for line, cell in zip(self._lines, cells, strict=True):
                for mark, other in () if cell.isdigit() else (".,", ",."):
                    if mark in cell and not _GROUPED[other].fullmatch(cell):
                        return mark
                    # Where points group thousands, commas cannot separate the fields.
                    if mark in cell and (mark == "," or delimiter == ";"):
                        doubtful = doubtful or (line, f"{name} is {cell!r}")
        if doubtful:
            cause = "which could be a decimal or have a thousands separator; write it without one"
            raise FileError(self._path, doubtful[0], f"{doubtful[1]}, {cause}, or add a digit 0")
        return "."
