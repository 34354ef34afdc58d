"""Constraints as users give them, and their stack of rows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import (
    as_bounds,
    as_count,
    as_integers,
    as_matrix,
    returned_derivative,
    returned_vector,
)
from sparsegnep.kernels.products import product
from sparsegnep.problem.network_rows import incidence
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import read_only, stack_rows

Name = str | Sequence[str] | None


class _Constraint:
    def __init__(self, size: int, lb: Any, ub: Any, owner: Any, name: Name) -> None:
        self.lb, self.ub = as_bounds(lb, ub, size, f"{type(self).__name__}: ")
        owners = as_integers(SHARED if owner is None else owner, "owner")
        if owners.ndim and owners.shape != (size,):
            raise ValueError(f"owner must be one player or {size}, but has shape {owners.shape}")
        if owner is not None and (owners < 0).any():
            raise ValueError("owner must not be negative; owner=None makes a constraint shared")
        if name is not None and not isinstance(name, str) and len(name) != size:
            raise ValueError(f"name must be one string or {size}, but has {len(name)} entries")
        self._owner = np.broadcast_to(owners, (size,))
        self.name = name


class LinearConstraint(_Constraint):
    """The rows lb <= A x <= ub.

    Args:
        A: A matrix, sparse or dense, with a column per variable.
        lb: The lower limits: a number, or one per row. A row with lb == ub is an equality.
        ub: The upper limits.
        owner: None if all players share it, else a player's index, or one per row.
        name: For messages: one string, or one per row.
    """

    def __init__(
        self, A: Any, lb: Any = None, ub: Any = None, *, owner: Any = None, name: Name = None
    ) -> None:
        self.A = as_matrix(A, "A")
        super().__init__(self.A.shape[0], lb, ub, owner, name)

    @property
    def _columns(self) -> int:
        return int(self.A.shape[1])


class Balances(LinearConstraint):
    """Inflow minus outflow equals `demand`. Variable i leaves row `tail[i]` and enters `head[i]`.

    An end of -1 has no row. Rows come player by player, and hold their owner's variables alone.
    The matrix takes three times the memory, and is built only when it is asked for.
    """

    needs_working_sets = False  # as in NetworkRows

    def __init__(self, tail: Vector, head: Vector, demand: Vector, owner: Vector, name: Name):
        self._tail, self._head, self._owner, self.name = tail, head, owner, name
        self.lb = self.ub = read_only(demand)

    @cached_property
    def A(self) -> Sparse:
        """The matrix."""
        return incidence(self._tail, self._head, len(self.lb)).tocsr()

    @property
    def _columns(self) -> int:
        return len(self._tail)


class NonlinearConstraint(_Constraint):
    """The rows lb <= values(x, y) <= ub, where y are the game's aggregates.

    In a game with aggregates, `jacobian` and `hessian` return a pair: by x and by y.

    Args:
        size: The number of rows.
        values: A function of (x, y) that returns them.
        jacobian: A function of (x, y) that returns the derivative of `values`.
        hessian: A function of (x, y, v). It returns the derivative of the vector whose entry i is
            the sum of v[j] * d values[j] / d x[i] over the rows j that the owner of x[i] holds.
        lb: The lower limits: a number, or one per row.
        ub: The upper limits.
        owner: None if all players share it, else a player's index, or one per row.
        name: For messages: one string, or one per row.
    """

    def __init__(
        self,
        size: int,
        values: Callable[[Vector, Vector], Any],
        jacobian: Callable[[Vector, Vector], Any],
        hessian: Callable[[Vector, Vector, Vector], Any],
        lb: Any = None,
        ub: Any = None,
        *,
        owner: Any = None,
        name: Name = None,
    ) -> None:
        super().__init__(as_count(size, "size"), lb, ub, owner, name)
        self.values, self.jacobian, self.hessian = values, jacobian, hessian


Constraint = LinearConstraint | NonlinearConstraint


def row_owners(constraint: Constraint) -> Vector:
    """The player that holds each row, or SHARED."""
    return constraint._owner


class ConstraintRows:
    """All of a game's constraints as one vector function of x (n) and y (k)."""

    # What only a Model's rows have. Their values include their limits, and so are no mere terms.
    is_curved: Vector | None = None  # in the variables
    is_unsigned: Vector | None = None  # where == has left open which side was which

    def __init__(self, constraints: Sequence[Constraint], n: int, k: int, players: int) -> None:
        for index, constraint in enumerate(constraints):
            where = f"constraints[{index}]"
            if not isinstance(constraint, _Constraint):
                raise ValueError(f"{where} must be a LinearConstraint or a NonlinearConstraint")
            if isinstance(constraint, LinearConstraint) and constraint._columns != n:
                raise ValueError(
                    f"{where}.A has {constraint._columns} columns, but there are {n} variables"
                )
            if constraint._owner.max(initial=SHARED) >= players:
                raise ValueError(
                    f"{where} has owner {constraint._owner.max()}, "
                    f"but the players are 0 to {players - 1}"
                )
        self.constraints, self.n, self.k = tuple(constraints), n, k
        self.offsets = np.cumsum([0] + [len(item.lb) for item in constraints])
        if len(constraints) == 1 and isinstance(only := constraints[0], Balances):
            self.lb, self.ub, self.owner = only.lb, only.ub, only._owner
        else:
            self.lb = np.concatenate([np.empty(0)] + [item.lb for item in constraints])
            self.ub = np.concatenate([np.empty(0)] + [item.ub for item in constraints])
            owners = [np.empty(0, int)] + [item._owner for item in constraints]
            self.owner = np.concatenate(owners, dtype=np.int32)
        self.linear = all(isinstance(item, LinearConstraint) for item in constraints)

    def values(self, x: Vector, y: Vector) -> Vector:
        """The value of every row."""
        parts = [
            product(item.A, x)
            if isinstance(item, LinearConstraint)
            else returned_vector(item.values(x, y), len(item.lb), f"constraints[{index}].values")
            for index, item in enumerate(self.constraints)
        ]
        return np.concatenate([np.empty(0), *parts])

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        """The derivatives of the rows by x and by y."""
        by_x, by_y = [], []
        for index, item in enumerate(self.constraints):
            pair = (item.A, None) if isinstance(item, LinearConstraint) else item.jacobian(x, y)
            name = f"constraints[{index}].jacobian"
            part_x, part_y = returned_derivative(pair, len(item.lb), self.n, self.k, name)
            linear = isinstance(item, LinearConstraint)
            by_x.append(part_x if linear else part_x.copy())
            by_y.append(part_y if linear else part_y.copy())
        return stack_rows(by_x, self.n), stack_rows(by_y, self.k)

    def curvature(self, x: Vector, y: Vector, multipliers: Vector) -> list[tuple[Sparse, Sparse]]:
        """The terms that the rows add to the derivative of F, by x and by y."""
        return [
            returned_derivative(
                item.hessian(x, y, multipliers[self.offsets[index] : self.offsets[index + 1]]),
                *(self.n, self.n, self.k, f"constraints[{index}].hessian"),
            )
            for index, item in enumerate(self.constraints)
            if isinstance(item, NonlinearConstraint)
        ]

    def label(self, index: int) -> Name:
        """The name that the user gave to a constraint."""
        return self.constraints[index].name

    def name(self, row: int) -> str:
        """A row's name for messages."""
        index = int(np.searchsorted(self.offsets, row, side="right")) - 1
        within, label = row - int(self.offsets[index]), self.label(index)
        if label is not None and not isinstance(label, str):
            return str(label[within])
        if label is not None and self.offsets[index + 1] - self.offsets[index] == 1:
            return label
        return f"{label or f'constraints[{index}]'} row {within}"
