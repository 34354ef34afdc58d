"""A field of a MATPOWER case, from either kind of file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.storage.text import FileError, FilePath


def field_key(name: str) -> str:
    """In lower case, but for single letters: mpc.N is something else than mpc.n."""
    return name if len(name) == 1 else name.lower()


@dataclass
class CaseTable:
    """`values` has the rows one after the other. A text file also gives the line of each."""

    name: str
    path: FilePath
    values: Vector
    lengths: Vector
    line: int | None = None
    lines: Sequence[int] | None = None
    is_empty: bool = False
    text: str = ""
    sparse: Sparse | None = None  # in place of the values

    @classmethod
    def unread(cls, name: str, path: FilePath, **details: Any) -> "CaseTable":
        """A field without numbers."""
        return cls(name, path, np.empty(0), np.empty(0, dtype=int), **details)

    def __len__(self) -> int:
        return len(self.lengths)

    def error(self, cause: str) -> FileError:
        """For a fault of the whole table."""
        return FileError(self.path, self.line, cause)

    def row_error(self, row: int, cause: str) -> FileError:
        """For a fault of one row."""
        if self.lines is None:
            return FileError(self.path, None, f"row {row + 1} of {self.name} {cause}")
        return FileError(self.path, self.lines[row], f"this {self.name} row {cause}")

    def require(self, holds: Any, cause: str) -> None:
        """Refuse the first row for which `holds` is false."""
        if not holds.all():
            raise self.row_error(int(np.argmin(holds)), cause)

    def rows(self) -> list[Vector]:
        """They may differ in length."""
        return np.split(self.values, np.cumsum(self.lengths))[:-1]

    def array(self, columns: int, used: Sequence[int] = ()) -> Vector:
        """A view of the rows. They must be equally long, and hold no NaN in the `used` columns."""
        if not len(self):
            return np.empty((0, columns))
        usual = int(np.bincount(self.lengths).argmax())
        self.require(self.lengths >= columns, f"needs at least {columns} columns")
        self.require(self.lengths == usual, f"does not have the {usual} columns of the others")
        array = self.values.reshape(len(self), usual)
        for column in (column for column in used if column < usual):
            self.require(~np.isnan(array[:, column]), f"has NaN in column {column + 1}")
        return array

    def bus_positions(self, ids: Vector, buses: Vector) -> Vector:
        """The place among `buses` of each row's."""
        self.require(np.isin(ids, buses), "names a bus that does not exist")
        order = np.argsort(buses)
        return np.asarray(order[np.searchsorted(buses[order], ids)])
