"""The rows of a table's text, and which of them is the header."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sparsegnep.storage.text import FileError, FilePath

ANY_TITLE = "*"  # as a fallback: the only column that stands for nothing else
_LONGEST_HEADER = 130_000  # characters; the csv module refuses longer fields
_HEADER_SEARCH = 50  # lines
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
Titles = Mapping[str, Sequence[str]]  # per column, those that it may have besides its name


class NoHeader(FileError):
    """The file does not have the required columns."""


@dataclass(frozen=True)
class Header:
    """A line, split into titles."""

    line: int
    delimiter: str
    titles: list[str]


def plain_title(title: str) -> str:
    """In lower case, with underscores between its words."""
    return re.sub(r"[\W_]+", "_", title.casefold()).strip("_")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").rstrip("; \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)


def possible_headers(text: str) -> Iterator[Header]:
    """The first lines, each split at every usual delimiter."""
    for number, line in enumerate(islice(_lines(text), _HEADER_SEARCH), 1):
        for delimiter in ",;\t| ":
            cells: list[str] = next(_reader([line[:_LONGEST_HEADER]], delimiter), [])
            yield Header(number, delimiter, [cell.strip() for cell in cells])


def rows_below(path: FilePath, text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The line and the cells of each row that has any."""
    reader = _reader(islice(_lines(text), header.line, None), header.delimiter)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield header.line + reader.line_num, cells
    except csv.Error as error:
        raise FileError(path, header.line + reader.line_num, str(error)) from None


def _meanings(header: Header, columns: Titles, fallbacks: Titles) -> list[str | None]:
    names = {title: name for name, titles in columns.items() for title in (name, *titles)}
    titles = [plain_title(title) for title in header.titles]
    meanings = [names.get(title) for title in titles]
    for name, others in fallbacks.items():
        free = [place for place, title in enumerate(titles) if title and not meanings[place]]
        found = [place for other in others for place in free if other == titles[place]]
        found += free if ANY_TITLE in others and len(free) == 1 else []
        if found and name not in meanings:
            meanings[found[0]] = name
    return meanings


def find_header(
    path: FilePath, text: str, columns: Titles, required: Sequence[str], fallbacks: Titles
) -> tuple[Header, dict[str, int]]:
    """With the place of each column. `fallbacks` are titles, best first, for one that is absent."""
    nearest: tuple[int | None, Sequence[str]] = None, required
    for header in possible_headers(text):
        meanings = _meanings(header, columns, fallbacks)
        if missing := [name for name in required if name not in meanings]:
            nearest = min(nearest, (header.line, missing), key=lambda pair: len(pair[1]))
            continue
        for name in columns:
            if meanings.count(name) > 1:
                raise FileError(path, header.line, f"two columns stand for {name}")
        return header, {name: place for place, name in enumerate(meanings) if name}
    cause = f"no column {', '.join(nearest[1])}; the header must name {', '.join(required)}"
    raise NoHeader(path, nearest[0], cause)
