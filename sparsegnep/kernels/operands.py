"""Arguments of fused formulas that are computed as they are read, and so never stored."""

from typing import Any, NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.compiler import unsigned
from sparsegnep.kernels.products import arrays_of_product, product
from sparsegnep.kernels.workers import is_game_large


class Operand(NamedTuple):
    """`source` sets `{entry}` to entry i, from the tuple of `arrays`, which it calls `{input}`."""

    source: str
    arrays: tuple[Vector, ...]
    size: int


_TAKEN = "{entry} = {input}[0][{input}[1][i]]"
_PLACED = "{entry} = {input}[0][np.uint64({input}[1][i])] if {input}[1][i] >= 0 else 0.0"
_ROW_SUM = """{entry} = 0.0
for k in range({input}[0][i], {input}[0][i + np.uint64(1)]):
    {entry} += %s({input}[2][k]) * {input}[3][{input}[1][k]]"""


def taken(table: Vector, places: Vector | slice) -> Any:
    """`table[places]`."""
    if isinstance(places, slice):
        return table[places]
    if is_game_large():
        return Operand(_TAKEN, (table, unsigned(places)), len(places))
    return table.take(places)


def placed(table: Vector, places: Vector) -> Any:
    """The same, but with 0 where the place is -1."""
    if is_game_large():
        return Operand(_PLACED, (table, places), len(places))
    return np.where(places < 0, 0.0, table.take(places)) if len(table) else 0.0


def times(matrix: Sparse, vector: Vector, *, absolute: bool = False) -> Any:
    """`matrix @ vector`, perhaps with the `absolute` values of the matrix. It may be a plain 0."""
    if not len(matrix.data):
        return 0.0
    if not (is_game_large() and matrix.format == "csr"):
        return product(matrix, vector, absolute=absolute)
    arrays = arrays_of_product(matrix, vector)
    return Operand(_ROW_SUM % ("abs" if absolute else ""), arrays, matrix.shape[0])
