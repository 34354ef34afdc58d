"""Pickling objects that hold expressions.

CasADi keeps symbols identical only among expressions that are serialised together.
"""

import io
import pickle
from typing import Any

import casadi as ca

from sparsegnep.annotations import Expression


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.expressions: list[Expression] = []

    def persistent_id(self, item: Any) -> int | None:
        if not isinstance(item, ca.SX):
            return None
        self.expressions.append(item)
        return len(self.expressions) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, expressions: list[Expression]) -> None:
        super().__init__(file)
        self._expressions = expressions

    def persistent_load(self, index: Any) -> Expression:
        return self._expressions[index]


def packed(item: Any) -> tuple[bytes, str]:
    """The item without its expressions, and those."""
    file, serializer = io.BytesIO(), ca.StringSerializer()
    writer = _Writer(file)
    writer.dump(item)
    serializer.pack([ca.SX(0, 1), *writer.expressions])  # an empty list would have no type
    return file.getvalue(), serializer.encode()


def unpacked_lists(text: str, count: int) -> list[list[Expression]]:
    """The lists of expressions that were serialised together."""
    source = ca.StringDeserializer(text)
    return [list(source.unpack())[1:] for _ in range(count)]


def unpacked(contents: tuple[bytes, str]) -> Any:
    """The inverse of `packed`."""
    return _Reader(io.BytesIO(contents[0]), unpacked_lists(contents[1], 1)[0]).load()
