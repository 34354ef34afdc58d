"""The tables of a MATPOWER case in a .mat file, of MATLAB's versions 5 to 7.

SciPy's `loadmat` unpacks and allocates whatever a file declares, and recurses into nested cells.
This reads the case's own matrices only, within the size limit.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.networks.grids.files.case_table import CaseTable, field_key
from sparsegnep.storage.text import SIZE_LIMIT, FileError, FilePath

HEADER = 128  # bytes
MATRIX, COMPRESSED = 14, 15  # types of elements
STRUCT, TEXT, SPARSE, NUMBERS = 2, 4, 5, range(6, 16)  # classes of arrays
COMPLEX = 0x800  # a flag
MOST_FIELDS = 10_000  # or variables
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TOO_LARGE = f"unpacked, it is larger than the limit of {SIZE_LIMIT >> 20} MiB"
Element = tuple[int, memoryview]  # its type, and its bytes


class _Array(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    parts: Iterator[Element]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def is_mat_file(data: bytes) -> bool:
    """By its header."""
    return data[HEADER - 2 : HEADER] in (b"IM", b"MI") and b"\0" in data[HEADER - 4 : HEADER - 2]


class _Reader:
    def __init__(self, path: FilePath, order: str, numeric: Collection[str]) -> None:
        self._path, self._order, self._numeric = path, order, numeric
        self._bytes_left, self._numbers_left = SIZE_LIMIT, SIZE_LIMIT // 8

    def _elements(self, data: memoryview) -> Iterator[Element]:
        start = 0
        while start < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, start)
            if kind >> 16:  # up to four bytes share the tag's eight
                yield kind & 0xFFFF, data[start + 4 : start + 4 + min(kind >> 16, 4)]
                start += 8
                continue
            if start + 8 + size > len(data):
                raise ValueError("it is cut short")
            yield kind, data[start + 8 : start + 8 + size]
            start += 8 + size + (0 if kind == COMPRESSED else -size % 8)

    def _numbers(self, element: Element) -> Vector:
        numbers = np.frombuffer(element[1], self._order + _TYPES[element[0]])
        self._numbers_left -= len(numbers)
        if self._numbers_left < 0:
            raise FileError(self._path, None, _TOO_LARGE)
        return numbers

    def _array(self, element: Element) -> _Array:
        kind, data = element
        if kind == COMPRESSED:
            unpacked = zlib.decompressobj().decompress(data, self._bytes_left + 1)
            self._bytes_left -= len(unpacked)
            if self._bytes_left < 0:
                raise FileError(self._path, None, _TOO_LARGE)
            kind, data = next(self._elements(memoryview(unpacked)))
        if kind != MATRIX:
            raise ValueError("it holds something other than an array")
        parts = self._elements(data)
        if not data:
            return _Array("", NUMBERS[0], (0, 0), parts)
        flags = int(self._numbers(next(parts))[0])
        if flags & 0xFF > NUMBERS[-1]:  # an object, which has no shape
            return _Array("", flags, (1, 1), parts)
        shape = tuple(map(int, self._numbers(next(parts))[:64]))
        if min(shape) < 0:
            raise ValueError("an array has a negative size")
        return _Array(_name(next(parts)[1]), flags, shape, parts)

    def _fields(self, case: _Array) -> dict[str, _Array]:
        width, names = int(self._numbers(next(case.parts))[0]), next(case.parts)[1]
        starts = range(0, len(names), max(width, 1))[:MOST_FIELDS]
        return {_name(names[at : at + width]): self._array(next(case.parts)) for at in starts}

    def tables(self, data: memoryview) -> dict[str, CaseTable]:
        """Of the struct that has buses, or else of the variables themselves."""
        arrays = [self._array(part) for part in islice(self._elements(data), MOST_FIELDS)]
        structs = (item for item in arrays if item.kind == STRUCT and item.shape == (1, 1))
        cases = {item.name: fields for item in structs if "bus" in (fields := self._fields(item))}
        if len(cases) > 1 and "mpc" not in cases:
            cause = f"it holds the cases {', '.join(cases)}; save one alone, or name it mpc"
            raise FileError(self._path, None, cause)
        fields = cases.get("mpc") or next(
            iter(cases.values()), {item.name: item for item in arrays}
        )
        return {name: self._table(name, item) for name, item in fields.items()}

    def _table(self, name: str, item: _Array) -> CaseTable:
        is_empty = not math.prod(item.shape)
        if is_empty or name not in self._numeric:
            text = _name(next(item.parts)[1]) if item.kind == TEXT and not is_empty else ""
            return CaseTable.unread(name, self._path, is_empty=is_empty, text=text)
        if item.kind not in (SPARSE, *NUMBERS) or item.flags & COMPLEX or len(item.shape) != 2:
            raise FileError(self._path, None, f"{name} is no matrix of real numbers")
        if item.kind != SPARSE:
            values = self._numbers(next(item.parts)).reshape(item.shape, order="F").astype(float)
            return CaseTable(name, self._path, values.ravel(), np.full(len(values), item.shape[1]))
        if name != "A":
            raise FileError(self._path, None, f"{name} is sparse; save it as a full matrix")
        rows, starts, values = (self._numbers(next(item.parts)) for _ in range(3))
        stored = slice(int(starts[-1]))
        parts = values[stored].astype(float), rows[stored].astype(int), starts.astype(int)
        matrix = sparse.csc_array(parts, item.shape)
        matrix.check_format()
        return CaseTable.unread(name, self._path, sparse=matrix)


def _name(data: memoryview) -> str:
    """MATLAB's names have at most 63 letters."""
    return field_key(bytes(data[:64]).lstrip(b"\0").partition(b"\0")[0].decode("latin-1"))


def read_mat_file(path: FilePath, data: bytes, numeric: Collection[str]) -> dict[str, CaseTable]:
    """The case's fields, by `field_key`."""
    if data.startswith(b"MATLAB 7.3"):
        raise FileError(path, None, "this is MATLAB's HDF5 format; save the case with -v7")
    reader = _Reader(path, "<" if data[HEADER - 2 : HEADER] == b"IM" else ">", numeric)
    try:
        return reader.tables(memoryview(data)[HEADER:])
    except FileError:
        raise
    except (
        *(ValueError, LookupError, OverflowError, StopIteration, RuntimeError),
        *(struct.error, zlib.error),
    ) as error:
        raise FileError(path, None, f"damaged, or not a .mat file ({error})") from None
