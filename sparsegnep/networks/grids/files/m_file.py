"""The tables of a MATPOWER case in a .m file, which is read as data and never executed."""

import re
from array import array
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np

from sparsegnep.networks.grids.files.arithmetic import Arithmetic, NotArithmetic
from sparsegnep.networks.grids.files.case_table import CaseTable, field_key
from sparsegnep.networks.grids.files.column_names import COLUMN_NAMES
from sparsegnep.storage.text import FileError, FilePath, parse_number

_STRING_OR_COMMENT = re.compile(r"""(?<![\]\w)])'[^']*'|"[^"]*"|[%#].*""")
_FUNCTION = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=[^;]*;?$", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"(\w+)\.([\w.]+)\s*=\s*(.*)")
_NAMING = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?")
_BLOCK = re.compile(r"(if|for|parfor|while|switch|try)\b(.*)")
_END = re.compile(r"end(if|for|while|switch|function|_try_catch)?")


def _without_words(match: re.Match[str]) -> str:
    """Of a string only a digit is kept, which may be the version."""
    found = match[0]
    return "" if found[0] in "%#" else f"'{found[1:-1] if found[1:-1].isdigit() else ''}'"


def _code_lines(content: str) -> Iterator[tuple[int, str]]:
    """Lines without comments or the text of strings, continuations joined."""
    depth, carried = 0, list[str]()
    for line, raw in enumerate([*content.split("\n"), ";"], 1):
        text = raw.strip()
        depth += (text in ("%{", "#{")) - (text in ("%}", "#}") and depth > 0)
        if depth or not text:
            continue
        code, continued, _ = _STRING_OR_COMMENT.sub(_without_words, text).partition("...")
        carried.append(code)
        if not continued:
            if whole := " ".join(carried).strip():
                yield line, whole
            carried = []


def _first_statement(text: str) -> tuple[str, str]:
    """And what follows it on the line."""
    depth = 0
    for mark in re.finditer(r"[][(){},;]", text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] in ",;" and depth <= 0:
            return text[: mark.start()].strip(), text[mark.end() :]
    return text.strip(), ""


class _Reader:
    """`_text` is what is left of the line in hand."""

    def __init__(self, path: FilePath, content: str, numeric: Collection[str]) -> None:
        self.tables: dict[str, CaseTable] = {}
        self._path, self._numeric, self._arithmetic = path, numeric, Arithmetic(self.tables)
        self._lines, self._line, self._text = _code_lines(content), 0, ""

    def _has_more(self) -> bool:
        self._text = self._text.lstrip(";, \t")
        while not self._text and (following := next(self._lines, None)):
            self._line, self._text = following[0], following[1].lstrip(";, \t")
        return bool(self._text)

    def _statement(self) -> str:
        statement, self._text = _first_statement(self._text)
        return statement

    def _refusal(self, code: str) -> FileError:
        cause = "case files are never executed, so load it in MATPOWER, and save -v7 case.mat mpc"
        return FileError(
            self._path, self._line, f"{code[:50]!r} is code that may alter the tables; {cause}"
        )

    def read(self) -> None:
        """Up to the file's end, or a `return`."""
        while self._has_more():
            if not self.tables and (match := _FUNCTION.match(self._text)):
                self._arithmetic.case, self._text = match[1].lower(), ""
            elif match := _ASSIGNMENT.match(self._text):
                if match[1].lower() != self._arithmetic.case or field_key(match[2]) in self.tables:
                    raise self._refusal(self._text)
                self._text = match[3]
                self.tables[field_key(match[2])] = self._field(field_key(match[2]))
            elif (statement := self._statement()).lower() == "return":
                return
            elif not _END.fullmatch(statement.lower()):
                self._evaluate(statement)

    def _evaluate(self, statement: str) -> None:
        names = self._arithmetic.names
        try:
            if statement == "define_constants":
                for columns in COLUMN_NAMES.values():
                    names.update(columns)
            elif (match := _NAMING.fullmatch(statement)) and match[2] in COLUMN_NAMES:
                given = match[1].replace(",", " ").split()
                names.update(zip(given, COLUMN_NAMES[match[2]].values(), strict=False))
            elif (match := _BLOCK.match(statement)) is None:
                self._arithmetic.assign(statement)
            elif match[1] == "if" and self._arithmetic.scalar(match[2]) == 0:
                self._skip_block()
            else:
                raise NotArithmetic
        except NotArithmetic:
            raise self._refusal(statement) from None
        except FileError:
            raise
        except ValueError as error:
            cause = f"{statement[:50]!r} has no value: {error}"
            raise FileError(self._path, self._line, cause) from None

    def _skip_block(self) -> None:
        depth, line = 1, self._line
        while depth:
            if not self._has_more():
                raise FileError(self._path, line, "this if has no end; is the file cut short?")
            statement = self._statement()
            if depth == 1 and re.match(r"else(if)?\b", statement):
                raise self._refusal(statement)
            statement = re.sub(r"^else\s+", "", statement)
            depth += bool(_BLOCK.match(statement)) - bool(_END.fullmatch(statement))

    def _field(self, name: str) -> CaseTable:
        line, is_numeric = self._line, name in self._numeric
        if self._text.startswith(("[", "{")):
            rows = self._rows(name)
        else:
            value = self._statement()
            if not is_numeric:
                return CaseTable.unread(name, self._path, line=line, text=value.strip("'"))
            if value.startswith("sparse"):
                raise self._refusal(value)
            rows = iter([[value]] if value else [])
        if not is_numeric:
            return CaseTable.unread(name, self._path, line=line, is_empty=not sum(1 for _ in rows))
        values, lengths, lines = array("d"), array("q"), array("q")
        for words in rows:
            values.extend(self._numbers(words, name))
            lengths.append(len(words))
            lines.append(self._line)
        arrays = np.array(values), np.array(lengths)
        return CaseTable(name, self._path, *arrays, line, lines, is_empty=not lines)

    def _rows(self, name: str) -> Iterator[list[str]]:
        """The words of each, up to the closing bracket."""
        line, closer, text = self._line, "]" if self._text[0] == "[" else "}", self._text[1:]
        while True:
            inside, closed, self._text = text.partition(closer)
            for row in inside.split(";"):
                if words := row.replace(",", " ").split():
                    is_mixed = name in self._numeric and len(words) > len(row.split()) > 1
                    if is_mixed and re.search(r"\d,\d", row):
                        cause = "this looks like a decimal comma; write a point"
                        raise FileError(self._path, self._line, cause)
                    yield words
            if closed:
                return
            self._line, text = next(self._lines, (0, ""))
            if not self._line:
                raise FileError(self._path, line, f"{name} is never closed; is the file cut short?")

    def _numbers(self, words: list[str], name: str) -> list[float]:
        if "_" not in "".join(words):
            with suppress(ValueError):
                return list(map(float, words))
        return [self._number(word, name) for word in words]

    def _number(self, word: str, name: str) -> float:
        with suppress(NotArithmetic, ValueError):
            return np.nan if word.lower() == "nan" else self._arithmetic.scalar(word)
        return parse_number(word, f"an entry of {name}", self._path, self._line, infinite=True)


def read_m_file(path: FilePath, content: str, numeric: Collection[str]) -> dict[str, CaseTable]:
    """The case's fields, after any conversion of units. All other code is refused."""
    reader = _Reader(path, content, numeric)
    reader.read()
    return reader.tables
