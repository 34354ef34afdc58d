"""Finding the sums on a tape that should be unknowns of their own, to keep derivatives sparse."""

from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.slopes import HUB
from sparsegnep.autodiff.tape import LEAVES, Tape, sweep
from sparsegnep.kernels.compiler import kernel

NOBODY, SEVERAL = -2, -3  # as the reader of a node
ADDS, SCALES, MULTIPLIES, CURVES = range(4)  # what a node does with its operands


@kernel
def _count_terms(nodes: Any, first: Any, second: Any, terms: Any) -> None:
    """The inputs under each node, each as often as it is reached."""
    for node in nodes:
        one, other = first[node], second[node]
        terms[node] = terms[one] + (terms[other] if other != one else 0.0)


@kernel
def _hand_down(
    nodes: Any,
    first: Any,
    second: Any,
    kind: Any,
    terms: Any,
    reader: Any,
    rows: Any,
    is_inside: Any,
) -> None:
    """Who reads each node, and in how many rows of derivatives its terms would stand.

    A node `is_inside` a sum if nothing else uses it, and at most a constant multiplies it.
    """
    for node in nodes:
        for operand, partner in ((first[node], second[node]), (second[node], first[node])):
            if reader[operand] != reader[node]:
                reader[operand] = reader[node] if reader[operand] == NOBODY else SEVERAL
            if kind[node] == ADDS or (kind[node] == SCALES and is_inside[node]):
                rows[operand] += rows[node]
            else:
                crossed = terms[node] if kind[node] == CURVES else terms[partner]
                rows[operand] += max(rows[node], 0.0 if kind[node] == SCALES else crossed)
                is_inside[operand] = False
            if operand == partner:
                break


@kernel
def _choose(
    nodes: Any,
    first: Any,
    second: Any,
    is_shared: Any,
    terms: Any,
    rows: Any,
    width: Any,
    is_chosen: Any,
) -> None:
    """Of the sums marked `is_chosen`, leave those that pay. Each then adds 1 to a `width`."""
    for node in nodes:
        one, other = first[node], second[node]
        width[node] = width[one] + (width[other] if other != one else 0.0)
        if is_chosen[node]:
            is_total = is_shared[node] and 1 < width[node] == terms[node]
            is_dense = min(width[node], rows[node]) > HUB and width[node] * rows[node] > terms[node]
            is_chosen[node] = is_total or is_dense
            if is_chosen[node]:
                width[node] = 1.0


def _kinds(tape: Tape, terms: Vector) -> Vector:
    kind = np.full(len(tape.code), CURVES, dtype=np.int8)
    products = np.flatnonzero(tape.code == ca.OP_MUL)
    is_scaled = (terms[tape.first[products]] == 0) | (terms[tape.second[products]] == 0)
    kind[products] = np.where(is_scaled, SCALES, MULTIPLIES)
    kind[tape.code == ca.OP_NEG] = SCALES
    kind[tape.code == ca.OP_ADD] = ADDS
    return kind


def shared_sums(tape: Tape, readers: Vector) -> Vector:
    """The nodes of sums of inputs that several readers use, and of long ones that would be dense.

    `readers` labels the outputs, from -1. A sum over such sums is taken only if it would be dense,
    since its own derivative holds all their terms.
    """
    size, operands = len(tape.code), (tape.first, tape.second)
    inner = np.flatnonzero(~np.isin(tape.code, LEAVES)).astype(np.int32)
    width = 1.0 * (tape.code == ca.OP_INPUT)
    terms = width.copy()
    sweep(_count_terms, inner, *operands, terms)

    reader = np.full(size, NOBODY, dtype=np.int32)
    reader[tape.outputs] = readers
    reader[tape.outputs[reader[tape.outputs] != readers]] = SEVERAL
    rows = np.bincount(tape.outputs, minlength=size).astype(float)
    is_binary = tape.first[inner] != tape.second[inner]
    uses = np.concatenate([tape.first[inner], tape.second[inner[is_binary]], tape.outputs])
    is_inside, kind = np.bincount(uses, minlength=size) <= 1, _kinds(tape, terms)
    sweep(_hand_down, inner[::-1].copy(), *operands, kind, terms, reader, rows, is_inside)

    is_chosen = (kind == ADDS) & ~is_inside
    sweep(_choose, inner, *operands, reader == SEVERAL, terms, rows, width, is_chosen)
    return np.flatnonzero(is_chosen)


def cut_at(tape: Tape, nodes: Vector, first_symbol: int) -> Tape:
    """A tape that reads these nodes as symbols, and has their formulas as further outputs."""
    code, first, second, number = (
        np.append(part, part[nodes]) for part in (tape.code, tape.first, tape.second, tape.number)
    )
    code[nodes], second[nodes] = ca.OP_INPUT, first_symbol + np.arange(len(nodes))
    formulas = len(tape.code) + np.arange(len(nodes), dtype=np.int32)
    return Tape(code, first, second, number, np.append(tape.outputs, formulas))
