"""Formulas that act entry by entry: on arrays for a small game, in one loop for a large one."""

import zlib
from collections.abc import Callable
from enum import Enum
from functools import cache, wraps
from textwrap import indent
from typing import Any, cast

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels import workers
from sparsegnep.kernels.compiler import kernel, uniform
from sparsegnep.kernels.operands import Operand

Formula = Callable[..., Any]
LANES = 256  # partial results in each chunk; a single one would keep the loop from using SIMD


class Kept(Enum):
    """What the caller needs of a formula's result. The value is a start and an update.

    Of all but EACH it may get a shorter array, which has the same sum or extreme.
    """

    EACH = 0.0, "output{0}[i] = value{0}"
    SUM = 0.0, "output{0}[lane] += value{0}"
    MIN = np.inf, "output{0}[lane] = np.minimum(output{0}[lane], value{0})"
    MAX = -np.inf, "output{0}[lane] = np.maximum(output{0}[lane], value{0})"


EACH, SUM, MIN, MAX = Kept


@kernel
def _one_of(condition: bool, first: float, second: float) -> float:
    return first if condition else second


class _Where:
    """`np.where` for fused formulas. Numba's own would make an array of each entry."""

    __call__ = staticmethod(np.where)

    @property
    def _numba_type_(self) -> Any:
        return cast(Any, _one_of)._numba_type_


where: Formula = _Where()


def fused(*results: Kept) -> Callable[[Formula], Formula]:
    """For a formula of arithmetic and NumPy's ufuncs, of vectors, numbers and Operands.

    With `out`, the first results are written to those vectors, which may also be arguments.
    """

    def decorate(formula: Formula) -> Formula:
        @wraps(formula)
        def call(*arguments: Any, out: tuple[Vector, ...] = ()) -> Any:
            if workers.is_game_large():
                return _in_one_loop(formula, results, arguments, out)
            values = formula(*arguments)
            if not out:
                return values
            for target, value in zip(out, values if len(results) > 1 else [values], strict=False):
                target[:] = value
            return values

        return call

    return decorate


def _in_one_loop(
    formula: Formula, results: tuple[Kept, ...], arguments: tuple[Any, ...], out: tuple[Vector, ...]
) -> Any:
    lengths = {a.size for a in arguments if isinstance(a, Operand | np.ndarray)}
    (size,) = lengths - {1} or {1}  # as in NumPy, a single entry stands for all
    reads, operands = zip(*(_operand(argument, size) for argument in arguments), strict=True)
    partial = LANES * workers.chunk_count(size)
    values = out + tuple(
        np.empty(size) if kept is EACH else np.full(partial, kept.value[0])
        for kept in results[len(out) :]
    )
    if not size:  # nothing need be compiled
        return values if len(results) > 1 else values[0]
    loop = _loop(formula, results, reads)
    passes = (len(arguments) + len(results)) // 2
    workers.over_ranges(lambda *ends: loop(*ends, workers.CHUNK, *operands, *values), size, passes)
    return values if len(results) > 1 else values[0]


def _operand(argument: Any, size: int) -> tuple[str, Any]:
    """How the loop reads an argument, and what it gets for that."""
    if isinstance(argument, Operand):
        return argument.source, tuple(map(uniform, argument.arrays))
    if not (isinstance(argument, np.ndarray) and argument.ndim):
        return "{entry} = {input}", float(argument)
    if size and (len(argument) < size or argument.strides == (0,)):
        return "{entry} = {input}", float(argument[0])
    return "{entry} = {input}[i]", uniform(argument)


@cache
def _loop(formula: Formula, results: tuple[Kept, ...], reads: tuple[str, ...]) -> Formula:
    """Numba has no loop over any number of arguments, so its source is written out here."""
    inputs = [f"input{k}" for k in range(len(reads))]
    entries = [f"entry{k}" for k in range(len(reads))]
    reading = "\n".join(
        read.format(entry=entries[k], input=inputs[k]) for k, read in enumerate(reads)
    )
    outputs = [f"output{k}" for k in range(len(results))]
    writing = "; ".join(kept.value[1].format(k) for k, kept in enumerate(results))
    values = ", ".join(f"value{k}" for k in range(len(results)))
    source = f"""
def loop(start, stop, chunk, {", ".join(inputs + outputs)}):
    for first in range(start, stop, {LANES}):
        for j in range(np.uint64(min({LANES}, stop - first))):
            i = np.uint64(first) + np.uint64(j)
            lane = np.uint64(first // chunk * {LANES}) + np.uint64(j)
{indent(reading, 12 * " ")}
            {values} = formula({", ".join(entries)})
            {writing}
"""
    # Under the formula's file, the cache expires when that changes.
    scope: dict[str, Any] = {"__name__": formula.__module__, "np": np, "formula": kernel(formula)}
    exec(compile(source, formula.__code__.co_filename, "exec"), scope)
    scope["loop"].__qualname__ = f"{formula.__name__}_{zlib.crc32(source.encode()):x}"
    return kernel(scope["loop"])
