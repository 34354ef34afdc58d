"""What the files of Transportation Networks for Research share: metadata, comments and rows."""

import re
from dataclasses import dataclass

from sparsegnep.storage.text import FileError, FilePath, parse_number

_METADATA = re.compile(r"<([^>]*)>(.*)")
ORIGIN = re.compile(r"origin(?![a-z-])\s*(\S*)(.*)", re.IGNORECASE)
_ROW = re.compile(r"[\d.+-]+[\s:,;]+[\d.+-]")


@dataclass(frozen=True)
class TntpFile:
    """`body` has the rows, each with its line."""

    path: FilePath
    metadata: dict[str, tuple[int, str]]
    body: list[tuple[int, str]]
    titles: str  # the last comment above the first row

    def number(self, key: str) -> float | None:
        """That of a line of metadata, if there is one."""
        if key not in self.metadata:
            return None
        line, text = self.metadata[key]
        return parse_number(text.split("~")[0].strip(" \t;"), f"<{key}>", self.path, line)

    def node(self, word: str, what: str, line: int) -> int:
        """A node's number."""
        number = (
            int(word)
            if word.isdecimal() and len(word) < 19
            else parse_number(word, what, self.path, line)
        )
        if number != int(number) or not 0 <= number < 2**62:
            raise FileError(self.path, line, f"{what} is {word[:40]}, which is not a node number")
        return int(number)


def split_tntp(path: FilePath, content: str) -> TntpFile:
    """From the file's text."""
    metadata: dict[str, tuple[int, str]] = {}
    body: list[tuple[int, str]] = []
    titles = ""
    for line, raw in enumerate(content.split("\n"), 1):
        text = raw.strip()
        if text.startswith("<") and (match := _METADATA.match(text)):
            key = " ".join(match[1].upper().split())
            if key in metadata and metadata[key][1].strip() != match[2].strip():
                raise FileError(path, line, f"<{key}> was already given on line {metadata[key][0]}")
            metadata[key] = (line, match[2])
        elif text.startswith(("~", "#")):
            titles = titles if body else text.lower()
        else:
            text = text.split("~")[0].strip(" \t;")
            # Anything before the first row or origin is a title.
            if text and (body or ORIGIN.match(text) or _ROW.match(text)):
                body.append((line, text))
    return TntpFile(path, metadata, body, titles)
