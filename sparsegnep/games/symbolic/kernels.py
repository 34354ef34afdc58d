"""Evaluating a CasADi function: once, or for each member of a family."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from sparsegnep.annotations import Vector

# In units of a NumPy call, which serves all members at once: what CasADi takes for each member,
# and for each of its instructions.
CALL, INSTRUCTION = 10, 0.005
CACHED_FLOATS, RUNS = 2**18, (256, 8192)  # in all work arrays; the members in one of them

Kernel = Callable[[Sequence[Vector]], Vector]

_OPERATIONS: dict[int, Any] = {
    getattr(ca, f"OP_{name.upper()}"): getattr(np, same)
    for name, same in (
        *((name, name) for name in ("add", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh")),
        *((name, name) for name in ("cosh", "tanh", "log1p", "expm1", "hypot", "fmin", "fmax")),
        *((name, name) for name in ("fabs", "sign", "floor", "ceil", "copysign")),
        *((f"a{name}", f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh")),
        *(("sub", "subtract"), ("mul", "multiply"), ("div", "divide"), ("neg", "negative")),
        *(("pow", "power"), ("constpow", "power"), ("sq", "square"), ("inv", "reciprocal")),
        *(("lt", "less"), ("le", "less_equal"), ("eq", "equal"), ("ne", "not_equal")),
        *(("not", "logical_not"), ("and", "logical_and"), ("or", "logical_or")),
    )
} | {
    ca.OP_ERF: special.erf,
    ca.OP_TWICE: lambda value, out: np.add(value, value, out),
    ca.OP_IF_ELSE_ZERO: lambda test, value, out: np.positive(np.where(test, value, 0.0), out),
}


def call(function: Any, arguments: Sequence[Vector], values: Vector | None = None) -> Vector:
    """Straight from and into NumPy arrays, where CasADi would copy entry by entry."""
    values = np.empty(function.nnz_out(0)) if values is None else values
    arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    buffer, run = function.buffer()
    for number, array in enumerate(arrays):
        if array.size:
            buffer.set_arg(number, array.data)
    if values.size:
        buffer.set_res(0, values.data)
        run()
    return values


def mapped(function: Any, members: int) -> Kernel:
    """Each argument runs over the members, except the last, which all have in common.

    CasADi's own `Function.map` takes 250 ns for each member before any arithmetic.
    """
    if not members:
        return lambda arguments: np.empty(0)
    instructions = function.n_instructions()
    if instructions < members * (CALL + INSTRUCTION * instructions):
        operations = set(map(function.instruction_id, range(instructions)))
        if operations <= {*_OPERATIONS, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}:
            return _OverArrays(function, members)

    def one_by_one(arguments: Sequence[Vector]) -> Vector:
        values = np.empty((members, function.nnz_out(0)))
        rows = (argument.reshape(members, -1) for argument in arguments[:-1])
        for *own, results in zip(*rows, values, strict=True):
            call(function, [*own, arguments[-1]], results)
        return values.ravel()

    return one_by_one


class _OverArrays:
    """Runs the function's instructions, each on a run of members that fits in the cache."""

    def __init__(self, function: Any, members: int) -> None:
        self._members, self._outputs, self._slots = members, function.nnz_out(0), function.sz_w()
        width = (
            self._slots + self._outputs + function.nnz_in() - function.nnz_in(function.n_in() - 1)
        )
        self._run = int(np.clip(CACHED_FLOATS // max(width, 1), *RUNS))
        self._instructions = []
        for number in range(function.n_instructions()):
            operation, sources = function.instruction_id(number), function.instruction_input(number)
            if operation == ca.OP_CONST:
                sources = function.instruction_constant(number)
            self._instructions.append((operation, sources, function.instruction_output(number)[-1]))

    def __call__(self, arguments: Sequence[Vector]) -> Vector:
        own = [argument.reshape(self._members, -1) for argument in arguments[:-1]]
        values, work = np.empty((self._members, self._outputs)), np.empty((self._slots, self._run))
        with np.errstate(all="ignore"):
            for start in range(0, self._members, self._run):
                run = slice(start, start + self._run)
                inputs = [*(argument[run].T for argument in own), arguments[-1]]
                self._evaluate(inputs, list(work[:, : len(values[run])]), values[run].T)
        return values.ravel()

    def _evaluate(self, inputs: list[Vector], work: list[Vector], outputs: Vector) -> None:
        slots: list[Any] = list(work)  # a slot may instead hold a number, or a view of an input
        for operation, sources, target in self._instructions:
            if function := _OPERATIONS.get(operation):
                slots[target] = function(*[slots[source] for source in sources], work[target])
            elif operation == ca.OP_INPUT:
                slots[target] = inputs[sources[0]][sources[1]]
            elif operation == ca.OP_OUTPUT:
                outputs[target] = slots[sources[0]]
            else:
                slots[target] = sources
