"""Sparse products: those of SciPy and NumPy for a small game, and on threads for a large one."""

from functools import partial, reduce
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, simd_kernel, uniform, unsigned
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.workers import (
    CHUNK,
    in_parallel,
    is_game_large,
    over_chunks,
    over_lines,
    over_ranges,
    thread_count,
)

Arrays = tuple[Vector, ...]
TERMS_PER_SUM = 16  # in each piece of work, so that adding up the pieces costs little


def product(matrix: Sparse, vector: Vector, *, absolute: bool = False) -> Vector:
    """`matrix @ vector` for CSR or CSC, perhaps with the `absolute` values of the matrix."""
    if not len(matrix.data):
        return np.zeros(matrix.shape[0])
    if not is_game_large():
        if absolute:
            signed, matrix = matrix, object.__new__(type(matrix))
            matrix.__dict__ = {**vars(signed), "data": np.abs(signed.data)}
        return np.asarray(matrix @ vector)
    arrays = arrays_of_product(matrix, vector)
    result = np.empty(matrix.shape[0])
    if matrix.format == "csr":
        over_lines(
            lambda start, stop: _by_rows(start, stop, arrays, absolute, result), matrix.indptr
        )
    else:
        over_ranges(
            lambda start, stop: _by_columns(start, stop, arrays, absolute, result), len(result)
        )
    return result


def arrays_of_product(matrix: Sparse, vector: Vector) -> Arrays:
    """What a compiled loop needs. That checks no index, so the vector must fit."""
    if np.shape(vector) != matrix.shape[1:]:
        raise ValueError(f"a vector of shape {np.shape(vector)} does not fit {matrix.shape}")
    return *arrays_of(matrix), uniform(vector)


def arrays_of(matrix: Sparse) -> Arrays:
    """Where each line starts, the entries' places in their lines, and their values."""
    return unsigned(matrix.indptr), unsigned(matrix.indices), uniform(matrix.data)


@kernel
def _by_rows(start: int, stop: int, arrays: Arrays, absolute: bool, result: Vector) -> None:
    starts, columns, values, vector = arrays
    for row in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            total += (abs(values[entry]) if absolute else values[entry]) * vector[columns[entry]]
        result[row] = total


@kernel
def _by_columns(start: int, stop: int, arrays: Arrays, absolute: bool, result: Vector) -> None:
    """Each thread looks through all entries for its own rows, so that sums keep their order."""
    starts, rows, values, vector = arrays
    result[start:stop] = 0.0
    for column in range(len(vector)):
        factor = vector[column]
        for entry in range(starts[column], starts[column + 1]):
            if start <= rows[entry] < stop:
                result[rows[entry]] += (abs(values[entry]) if absolute else values[entry]) * factor


def dense_product(rows: Vector, vector: Vector) -> Vector:
    """`rows @ vector` for a few long rows. NumPy's own keeps the interpreter's lock for those."""
    assert rows.shape[1:] == vector.shape

    def of_chunk(part: slice) -> Vector:
        if not is_game_large():
            return np.asarray(rows[:, part] @ vector[part])
        sums = np.empty(len(rows))
        _row_sums(part.start, min(part.stop, len(vector)), uniform(rows), uniform(vector), sums)
        return sums

    terms = over_chunks(of_chunk, len(vector), len(rows))
    return sum(terms[1:], terms[0])


@simd_kernel
def _row_sums(start: int, stop: int, rows: Vector, vector: Vector, sums: Vector) -> None:
    for row in range(len(sums)):
        total = 0.0
        for entry in range(np.uint64(start), np.uint64(stop)):
            total += rows[row, entry] * vector[entry]
        sums[row] = total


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


def sums_of_runs(values: Vector, order: Vector, starts: Vector) -> Vector:
    """The sums of the runs of `values[order]` between these starts, for a large game."""
    arrays, sums = (unsigned(starts), unsigned(order), uniform(values)), np.empty(len(starts) - 1)
    over_lines(lambda start, stop: _sums_of_runs(start, stop, arrays, sums), starts)
    return sums


@kernel
def _sums_of_runs(start: int, stop: int, arrays: Arrays, sums: Vector) -> None:
    starts, order, values = arrays
    for run in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for entry in range(starts[run], starts[run + np.uint64(1)]):
            total += values[order[entry]]
        sums[run] = total


def sums_by(labels: Vector, values: Vector, size: int) -> Vector:
    """The sum of the values for each label below `size`."""
    if not is_game_large():
        return np.bincount(labels, values, size)
    length = max(CHUNK, TERMS_PER_SUM * size)
    pieces = [slice(start, start + length) for start in range(0, len(labels) or 1, length)]
    sums = in_parallel(lambda piece: _sums_by(labels[piece], values[piece], size), pieces)
    return sum(sums[1:], sums[0])


@kernel
def _sums_by(labels: Vector, values: Vector, size: int) -> Vector:
    sums = np.zeros(size)
    for index in range(len(labels)):
        sums[np.uint64(labels[index])] += values[index]
    return sums
