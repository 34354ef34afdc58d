"""The tables of a MATPOWER case file, read as data and never executed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.storage.text import FileError, FilePath, parse_number, read_text

_STRING_OR_COMMENT = re.compile(r"""(?<![\]\w)])'[^']*'|"[^"]*"|[%#].*""")
_FUNCTION = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=[^;]*;?$", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"(\w+)\.([\w.]+)\s*=\s*(.*)")
_WANTED = ("basemva", "bus", "gen", "branch", "gencost", "dcline")


@dataclass
class CaseTable:
    """A matrix of the file, with the line of each row."""

    name: str
    path: FilePath
    line: int
    rows: list[list[float]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def array(self, columns: int) -> Vector:
        """The rows, which must be equally long and have at least `columns` entries."""
        if not self.rows:
            return np.empty((0, columns))
        lengths = np.array([len(row) for row in self.rows])
        usual = int(np.bincount(lengths).argmax())
        self.require(lengths >= columns, f"needs at least {columns} columns")
        self.require(lengths == usual, f"does not have the {usual} columns of the others")
        return np.array(self.rows)

    def require(self, holds: Any, cause: str) -> None:
        """Refuse the first row for which `holds` is false."""
        if not holds.all():
            raise FileError(
                self.path, self.lines[int(np.argmin(holds))], f"this {self.name} row {cause}"
            )


def _code_lines(path: FilePath) -> Iterator[tuple[int, str]]:
    """Lines without comments or the text of strings, continuations joined."""
    depth, carried = 0, ""
    for line, raw in enumerate(read_text(path).split("\n"), 1):
        text = raw.strip()
        depth += (text == "%{") - (text == "%}" and depth > 0)
        if depth:
            continue
        code = _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] in "%#" else "''", text)
        code, continued, _ = code.partition("...")
        carried += code + " "
        if not continued:
            if carried.strip():
                yield line, carried.strip()
            carried = ""


def _read_block(
    table: CaseTable, text: str, closer: str, lines: Iterator[tuple[int, str]]
) -> tuple[int, str]:
    """Read up to the closing bracket; return its line and what follows it."""
    line, wanted = table.line, table.name in _WANTED
    while True:
        inside, closed, rest = text.partition(closer)
        for row in inside.split(";") if wanted else ():
            if words := row.replace(",", " ").split():
                if len(words) > len(row.split()) > 1 and re.search(r"\d,\d", row):
                    raise FileError(
                        table.path, line, "this looks like a decimal comma; write a point"
                    )
                what = f"an entry of {table.name}"
                table.rows.append(
                    [parse_number(word, what, table.path, line, infinite=True) for word in words]
                )
                table.lines.append(line)
        if closed:
            return line, rest
        line, text = next(lines, (0, ""))
        if not line:
            raise FileError(
                table.path, table.line, f"{table.name} is never closed; is the file cut short?"
            )


def read_case_tables(path: FilePath) -> dict[str, CaseTable]:
    """Every plain assignment to the case. Any other statement could alter it, and is refused."""
    tables: dict[str, CaseTable] = {}
    lines, variable = _code_lines(path), "mpc"
    for line, text in lines:
        if not tables and (match := _FUNCTION.match(text)):
            variable = match[1].lower()
            continue
        while text and text.lower() not in ("end", "return", "endfunction", "end;", "return;"):
            match = _ASSIGNMENT.fullmatch(text)
            if not match or match[1].lower() != variable or match[2].lower() in tables:
                cause = (
                    "case files are never executed, so save the case from MATPOWER with savecase"
                )
                raise FileError(
                    path, line, f"{text[:50]!r} is code that may alter the tables; {cause}"
                )
            name, value = match[2].lower(), match[3]
            tables[name] = table = CaseTable(name, path, line)
            if value.startswith(("[", "{")):
                line, text = _read_block(table, value[1:], "]" if value[0] == "[" else "}", lines)
            else:
                value, _, text = value.partition(";")
                _read_block(table, value + "]", "]", lines)
            text = text.lstrip("; \t")
    return tables
