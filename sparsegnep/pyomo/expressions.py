"""Pyomo's expressions as the nodes of a tape."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as expressions
from pyomo.core.expr import StreamBasedExpressionVisitor, value

from sparsegnep.autodiff.tape import Tape

Term = int | float  # a node of the tape, or a constant
_FUNCTIONS = {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in (
        *("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
    )
}
_SMOOTH_FORM = "Where max(a, b) is a cost, write a new variable t with t >= a and t >= b"


class Recorder(StreamBasedExpressionVisitor):  # type: ignore[misc]
    """Writes expressions on one tape, with parameters and fixed variables as constants.

    A sum or a named Expression is written once, however many others use it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.variables: list[Any] = []  # by their number on the tape; None for an auxiliary one
        self._table: list[int] = []  # the code and the two operands of one node after the other
        self._constants: dict[float, int] = {}
        self._known: dict[int, Term] = {}  # by id
        self._kept: list[Any] = []  # so that no other expression gets one of those ids

    def read(self, expression: Any, component: Any) -> Term:
        """Raises ValueError, which names the component, if the expression cannot be used."""
        try:
            return self.walk_expression(expression)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise ValueError(f"{component.name}: {error}") from None

    def new_variable(self, variable: Any = None) -> int:
        """Its node. A variable that is recorded in this way counts as free even if it is fixed."""
        node = self._append(ca.OP_INPUT, 0, len(self.variables))
        self.variables.append(variable)
        if variable is not None:
            self._known[id(variable)] = node
        return node

    def substitute(self, variable: Any, term: Term) -> None:
        """From now on, read this term wherever the variable stands."""
        self._known[id(variable)] = term

    def negated(self, term: Term) -> Term:
        """Minus the term."""
        return -term if isinstance(term, float) else self._append(ca.OP_NEG, term, term)

    def difference(self, left: Term, right: Term) -> Term:
        """The left less the right."""
        return self._sum([left, self.negated(right)])

    def tape(self, outputs: Sequence[Term]) -> Tape:
        """All that was recorded."""
        nodes = np.array([self._node(term) for term in outputs], dtype=np.int32)
        code, first, second = np.array(self._table, dtype=np.int32).reshape(-1, 3).T.copy()
        numbers = np.zeros(len(code))
        numbers[list(self._constants.values())] = list(self._constants)
        return Tape(code, first, second, numbers, nodes)

    def initializeWalker(self, expression: Any) -> tuple[bool, Term | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, child: Any, index: int) -> tuple[bool, Term | None]:
        """Whether to descend into the child, and else its term."""
        if type(child) in native_types:
            return False, math.nan if isinstance(child, str) else float(child)
        if (known := self._known.get(id(child))) is not None:
            return False, known
        if not child.is_potentially_variable():
            return False, float(value(child))
        if child.is_variable_type():
            return False, self._unseen_variable(child)
        if type(child) is expressions.MonomialTermExpression:
            factor, variable = child.args
            if (known := self._known.get(id(variable))) is None:
                known = self._unseen_variable(variable)
            return False, self._product(float(value(factor)), known)
        return True, None

    def exitNode(self, node: Any, operands: list[Term]) -> Term:
        """The term of an expression, from those of its arguments."""
        if isinstance(node, expressions.ProductExpression):
            return self._product(*operands)
        if isinstance(node, expressions.SumExpression) or node.is_named_expression_type():
            self._kept.append(node)
            term = self._known[id(node)] = self._sum(operands)
            return term
        if isinstance(node, expressions.NegationExpression):
            return self.negated(*operands)
        if all(isinstance(operand, float) for operand in operands):
            return float(value(node))
        if isinstance(node, expressions.PowExpression):
            return self._power(*operands)
        if isinstance(node, expressions.DivisionExpression):
            return self._quotient(*operands)
        if isinstance(node, expressions.Expr_ifExpression) and isinstance(operands[0], float):
            return operands[1] if operands[0] else operands[2]
        return self._function(node, self._node(operands[0]))

    def _unseen_variable(self, variable: Any) -> Term:
        if not variable.fixed:
            return self.new_variable(variable)
        if variable.value is None:
            raise ValueError(f"{variable.name} is fixed, but has no value")
        return float(variable.value)

    def _append(self, code: int, first: int, second: int) -> int:
        self._table += code, first, second
        return len(self._table) // 3 - 1

    def _node(self, term: Term) -> int:
        if not isinstance(term, float):
            return term
        if (node := self._constants.get(term)) is None:
            node = self._constants[term] = self._append(ca.OP_CONST, 0, 0)
        return node

    def _operand(self, term: Term) -> int:
        if not math.isfinite(term):
            raise ValueError(f"it holds the number {term}")
        return self._node(term)

    def _sum(self, terms: list[Term]) -> Term:
        total, constant = None, 0.0
        for term in terms:
            if isinstance(term, float):
                constant += term
            else:
                total = term if total is None else self._append(ca.OP_ADD, total, term)
        if total is None:
            return constant
        return self._append(ca.OP_ADD, total, self._operand(constant)) if constant else total

    def _product(self, left: Term, right: Term) -> Term:
        if isinstance(right, float):
            left, right = right, left
        if isinstance(right, float):
            return left * right
        if isinstance(left, float) and left == 1:
            return right
        return self._append(ca.OP_MUL, self._operand(left), right)

    def _quotient(self, numerator: Term, denominator: Term) -> Term:
        if isinstance(denominator, float):
            return self._product(1 / denominator, numerator)
        return self._append(ca.OP_DIV, self._operand(numerator), denominator)

    def _power(self, base: Term, exponent: Term) -> Term:
        """Low powers are written out, so that a quadratic game is seen to be one."""
        if not isinstance(exponent, float):
            return self._append(ca.OP_POW, self._operand(base), exponent)
        if exponent in (0, 1):
            return base if exponent else 1.0
        if exponent == 2:
            return self._product(base, base)
        return self._append(ca.OP_CONSTPOW, self._node(base), self._operand(exponent))

    def _function(self, node: Any, operand: int) -> Term:
        if isinstance(node, expressions.RelationalExpression):
            raise ValueError("Expr_if and comparisons of variables are not supported")
        name = node.getname()
        if isinstance(node, expressions.ExternalFunctionExpression):
            raise ValueError(f"the ExternalFunction {name} is not supported")
        if name == "log10":
            return self._product(1 / math.log(10), self._append(ca.OP_LOG, operand, operand))
        if name not in _FUNCTIONS:
            hint = f". {_SMOOTH_FORM}" if name in ("abs", "max", "min") else ""
            raise ValueError(f"{name} is not supported, since formulas must be smooth{hint}")
        return self._append(_FUNCTIONS[name], operand, operand)
