"""A CasADi graph as arrays of nodes, in an order in which each follows its operands."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.autodiff.heartbeat import beat
from sparsegnep.autodiff.operations import Operation, built_in, output_of
from sparsegnep.kernels.workers import CHUNK, is_game_large

LEAVES = (ca.OP_CONST, ca.OP_INPUT, ca.OP_PARAMETER)  # the last is a symbol that was not listed
LONG = 1000  # entries, whose stacking takes longer than another argument of a function
OPERANDS = 255  # the code of a node that only pairs up operands of a call; calls have higher ones
KNOWN_LAYOUTS = ("3.7.", "3.8.")  # the versions of CasADi whose memory `_from_memory` can read
SAMPLE = 64  # instructions on which that is checked against CasADi's own account
HEADER_WORDS = 512  # of a function object, well beyond where it keeps its instructions


@dataclass(eq=False)
class Tape:
    """A node has a `code` and two operands, which are equal for a function of one.

    A symbol's `second` is its place among the listed ones, and only a constant has a `number`.
    """

    code: Vector
    first: Vector
    second: Vector
    number: Vector
    outputs: Vector
    calls: list[Operation] = field(default_factory=list)

    def operation(self, code: int) -> Operation:
        """What nodes with this code apply to their operands."""
        return built_in(code) if code < OPERANDS else self.calls[code - OPERANDS - 1]

    def constants(self, *numbers: float) -> Vector:
        """Append nodes for these numbers, and return them."""
        nodes = len(self.code) + np.arange(len(numbers), dtype=np.int32)
        self.code = np.append(self.code, np.full_like(nodes, ca.OP_CONST))
        self.first, self.second = np.append(self.first, nodes), np.append(self.second, nodes)
        self.number = np.append(self.number, numbers)
        return nodes


def sweep(loop: Callable[..., None], *arrays: Vector) -> None:
    """Run a kernel over the nodes in its first array, without compiling it unless they are many."""
    if len(arrays[0]) > (CHUNK if is_game_large() else 64 * CHUNK):
        loop(*arrays)
    else:
        loop.__wrapped__(*map(memoryview, arrays))  # type: ignore[attr-defined, arg-type]


def in_few_columns(parts: Sequence[Expression]) -> list[Expression]:
    """The same entries, with runs of short columns stacked. Stacking long ones would be slow."""
    columns = []
    for is_long, run in groupby(parts, lambda part: part.numel() > LONG):
        members = list(run)
        columns += members if is_long else [ca.vcat(members)]
    return columns


def function_of(outputs: Sequence[Expression], symbols: Sequence[Expression]) -> Any:
    """Without reuse of its work array, a function numbers its nodes in order."""
    options = {"allow_free": True, "live_variables": False}
    return ca.Function("f", list(symbols), in_few_columns(outputs), options)


def tape_of(outputs: Sequence[Expression], symbols: Sequence[Expression] = ()) -> Tape:
    """Of dense columns of expressions in columns of symbols. Entries count through them all."""
    beat()
    function = function_of(outputs, symbols)
    beat()
    return _from_memory(function) or _one_by_one(function)


def _starts(function: Any) -> tuple[Vector, Vector]:
    """Of its inputs and of its outputs, were each stacked."""
    inputs = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))])
    return inputs, np.cumsum([0, *map(function.nnz_out, range(function.n_out()))])


def _one_by_one(function: Any) -> Tape:
    """Through CasADi's public methods, which take two microseconds for each instruction."""
    nodes: list[tuple[int, int, int, float]] = []
    outputs = np.empty(function.nnz_out(), dtype=np.int32)
    node_at: dict[int, int] = {}  # by place in the work array
    codes: dict[tuple[int, int], int] = {}
    calls, expressions, (of_inputs, of_outputs) = [], None, _starts(function)
    for step in range(function.n_instructions()):
        code, read = function.instruction_id(step), function.instruction_input(step)
        written = function.instruction_output(step)
        if code == ca.OP_OUTPUT:
            outputs[of_outputs[written[0]] + written[1]] = node_at[read[0]]
        elif code == ca.OP_CALL:
            expressions = function.instructions_sx() if expressions is None else expressions
            called, operands = expressions[step].which_function(), [node_at[at] for at in read]
            earlier = operands[0]
            for operand in operands[1:-1]:
                nodes.append((OPERANDS, earlier, operand, 0.0))
                earlier = len(nodes) - 1
            for entry in np.flatnonzero(np.array(written) >= 0).tolist():
                if (key := (hash(called), entry)) not in codes:
                    calls.append(output_of(called, entry))
                    codes[key] = OPERANDS + len(calls)
                node_at[written[entry]] = len(nodes)
                nodes.append((codes[key], earlier, operands[-1], 0.0))
        else:
            node_at[written[0]] = len(nodes)
            if code in LEAVES:
                number = function.instruction_constant(step) if code == ca.OP_CONST else 0.0
                nodes.append((code, 0, of_inputs[read[0]] + read[1] if read else 0, number))
            else:
                nodes.append((code, node_at[read[0]], node_at[read[-1]], 0.0))
        if not step % SAMPLE:
            beat()
    *integers, numbers = np.array(nodes).reshape(-1, 4).T
    code, first, second = (column.astype(np.int32) for column in integers)
    return Tape(code, first, second, numbers, outputs, calls)


def _from_memory(function: Any) -> Tape | None:
    """The same from the function's own array of instructions, fifty times as fast.

    CasADi has no method that returns that array. It is found as the vector of the right length in
    the function object, and believed only if a sample agrees with the public methods.
    """
    count = function.n_instructions()
    is_known = ca.__version__.startswith(KNOWN_LAYOUTS) and ctypes.sizeof(ctypes.c_void_p) == 8
    if count < SAMPLE or not is_known:
        return None
    words = ctypes.cast(function.__hash__(), ctypes.POINTER(ctypes.c_uint64))
    for word in range(HEADER_WORDS):
        begin, end, capacity = words[word : word + 3]
        if end - begin == 16 * count <= capacity - begin < 64 * count < begin:
            memory = (ctypes.c_int32 * (4 * count)).from_address(begin)
            table = np.ctypeslib.as_array(memory).reshape(count, 4)
            if _is_borne_out(function, table):
                return (
                    None
                    if (table[:, 0] == ca.OP_CALL).any()
                    else _from_table(table, *_starts(function))
                )
    return None


def _is_borne_out(function: Any, table: Vector) -> bool:
    for step in np.linspace(0, len(table) - 1, SAMPLE // 4).astype(int).tolist():
        code, target, *operands = table[step].tolist()
        if code != function.instruction_id(step):
            return False
        if code == ca.OP_CALL:
            continue
        read = function.instruction_input(step)
        if target != function.instruction_output(step)[0] or read != operands[: len(read)]:
            return False
    return True


def _from_table(table: Vector, of_inputs: Vector, of_outputs: Vector) -> Tape:
    """Each row holds a code, its target, and two operands or the halves of a number."""
    is_output = table[:, 0] == ca.OP_OUTPUT
    written, nodes = table.compress(is_output, axis=0), table.compress(~is_output, axis=0)
    outputs = np.empty(len(written), dtype=np.int32)
    outputs[of_outputs[written[:, 1]] + written[:, 3]] = written[:, 2]
    code, first, second = (nodes[:, column].copy() for column in (0, 2, 3))
    inputs = np.flatnonzero(code == ca.OP_INPUT)
    second[inputs] += of_inputs[first[inputs]]
    return Tape(code, first, second, nodes.view(float)[:, 1].copy(), outputs)
