"""The one place where text files are decoded."""

import codecs
import logging
import math
import os
import re
import unicodedata
from pathlib import Path

log = logging.getLogger(__name__)

FilePath = str | os.PathLike[str]
SIZE_LIMIT = 256 * 2**20  # bytes; about 80 times the largest public road network file
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252 text has neither long runs of high bytes nor pieces of UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xc3][\x80-\xbf]")
_PACKED = {b"PK\x03\x04": "a zip archive or a workbook", b"\x1f\x8b": "compressed with gzip"}


class FileError(ValueError):
    """A file that cannot be used, with its name and, if known, the line."""

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)

    def __str__(self) -> str:
        path, line, cause = self.args
        return f"{os.fspath(path)}{'' if line is None else f', line {line}'}: {cause}"


def read_bytes(path: FilePath) -> bytes:
    """A file's content, if it is within the limit."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"a file name must be a string or a path, not {type(path).__name__}")
    too_large = FileError(
        path, None, f"the file is larger than the limit of {SIZE_LIMIT >> 20} MiB"
    )
    try:
        if Path(path).stat().st_size > SIZE_LIMIT:
            raise too_large
        data = bytearray()
        with Path(path).open("rb") as file:
            while block := file.read(2**20):  # a pipe has no size to check beforehand
                data += block
                if len(data) > SIZE_LIMIT:
                    raise too_large
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror or error}") from None
    return bytes(data)


def _decode(path: FilePath, data: bytes, has_names: bool) -> str:
    for start, kind in _PACKED.items():
        if data.startswith(start):
            raise FileError(path, None, f"this is {kind}; unpack it, or save it as plain text")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(path, None, f"this is neither UTF-8 nor valid {encoding}") from None
        line = data.count(b"\n", 0, error.start) + 1
    if has_names and _NOT_WESTERN.search(data):
        raise FileError(path, line, "the text is in an unknown code page; save it as UTF-8")
    log.warning("%s, line %d: not UTF-8; reading the file as Windows-1252", path, line)
    return data.decode("cp1252", errors="replace")


def read_text(path: FilePath, *, has_names: bool = False, data: bytes | None = None) -> str:
    """A file's text with plain newlines, spaces and minus signs.

    Where it `has_names`, and not just comments, a doubtful encoding is refused. A caller that has
    looked at the file's `data` passes it, since a pipe can be read only once.
    """
    text = _decode(path, read_bytes(path) if data is None else data, has_names)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(path, line, "this is binary data, not text")
    if not text.isascii():
        plain = {0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}
        text = unicodedata.normalize("NFC", text.translate(plain))
    return text.rstrip("\x1a")  # the end-of-file mark of old DOS programs


def parse_number(
    word: str, what: str, path: FilePath, line: int, *, infinite: bool = False
) -> float:
    """A number written with a decimal point."""
    try:
        if "_" in word:
            raise ValueError
        number = float(word)
    except ValueError:
        hint = "; write a decimal point and no separators" if re.search(r"\d,\d", word) else ""
        raise FileError(
            path, line, f"{what} is {word[:40]!r}, which is not a number{hint}"
        ) from None
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise FileError(path, line, f"{what} is {word}, but must be a finite number")
    return number
