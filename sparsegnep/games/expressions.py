"""CasADi expressions as users hand them in, and their entries as one column."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.inputs import as_count

Shape = tuple[int, int]
SAMPLE = 1000  # entries that mostly show a dependence, without a pass over the whole graph
FEW_PARTS = 8  # among which empty ones are looked for, since stacking long columns is slow
_COMPARISONS = (ca.OP_LE, ca.OP_LT, ca.OP_EQ)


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


def pick(expression: Expression, indices: Vector) -> Expression:
    """Some of the stored entries, as a column."""
    return ca.vec(expression.nz[indices.tolist()]) if len(indices) else ca.SX(0, 1)


def occurring(symbols: Expression, expression: Expression) -> Vector:
    """The positions of those symbols that an expression uses."""
    if not (symbols.numel() and expression.nnz()):
        return np.empty(0, dtype=int)
    return np.flatnonzero(ca.which_depends(ca.vec(expression), symbols, 1, False))


def depends(expression: Expression, symbols: Expression) -> bool:
    """Whether an expression uses any of the symbols."""
    if not symbols.numel() or expression.is_constant():
        return False
    if expression.nnz() > 2 * SAMPLE and ca.depends_on(expression.nz[:SAMPLE], symbols):
        return True
    return bool(ca.depends_on(expression, symbols))


def numbered(sparsity: Any) -> Sparse:
    """A CasADi pattern as a CSC array that holds, from 1, the position of each stored entry."""
    pointers, indices = (np.array(part, dtype=np.int32) for part in sparsity.get_ccs())
    return sparse.csc_array((np.arange(1, len(indices) + 1), indices, pointers), sparsity.shape)


def sparse_expression(pattern: Sparse, entries: Expression) -> Expression:
    """The SX matrix with the pattern of a canonical CSC array, and these entries."""
    layout = ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())
    return ca.SX(layout, entries) if pattern.nnz else ca.SX(layout)


def as_rows(
    relation: Expression, name: str, signs: str = "<=, >= or =="
) -> tuple[Expression, Vector]:
    """For a column of relations: each left side less its right, and marks for the equalities."""
    sides = [_sides(entry, name, signs) for entry in relation.elements()]
    left, right = (column([pair[side] for pair in sides]) for side in (0, 1))
    return left - right, np.array([pair[2] for pair in sides], dtype=bool)


def equates_to_a_constant(relation: Expression) -> bool:
    """Whether any of a column of relations does."""
    equalities = (entry for entry in relation.elements() if entry.op() == ca.OP_EQ)
    return any(entry.dep(side).is_constant() for entry in equalities for side in (0, 1))


def _sides(relation: Expression, name: str, signs: str) -> tuple[Expression, Expression, bool]:
    operation = relation.op()
    if operation == ca.OP_CONST:  # CasADi decides such relations as x == x or x**2 >= 0 itself
        return ca.SX(0.0 if float(relation) else 1.0), ca.SX(0.0), True
    if operation not in (ca.OP_LE, ca.OP_EQ):
        raise ValueError(f"{name} must be a relation written with {signs}")
    left, right = relation.dep(0), relation.dep(1)
    if (first := left.op()) in _COMPARISONS or right.op() in _COMPARISONS:
        raise ValueError(f"{name} chains two relations; write subject_to(expression, lb=, ub=)")
    equality = operation == ca.OP_EQ
    # CasADi may swap the sides of ==, and the multiplier's sign should not depend on that.
    return (right, left, True) if equality and first == ca.OP_CONST else (left, right, equality)


def require_no_relation(expression: Expression, name: str) -> None:
    """A relation is an expression too, of value 0 or 1, and would be misread as one."""
    if expression.numel() and expression[0].op() in _COMPARISONS:
        raise ValueError(f"{name} must be an expression such as a - b, not a relation")
