"""Inputs that a program only ever reads in one linear combination, which one of them can hold."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.stages import Sums
from sparsegnep.autodiff.values import NO_INDICES, NOTHING, ONE, Values
from sparsegnep.problem.patterns import entry_rows, row_reduce, with_values


def pool_inputs(program: Program, slots: Vector, outputs: Values) -> tuple[Vector, Vector]:
    """Rewrite the program to read only the first of each such pool among these input slots.

    Returns each input's pool, as the place of that first one, and its weight there. From now on
    the first must be given the weighted sum. `outputs` are all values that others have kept.
    """
    stages = [stage for stage in program.stages if isinstance(stage, Sums)]
    pool, weight = _first_multiples(_linear_readers(program, slots, outputs))
    is_dropped = np.zeros(program.stages[-1].stop, dtype=bool)
    is_dropped[slots] = pool != np.arange(len(slots))
    for stage in stages if is_dropped.any() else ():
        stage.drop_terms(is_dropped[stage.right])
    return pool, weight


def _linear_readers(program: Program, slots: Vector, outputs: Values) -> Sparse:
    """Each input's factor in each slot. The row is empty if anything reads it in another way."""
    place = np.full(program.stages[-1].stop, -1, dtype=np.int32)
    place[slots] = np.arange(len(slots))
    sources = set(program.stages_of([slots]))
    otherwise = [outputs.slot]
    entries: list[tuple[Vector, ...]] = [(NOTHING, NO_INDICES, NO_INDICES)]
    for stage in (stage for stage in program.stages if sources.intersection(stage.sources)):
        if not isinstance(stage, Sums):
            otherwise += stage.operands()
            continue
        is_linear = place[stage.right] >= 0
        if len(stage.left):
            is_linear &= stage.left == ONE
            otherwise += [operand[stage.left != ONE] for operand in stage.operands()]
        terms = np.flatnonzero(is_linear)
        readers = stage.start + stage.starts.searchsorted(terms, side="right") - 1
        factors = stage.factor[terms] if len(stage.factor) else np.ones(len(terms))
        entries.append((factors, stage.right[terms], readers))
    factors, read, readers = map(np.concatenate, zip(*entries, strict=True))
    for part in otherwise:
        place[part] = -1
    kept = place[read] >= 0
    positions = place[read[kept]], readers[kept]
    return sparse.csr_array((factors[kept], positions), (len(slots), len(place)))


def _first_multiples(matrix: Sparse) -> tuple[Vector, Vector]:
    """For each row, the first of which it is a multiple, and that factor. Empty rows stay apart."""
    rows, lengths = entry_rows(matrix), np.diff(matrix.indptr)
    scale = row_reduce(np.maximum, matrix, np.abs(matrix.data), 1.0)
    scale[lengths > 0] *= np.sign(matrix.data[matrix.indptr[:-1][lengths > 0]])
    with np.errstate(all="ignore"):  # a row whose terms cancel equals no other
        shapes = matrix.data / scale[rows]
    keys = with_values(matrix, shapes * np.sin(matrix.indices + 1.0)).sum(axis=1)
    _, places, key = np.unique(keys, return_index=True, return_inverse=True)
    own = np.arange(len(lengths))
    first = np.where((lengths[places[key]] == lengths) & (lengths > 0), places[key], own)
    partner = np.arange(matrix.nnz) + (matrix.indptr[first] - matrix.indptr[:-1])[rows]
    differs = (matrix.indices != matrix.indices[partner]) | (shapes != shapes[partner])
    first[rows[differs]] = rows[differs]
    return first, np.divide(scale, scale[first], out=np.ones(len(own)), where=first != own)
