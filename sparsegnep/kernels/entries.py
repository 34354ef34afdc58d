"""Loops over the stored entries of a sparse array, on threads."""

from functools import partial, reduce
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, uniform, unsigned
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.products import Arrays, arrays_of
from sparsegnep.kernels.workers import over_lines, thread_count


def line_numbers(starts: Vector, kind: Any) -> Vector:
    """For each entry of a sparse array whose lines begin at `starts`, its line."""
    numbers, offsets = np.empty(starts[-1], kind), unsigned(starts)
    over_lines(lambda start, stop: _number_lines(start, stop, offsets, numbers), starts)
    return numbers


@kernel
def _number_lines(start: int, stop: int, starts: Vector, numbers: Vector) -> None:
    for line in range(start, stop):
        for entry in range(starts[line], starts[line + 1]):
            numbers[entry] = line


def scaled_entries(matrix: Sparse, rows: Vector | None, columns: Vector | None) -> Vector:
    """Those of diag(rows) @ matrix @ diag(columns), for CSR."""
    for factors, size in zip((rows, columns), matrix.shape, strict=True):
        assert factors is None or factors.shape == (size,)
    by_row, by_column = (uniform(np.empty(0) if part is None else part) for part in (rows, columns))
    arrays, result = arrays_of(matrix), np.empty(len(matrix.data))
    over_lines(
        lambda start, stop: _scale(start, stop, arrays, by_row, by_column, result), matrix.indptr
    )
    return result


@kernel
def _scale(
    start: int, stop: int, matrix: Arrays, by_row: Vector, by_column: Vector, result: Vector
) -> None:
    starts, columns, values = matrix
    for row in range(np.uint64(start), np.uint64(stop)):
        factor = by_row[row] if len(by_row) else 1.0
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            value = values[entry] * factor
            result[entry] = value * by_column[columns[entry]] if len(by_column) else value


def mirrored_products(matrix: Sparse, other: Sparse) -> Vector:
    """Each entry (i, j) of an array times entry (j, i) of a canonical one of the same format."""
    assert matrix.format == other.format
    assert matrix.shape == other.shape[::-1]
    arrays, result = (arrays_of(matrix), arrays_of(other)), np.zeros(len(matrix.data))
    over_lines(lambda start, stop: _mirror(start, stop, *arrays, result), matrix.indptr)
    return result


@kernel
def _mirror(start: int, stop: int, matrix: Arrays, other: Arrays, result: Vector) -> None:
    starts, columns, values = matrix
    other_starts, other_columns, other_values = other
    for row in range(start, stop):
        for entry in range(starts[row], starts[row + 1]):
            column = np.int64(columns[entry])
            low, high = np.int64(other_starts[column]), np.int64(other_starts[column + 1])
            while low < high:  # a binary search
                middle = (low + high) // 2
                if other_columns[middle] < row:
                    low = middle + 1
                else:
                    high = middle
            if low < other_starts[column + 1] and other_columns[low] == row:
                result[entry] = values[entry] * other_values[low]


def largest_terms(matrix: Sparse, of_rows: Vector, power: int, below: Vector | float) -> Vector:
    """Each column's largest `of_rows[row]` · |entry| ** `power` that is `below` its ceiling."""
    ceilings = np.atleast_1d(np.asarray(below, dtype=float))
    assert of_rows.shape == matrix.shape[:1]
    assert len(ceilings) in (1, matrix.shape[1])
    given = arrays_of(matrix), matrix.format == "csr"
    vectors = uniform(np.asarray(of_rows, dtype=float)), uniform(ceilings)

    def raised(maxima: Vector, start: int, stop: int) -> Vector:
        if len(matrix.data):
            _largest_terms(start, stop, *given, *vectors, power, maxima)
        return maxima

    def of_rows_between(start: int, stop: int) -> Vector:
        return raised(np.zeros(columns), start, stop)

    rows, columns = matrix.shape
    if matrix.format == "csc":
        return over_lines(partial(raised, np.zeros(columns)), matrix.indptr)[0]
    if len(matrix.data) < thread_count() * columns:  # each thread needs maxima of its own
        return of_rows_between(0, rows)
    return reduce(entrywise(np.maximum), over_lines(of_rows_between, matrix.indptr))


@kernel
def _largest_terms(
    start: int,
    stop: int,
    matrix: Arrays,
    by_rows: bool,
    of_rows: Vector,
    ceilings: Vector,
    power: int,
    maxima: Vector,
) -> None:
    starts, places, values = matrix
    stride = np.uint64(len(ceilings) > 1)
    for line in range(np.uint64(start), np.uint64(stop)):
        for entry in range(starts[line], starts[line + np.uint64(1)]):
            place, size = np.uint64(places[entry]), abs(values[entry])
            row, column = (line, place) if by_rows else (place, line)
            factor = size if power > 0 else 1 / size if power else np.float64(size > 0)
            term, so_far = of_rows[row] * factor, maxima[column]
            term = term if term < ceilings[column * stride] else 0.0
            maxima[column] = term if term > so_far else so_far
