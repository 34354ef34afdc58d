"""Summing lists of entries into a sparse array whose pattern is sorted only once."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import gathered, joined
from sparsegnep.kernels.entrywise import by_chunks
from sparsegnep.kernels.lookups import indexed, keys_of, marked, searched, stable_order
from sparsegnep.kernels.sums import sums_of_runs
from sparsegnep.kernels.workers import is_game_large
from sparsegnep.problem.patterns import compact, keep_entries, same_pattern, transposed, with_values


class Assembly:
    """For entries in these rows and columns. The array is CSC, or CSR if `by_rows`."""

    def __init__(
        self,
        rows: list[Vector],
        columns: list[Vector],
        shape: tuple[int, int],
        *,
        by_rows: bool = False,
    ) -> None:
        lines, places = (rows, columns) if by_rows else (columns, rows)
        count, width = shape if by_rows else shape[::-1]
        keys = keys_of(joined(lines), joined(places), width)
        self._order: Vector | None = None  # None if the entries come in order
        self._starts: Vector | None = None  # of the runs in that order; None if no entry repeats
        if not (keys[1:] > keys[:-1]).all():
            index = np.int32 if len(keys) < np.iinfo(np.int32).max else np.int64
            self._order = stable_order(keys).astype(index)
            keys = indexed(keys, self._order)
            if not (first := np.append(True, keys[1:] != keys[:-1])).all():
                self._starts = np.append(marked(first), len(keys)).astype(index)
                keys = indexed(keys, first)
        parts = (
            np.broadcast_to(1.0, len(keys)),
            by_chunks(np.remainder, keys, width),
            searched(keys, np.arange(count + 1) * width),
        )
        self.pattern = compact((sparse.csr_array if by_rows else sparse.csc_array)(parts, shape))

    @cached_property
    def positions(self) -> Vector:
        """The place of each given entry in the array's data."""
        places = np.arange(self.pattern.nnz)
        if self._order is None:
            return places
        positions = np.empty(len(self._order), dtype=np.intp)
        positions[self._order] = (
            places if self._starts is None else places.repeat(np.diff(self._starts))
        )
        return positions

    def __call__(self, values: list[Vector]) -> Sparse:
        data = joined(values)
        if self._order is None:
            return with_values(self.pattern, data)
        if not is_game_large():
            return with_values(self.pattern, np.bincount(self.positions, data, self.pattern.nnz))
        if self._starts is None:
            return with_values(self.pattern, gathered(data, self._order))
        return with_values(self.pattern, sums_of_runs(data, self._order, self._starts))


class Selection:
    """The marked rows and columns of CSR arrays with one pattern, perhaps transposed, as CSR.

    Marking `entries` instead keeps the shape. The same values give the very same array.
    """

    def __init__(
        self,
        matrix: Sparse,
        rows: Vector | None = None,
        columns: Vector | None = None,
        *,
        entries: Vector | None = None,
        transpose: bool = False,
    ) -> None:
        part = whole = with_values(matrix, np.arange(matrix.nnz, dtype=matrix.indptr.dtype))
        if entries is not None:
            part = keep_entries(part, entries)
        if rows is not None and not rows.all():
            part = part[rows]
        if columns is not None and not columns.all():
            part = part[:, columns]
        part = transposed(part).tocsr() if transpose else part
        self._numbered = None if part is whole else compact(part)
        self._keeps_values = part.nnz == matrix.nnz and not transpose
        self._read: Vector | None = None

    def __call__(self, matrix: Sparse) -> Sparse:
        if self._numbered is None:
            return matrix
        if matrix.data is not self._read:
            values = matrix.data
            if not self._keeps_values:
                values = gathered(values, self._numbered.data)
            self._part = with_values(self._numbered, values)
            self._read = matrix.data
        return self._part


class ChangingSelection:
    """A Selection for a sequence of CSR arrays, which is made anew only for a new pattern."""

    def __init__(
        self, rows: Vector | None = None, columns: Vector | None = None, *, transpose: bool = False
    ) -> None:
        self._new_selection = partial(Selection, rows=rows, columns=columns, transpose=transpose)
        self._given: Sparse = None

    def __call__(self, matrix: Sparse) -> Sparse:
        if self._given is None or not same_pattern(matrix, self._given):
            self._given = with_values(matrix, np.broadcast_to(1.0, matrix.nnz))
            self._select = self._new_selection(matrix)
        return self._select(matrix)
