"""Writing CSV tables that spreadsheets open without changing them."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# What a spreadsheet would run as a formula, or turn into a number, date or truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@\t\r']|[\d.,][\d\s.,:/%eE+-]*$|(true|false)$"
    r"|(\d+[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d*$(?<=\d)"
    r"|\d+[ -](jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)$",
    re.IGNORECASE,
)


def _escaped(cell: Any) -> Any:
    if isinstance(cell, float) and np.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.match(cell) else cell


def unescaped(cell: str) -> str:
    """A label as it was before `format_table` wrote it."""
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
