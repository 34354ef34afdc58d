"""Formulas that act entry by entry: on arrays for a small game, in one loop for a large one."""

import zlib
from collections.abc import Callable
from enum import Enum
from functools import cache, wraps
from typing import Any, NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels import workers
from sparsegnep.kernels.compiler import kernel

Formula = Callable[..., Any]


class Kept(Enum):
    """What the caller needs of a formula's result. The value is a start and an update.

    Of all but EACH it may get a shorter array, which has the same sum or extreme.
    """

    EACH = "", ""
    SUM = "0.0", "total{0} + value{0}"
    MIN = "np.inf", "np.minimum(total{0}, value{0})"
    MAX = "-np.inf", "np.maximum(total{0}, value{0})"


EACH, SUM, MIN, MAX = Kept


class _Taken(NamedTuple):
    table: Vector
    places: Vector


def taken(table: Vector, places: Vector | slice) -> Any:
    """`table[places]` as an argument of a fused formula, which need not store it."""
    if isinstance(places, slice):
        return table[places]
    return _Taken(table, places) if workers.is_game_large() else table.take(places)


def fused(*results: Kept) -> Callable[[Formula], Formula]:
    """For a formula of arithmetic and NumPy's ufuncs, whose arguments are vectors and numbers.

    With `out`, the first results are written to those vectors, which may also be arguments.
    """

    def decorate(formula: Formula) -> Formula:
        @wraps(formula)
        def call(*arguments: Any, out: tuple[Vector, ...] = ()) -> Any:
            if workers.is_game_large():
                return _in_one_loop(formula, results, arguments, out)
            values = formula(*arguments)
            for target, value in zip(out, values if len(results) > 1 else [values], strict=False):
                target[:] = value
            return values

        return call

    return decorate


def _in_one_loop(
    formula: Formula, results: tuple[Kept, ...], arguments: tuple[Any, ...], out: tuple[Vector, ...]
) -> Any:
    lengths = {len(a.places if isinstance(a, _Taken) else a) for a in arguments if _is_vector(a)}
    (size,) = lengths - {1} or {1}  # as in NumPy, a single entry stands for all
    reads, operands = zip(*(_operand(argument, size) for argument in arguments), strict=True)
    wanted = (size if kept is EACH else workers.chunk_count(size) for kept in results[len(out) :])
    values = (*out, *map(np.empty, wanted))
    loop = _loop(formula, results, reads)
    workers.over_ranges(lambda *ends: loop(*ends, workers.CHUNK, *operands, *values), size)
    return values if len(results) > 1 else values[0]


def _is_vector(argument: Any) -> bool:
    return isinstance(argument, _Taken) or np.ndim(argument) > 0


def _operand(argument: Any, size: int) -> tuple[str, Any]:
    """How the loop reads an argument, and what it gets for that."""
    if isinstance(argument, _Taken):
        return "{0}[0][np.uint64({0}[1][i])]", tuple(map(_uniform, argument))
    if not _is_vector(argument):
        return "{0}", float(argument)
    if size and (len(argument) < size or argument.strides == (0,)):
        return "{0}", float(argument[0])
    return "{0}[i]", _uniform(argument)


def _uniform(vector: Vector) -> Vector:
    """Every other kind of array would be compiled for anew."""
    view = np.ascontiguousarray(vector).view()
    view.flags.writeable = False
    return view


@cache
def _loop(formula: Formula, results: tuple[Kept, ...], reads: tuple[str, ...]) -> Formula:
    """Numba has no loop over any number of arguments, so its source is written out here."""
    inputs = [f"input{k}" for k in range(len(reads))]
    outputs = [f"output{k}" for k in range(len(results))]
    before, each, after = [], [], []
    for k, kept in enumerate(results):
        start, update = kept.value
        if kept is EACH:
            each.append(f"output{k}[i] = value{k}")
        else:
            before.append(f"total{k} = {start}")
            each.append(f"total{k} = {update.format(k)}")
            after.append(f"output{k}[first // chunk] = total{k}")
    values = ", ".join(f"value{k}" for k in range(len(results)))
    source = f"""
def loop(start, stop, chunk, {", ".join(inputs + outputs)}):
    for first in range(start, stop, chunk):
        {"; ".join(before)}
        for i in range(np.uint64(first), np.uint64(min(first + chunk, stop))):
            {values} = formula({", ".join(map(str.format, reads, inputs))})
            {"; ".join(each)}
        {"; ".join(after)}
"""
    # Under the formula's file, the cache expires when that changes.
    scope: dict[str, Any] = {"__name__": formula.__module__, "np": np, "formula": kernel(formula)}
    exec(compile(source, formula.__code__.co_filename, "exec"), scope)
    scope["loop"].__qualname__ = f"{formula.__name__}_{zlib.crc32(source.encode()):x}"
    return kernel(scope["loop"])
