"""Checked private copies of the arrays that users hand in."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import compact


def as_floats(value: Any, name: str) -> Vector:
    """Return an array of any shape."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def as_vector(value: Any, size: int, name: str, *, infinite: bool = False) -> Vector:
    """Return `size` floats; a scalar is repeated without taking memory."""
    vector = as_floats(value, name)
    if vector.ndim == 2 and 1 in vector.shape:
        vector = vector.ravel()
    if vector.ndim and vector.shape != (size,):
        raise ValueError(f"{name} must have {size} entries, but has shape {vector.shape}")
    bad = np.isnan(vector) if infinite else ~np.isfinite(vector)
    if bad.any():
        first = int(np.argmax(bad))
        place = f"[{first}]" if vector.ndim else ""
        raise ValueError(f"{name}{place} is {vector.flat[first]}; NaN or inf cannot be used here")
    return vector if vector.ndim else np.broadcast_to(vector, (size,))


def leave_room(lb: Vector, ub: Vector) -> Vector:
    """Marks the pairs of limits between which some finite number lies."""
    return np.asarray((lb <= ub) & (lb < np.inf) & (ub > -np.inf))


def as_bounds(lb: Any, ub: Any, size: int, prefix: str = "") -> tuple[Vector, Vector]:
    """Return lower and upper bounds that leave room for at least one value."""
    lower = as_vector(-np.inf if lb is None else lb, size, f"{prefix}lb", infinite=True)
    upper = as_vector(np.inf if ub is None else ub, size, f"{prefix}ub", infinite=True)
    empty = ~leave_room(lower, upper)
    if empty.any():
        first = int(np.argmax(empty))
        raise ValueError(
            f"{prefix}lb[{first}] = {lower[first]:g} and ub[{first}] = {upper[first]:g} "
            "leave no value; lb must not exceed ub"
        )
    return lower, upper


def as_integers(value: Any, name: str) -> Vector:
    """Return whole numbers as 64-bit integers."""
    numbers = as_floats(value, name)
    if not (np.isfinite(numbers) & (numbers == np.round(numbers))).all():
        raise ValueError(f"{name} must hold whole numbers")
    return numbers.astype(np.int64)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def as_number(
    value: Any, name: str, above: float = 0.0, below: float = np.inf, *, closed: bool = False
) -> float:
    """Return a number in the open interval; `closed` also admits its lower end."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if above < number < below or (closed and number == above):
            return number
    interval = f"{'[' if closed else '('}{above:g}, {below:g})"
    raise ValueError(f"{name} must be a number in {interval}, not {value!r}")


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def as_flag(value: Any, name: str) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _of_dense(value: Vector) -> Sparse:
    """SciPy's own conversion goes through COO, and takes four times as long."""
    rows, columns = np.nonzero(value)
    starts = np.searchsorted(rows, np.arange(len(value) + 1))
    return sparse.csr_array((value[rows, columns], columns, starts), value.shape)


def as_matrix(value: Any, name: str, shape: tuple[int | None, int | None] = (None, None)) -> Sparse:
    """Return a finite CSR copy with sorted indices and neither duplicates nor zeros."""
    if not sparse.issparse(value):
        value = np.atleast_2d(as_floats(value, name))
    elif np.iscomplexobj(value):
        raise ValueError(f"{name} must hold real numbers: it is complex")
    elif value.ndim == 1:
        value = value.reshape((1, -1))
    if value.ndim != 2 or any(w not in (None, s) for w, s in zip(shape, value.shape, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({wanted}), but has shape {value.shape}")
    # Convert before summing: duplicates of a narrow integer type would overflow.
    matrix = (
        _of_dense(value)
        if isinstance(value, np.ndarray)
        else sparse.csr_array(value.copy().astype(float, copy=False))
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    bad = ~np.isfinite(matrix.data)
    if bad.any():
        first = int(np.argmax(bad))
        row = np.searchsorted(matrix.indptr, first, side="right") - 1
        raise ValueError(
            f"{name}[{row}, {matrix.indices[first]}] is {matrix.data[first]}; "
            "NaN or inf cannot be used here"
        )
    return compact(matrix)


def returned_vector(value: Any, size: int, name: str) -> Vector:
    """Copy what a callback returned, which may be a buffer that it reuses. NaN is allowed."""
    vector = np.array(value, dtype=float).ravel()
    if vector.size != size:
        raise ValueError(f"{name} must return {size} values, but returned {vector.size}")
    return vector


def returned_derivative(value: Any, rows: int, n: int, k: int, name: str) -> tuple[Sparse, Sparse]:
    """Split what a callback returned into derivatives by x and by the k aggregates."""
    if not isinstance(value, tuple):
        if k:
            raise ValueError(f"{name} must return a pair: the derivatives by x and by y")
        value = (value, None)
    by_x, by_y = value
    return _returned_matrix(by_x, (rows, n), name), _returned_matrix(by_y, (rows, k), name)


def _returned_matrix(value: Any, shape: tuple[int, int], name: str) -> Sparse:
    if value is None:
        return sparse.csr_array(shape)
    matrix = value
    if not (isinstance(matrix, sparse.csr_array) and matrix.dtype == float):
        matrix = sparse.csr_array(
            value if sparse.issparse(value) else np.atleast_2d(value), dtype=float
        )
    if matrix.shape != shape:
        raise ValueError(f"{name} must return shape {shape}, but returned {matrix.shape}")
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
