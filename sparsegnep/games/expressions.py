"""CasADi expressions as users hand them in, and their entries as one column."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression
from sparsegnep.autodiff.operations import COMPARISONS
from sparsegnep.games.inputs import as_count, as_matrix

Shape = tuple[int, int]
ENDS = 2  # entries at either end of a relation that are checked as it is written
FEW_PARTS = 8  # among which empty ones are looked for, since stacking long columns is slow


def as_expression(value: Any, name: str) -> Expression:
    """A dense SX matrix from numbers, SX expressions, or a list of them."""
    try:
        if isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.dtype == object
        ):
            value = ca.vertcat(*value)
        expression = value if isinstance(value, ca.SX) else ca.SX(value)
    except (NotImplementedError, TypeError, RuntimeError):
        raise ValueError(
            f"{name} must be an expression in the model's symbols, not {type(value).__name__}"
        ) from None
    return expression if expression.is_dense() else ca.densify(expression)


def is_symbolic(value: Any) -> bool:
    """Whether a value is an expression or a list that holds one, rather than numbers."""
    if isinstance(value, list | tuple):
        return any(isinstance(entry, ca.SX) for entry in value)
    return isinstance(value, ca.SX)


def as_shape(size: Any, name: str = "size") -> Shape:
    """Rows and columns, from a length or a pair."""
    lengths = tuple(size) if isinstance(size, list | tuple) else (size,)
    if len(lengths) not in (1, 2):
        raise ValueError(f"{name} must be a length or a pair (rows, columns), not {size!r}")
    rows, columns = (as_count(length, name) for length in (*lengths, 1)[:2])
    return rows, columns


def new_symbol(name: str, shape: Shape) -> Expression:
    """A matrix of symbols that are numbered row by row."""
    rows, columns = shape
    return ca.SX.sym(name, rows) if columns == 1 else ca.SX.sym(name, columns, rows).T


def flat(expression: Expression) -> Expression:
    """The entries row by row, as NumPy stores them."""
    return expression if expression.size2() == 1 else ca.vec(expression.T)


def column(parts: Sequence[Expression]) -> Expression:
    """Stack columns, also none."""
    if len(parts) <= FEW_PARTS:
        parts = [part for part in parts if part.numel()]
    return parts[0] if len(parts) == 1 else ca.vcat([ca.SX(0, 1), *parts])


def matmul(A: Any, x: Any) -> Expression:
    """Multiply an expression by a constant matrix, keeping its zeros out of the formulas.

    Args:
        A: A SciPy sparse matrix or array of any format, or a dense one.
        x: An expression with a row for each column of `A`.

    Returns:
        The expression `A @ x`.
    """
    matrix, x = as_matrix(A, "A").tocsc(), as_expression(x, "x")
    if x.size1() != matrix.shape[1]:
        raise ValueError(
            f"x must have a row for each of the {matrix.shape[1]} columns of A, "
            f"but has shape {x.shape}"
        )
    # CasADi converts lists several times as fast as arrays.
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.SX(ca.DM(pattern, matrix.data.tolist())), x))


def relation_sides(
    relation: Expression, name: str, signs: str = "<=, >= or =="
) -> tuple[Expression, Expression]:
    """Those of one comparison. Raises ValueError if it is none, or a chain of them."""
    operation = relation.op()
    if operation == ca.OP_CONST:  # CasADi decides such relations as x == x or x**2 >= 0 itself
        return relation, relation
    if operation not in (ca.OP_LE, ca.OP_EQ):
        raise ValueError(f"{name} must be a relation written with {signs}")
    left, right = relation.dep(0), relation.dep(1)
    if left.op() in COMPARISONS or right.op() in COMPARISONS:
        raise ValueError(f"{name} chains two relations; write subject_to(expression, lb=, ub=)")
    return left, right


def end_entries(expression: Expression) -> list[Expression]:
    """Its first and last few. A mistake is mostly there, and all are checked at the set-up."""
    size = expression.numel()
    return [expression[at] for at in sorted({*range(min(ENDS, size)), *range(size)[-ENDS:]})]


def require_no_relation(expression: Expression, name: str) -> None:
    """A relation is an expression too, of value 0 or 1, and would be misread as one."""
    if expression.numel() and expression[0].op() in COMPARISONS:
        raise ValueError(f"{name} must be an expression such as a - b, not a relation")
