"""Array types used in annotations."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Vector: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no type information
Expression: TypeAlias = Any  # a CasADi SX matrix
