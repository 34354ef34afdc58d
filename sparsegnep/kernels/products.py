"""A matrix times a vector: by SciPy or NumPy for a small game, on threads for a large one."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import kernel, simd_kernel, uniform, unsigned
from sparsegnep.kernels.workers import is_game_large, over_chunks, over_lines, over_ranges

Arrays = tuple[Vector, ...]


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
