"""Gauss-Seidel sweeps on a CSR array with sorted rows and a full diagonal."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel
from sparsegnep.kernels.products import Arrays


@kernel
def sweep(
    start: int,
    stop: int,
    matrix: Arrays,
    diagonal: Vector,
    rhs: Vector,
    old: Vector,
    new: Vector,
    backward: bool,
) -> None:
    """Relax these rows. Unknowns outside them keep their `old` values, so ranges are independent.

    `diagonal` gives the place of each row's diagonal entry. An empty `old` stands for 0.
    """
    starts, columns, values = matrix
    one = np.uint64(1)
    for count in range(stop - start):
        row = np.uint64(stop - 1 - count if backward else start + count)
        total, middle, end = rhs[row], np.uint64(diagonal[row]), np.uint64(starts[row + one])
        inverse = 1 / values[middle]
        # The nearest neighbour has only just been found, so it comes last.
        if backward:
            for entry in range(starts[row], middle):
                total -= values[entry] * old[columns[entry]]
            while end > middle + one:
                end -= one
                column = columns[end]
                total -= values[end] * (new[column] if column < stop else old[column])
        else:
            if len(old):
                for entry in range(middle + one, end):
                    total -= values[entry] * old[columns[entry]]
            for entry in range(starts[row], middle):
                if columns[entry] >= start:
                    total -= values[entry] * new[columns[entry]]
                elif len(old):
                    total -= values[entry] * old[columns[entry]]
        new[row] = total * inverse
