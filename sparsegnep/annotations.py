"""Array types used in annotations, and the limits of their arithmetic."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

TINY = 1e-300  # keeps a divisor or a logarithm finite, and is below any real quantity
LAST_DIGIT = 2e-16  # the relative error of a single number
ROUNDING = 1e-14  # the relative error of a sum of a few dozen terms
FEW_ROUNDINGS = 10 * ROUNDING  # and of a few such sums in a row
MANY_ROUNDINGS = 100 * ROUNDING  # and of a linear solve, or a user's formula
LEAST = TINY**0.25  # a size whose products and quotients stay finite

Vector: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no type information
Expression: TypeAlias = Any  # a CasADi SX matrix
