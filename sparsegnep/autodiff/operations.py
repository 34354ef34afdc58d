"""The scalar functions that a program applies to whole arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from sparsegnep.annotations import Expression, Vector


def _codes(names: str) -> set[int]:
    return {getattr(ca, f"OP_{name}") for name in names.split()}


COMPARISONS = _codes("LT LE EQ")
_CONDITIONS = COMPARISONS | _codes("NE NOT AND OR")
_STEPS = _CONDITIONS | _codes("FLOOR CEIL SIGN COPYSIGN FMOD REMAINDER")
_BINARY = COMPARISONS | _codes(
    "ADD SUB MUL DIV POW CONSTPOW NE AND OR FMOD REMAINDER COPYSIGN IF_ELSE_ZERO FMIN FMAX ATAN2 "
    "HYPOT PRINTME LIFT"
)
UFUNCS: dict[int, Any] = {
    getattr(ca, f"OP_{name.upper()}"): getattr(np, same)
    for name, same in (
        *((name, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh")),
        *((name, name) for name in ("tanh", "log1p", "expm1", "hypot", "fmin", "fmax", "fmod")),
        *((name, name) for name in ("fabs", "sign", "floor", "ceil", "copysign")),
        *((f"a{name}", f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh")),
        *(("div", "divide"), ("inv", "reciprocal"), ("pow", "power"), ("constpow", "power")),
        *(("lt", "less"), ("le", "less_equal"), ("eq", "equal"), ("ne", "not_equal")),
        *(("not", "logical_not"), ("and", "logical_and"), ("or", "logical_or")),
    )
} | {
    ca.OP_ERF: special.erf,
    ca.OP_IF_ELSE_ZERO: lambda test, value: np.where(test, value, 0.0),
}


@dataclass(frozen=True, eq=False)
class Operation:
    """A `formula` of `arity` CasADi scalars. Without a `ufunc`, CasADi evaluates it too."""

    arity: int
    formula: Callable[..., Expression]
    ufunc: Any = None
    is_step: bool = False  # whether it jumps
    is_condition: bool = False

    def __call__(self, *operands: Vector) -> Vector:
        if self.ufunc:
            return np.asarray(self.ufunc(*operands))
        symbols = ca.SX.sym("operand", self.arity)
        function = ca.Function("f", [symbols], [self.formula(*symbols.elements())])
        return np.asarray(function.map(len(operands[0]))(np.array(operands)).full().ravel())


@cache
def built_in(code: int) -> Operation:
    """The operation that CasADi knows by this code."""
    arity, formula = (2, ca.SX.binary) if code in _BINARY else (1, ca.SX.unary)
    is_condition = code in _CONDITIONS or code == ca.OP_IF_ELSE_ZERO
    return Operation(arity, partial(formula, code), UFUNCS.get(code), code in _STEPS, is_condition)


def output_of(function: Any, entry: int) -> Operation:
    """One entry of what a CasADi function, such as an interpolant, returns for all its inputs'."""

    def formula(*operands: Expression) -> Expression:
        ends = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
        parts = ca.vertsplit(ca.vcat(operands), ends)
        given = [ca.SX(function.sparsity_in(number), part) for number, part in enumerate(parts)]
        outputs = function.call(given, False, True)  # never inlined
        return ca.vcat([ca.vec(output.nz[:]) for output in outputs])[entry]

    return Operation(function.nnz_in(), formula)
