"""The arithmetic with which case files convert their units. It is evaluated here, not executed."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.grids.files.case_table import CaseTable

DEEPEST = 30  # brackets or signs within each other
LONGEST = 2000  # characters of a statement
_TOKEN = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z]\w*|\.[*/^]|\S")
_FUNCTIONS: dict[str, Callable[[float], float]] = {"abs": abs} | {
    name: getattr(math, name)
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "true": 1.0, "false": 0.0}


class NotArithmetic(Exception):
    """The text is some other code."""


class Arithmetic:
    """Scalars from numbers, names and entries of tables; and whole columns times or over those.

    A value is a float, or an array for columns. A fault within these rules raises ValueError.
    """

    def __init__(self, tables: Mapping[str, CaseTable]) -> None:
        self.case, self.names, self._tables = "mpc", dict[str, float](), tables
        self._tokens: list[str] = []

    def scalar(self, text: str) -> float:
        """The value of an expression."""
        self._begin(text)
        return _as_scalar(self._last())

    def assign(self, text: str) -> None:
        """Carry out `name = scalar`, or `mpc.table(:, columns) = columns`."""
        self._begin(text)
        if (name := self._next()).lower() != self.case:
            self._expect("=")
            self.names[name] = _as_scalar(self._last())
            return
        array = self._table()
        self._expect("(", ":", ",")
        columns = self._columns(array, 0)
        self._expect("=")
        if np.shape(value := self._last()) != (len(array), len(columns)):
            raise NotArithmetic
        array[:, columns] = value

    def _begin(self, text: str) -> None:
        if len(text) > LONGEST:
            raise NotArithmetic
        self._tokens = _TOKEN.findall(text)[::-1]

    def _last(self) -> Any:
        try:
            with np.errstate(over="raise", divide="raise", invalid="ignore"):
                value = self._sum(0)
        except ArithmeticError:
            raise ValueError("it divides by 0, or overflows") from None
        if self._tokens:
            raise NotArithmetic
        return value

    def _next(self) -> str:
        if not self._tokens:
            raise NotArithmetic
        return self._tokens.pop()

    def _takes(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else ""

    def _expect(self, *tokens: str) -> None:
        if not all(map(self._takes, tokens)):
            raise NotArithmetic

    def _sum(self, depth: int) -> Any:
        value = self._product(depth)
        while sign := self._takes("+", "-"):
            value = _as_scalar(value) + float(f"{sign}1") * _as_scalar(self._product(depth))
        return value

    def _product(self, depth: int) -> Any:
        value = self._signed(depth, self._power)
        while operator := self._takes("*", "/", ".*", "./"):
            other = self._signed(depth, self._power)
            if "/" in operator:
                value = value / _as_divisor(other)
            else:
                value = value * (_as_scalar(other) if np.ndim(value) else other)
        return value

    def _signed(self, depth: int, operand: Callable[[int], Any]) -> Any:
        if depth > DEEPEST:
            raise NotArithmetic
        sign = self._takes("+", "-")
        return float(f"{sign}1") * self._signed(depth + 1, operand) if sign else operand(depth)

    def _power(self, depth: int) -> Any:
        """As in MATLAB, it binds tighter than a sign, and from the left."""
        value = self._atom(depth)
        while self._takes("^", ".^"):
            value = math.pow(_as_scalar(value), _as_scalar(self._signed(depth, self._atom)))
        return value

    def _atom(self, depth: int) -> Any:
        token = self._next()
        if token == "(":
            value = self._sum(depth + 1)
            self._expect(")")
            return value
        if token.lstrip(".")[:1].isdecimal():
            return float(token)
        if token.lower() == self.case:
            return self._entries(depth + 1)
        if token in self.names or token in _CONSTANTS:
            return self.names[token] if token in self.names else _CONSTANTS[token]
        if token not in _FUNCTIONS or self._tokens[-1:] != ["("]:
            raise NotArithmetic
        return _FUNCTIONS[token](_as_scalar(self._atom(depth)))

    def _table(self) -> Vector:
        self._expect(".")
        if not (table := self._tables.get(self._next().lower())):
            raise NotArithmetic
        return table.array(1)

    def _entries(self, depth: int) -> Any:
        array = self._table()
        if not self._takes("("):
            return _as_scalar(array.squeeze())
        rows = slice(None) if self._takes(":") else _index(self._sum(depth), len(array), "row")
        self._expect(",")
        entries = array[rows, self._columns(array, depth)]
        return entries if entries.ndim == 2 else _as_scalar(entries.squeeze())

    def _columns(self, array: Vector, depth: int) -> list[int]:
        """Up to the closing bracket. Within [ ], a space separates."""
        if self._takes("["):
            numbers = [self._atom(depth)]
            while not self._takes("]"):
                self._takes(",")
                numbers.append(self._atom(depth))
        else:
            numbers = [self._sum(depth)]
            if self._takes(":"):
                ends = (
                    _index(end, array.shape[1], "column") for end in (*numbers, self._sum(depth))
                )
                numbers = list(range(next(ends) + 1, next(ends) + 2))
        self._expect(")")
        columns = [_index(number, array.shape[1], "column") for number in numbers]
        if len(set(columns)) < len(columns):
            raise NotArithmetic
        return columns


def _as_scalar(value: Any) -> float:
    if np.ndim(value):
        raise NotArithmetic
    return float(value)


def _as_divisor(value: Any) -> float:
    if not (divisor := _as_scalar(value)):
        raise ZeroDivisionError
    return divisor


def _index(value: Any, size: int, what: str) -> int:
    if not (number := _as_scalar(value)).is_integer() or not 1 <= number <= size:
        raise ValueError(f"the table has no {what} {number:g}")
    return int(number) - 1
