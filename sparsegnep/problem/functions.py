"""The functions of a Problem. Each takes x and the aggregates y."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.problem.network_rows import NetworkRows
from sparsegnep.problem.patterns import transposed
from sparsegnep.ranks.across import ALONE, NONE, Across

Pair = tuple[Sparse, Sparse]  # derivatives by x and by y
Value = TypeVar("Value")
DENSER = 4  # times the entries of the rows and of B: from here, substituting B does not pay


def computed_once(function: Callable[..., Value], constant: bool = True) -> Callable[..., Value]:
    """The function, remembering its first value if that is `constant`."""
    known: list[Value] = []

    def remembered(*arguments: Any) -> Value:
        if not known:
            known.append(function(*arguments))
        return known[0]

    return remembered if constant else function


@dataclass(frozen=True, eq=False)
class Costs:
    """`gradient` returns an array of its own; `values` are NaN where they are unknown."""

    gradient: Callable[[Vector, Vector], Vector]
    jacobian: Callable[[Vector, Vector], Pair]
    values: Callable[[Vector], Vector] | None = None
    affine: bool = False
    # For separable costs, which see the others only through y: those of some variables alone.
    of: Callable[[Vector | slice], "Costs"] | None = None


@dataclass(frozen=True, eq=False)
class Aggregates:
    """y as a function of x, and its derivative B."""

    size: int
    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Sparse]
    columns: Callable[[Vector], Sparse] | None = None  # some of a constant B, without the whole
    common: Vector = field(default_factory=lambda: NONE)  # those that all ranks hold

    @classmethod
    def linear(
        cls, B: Sparse, offset: Vector | float = 0.0, across: Across = ALONE
    ) -> "Aggregates":
        """y = B x + offset, whose terms add up in the entries that `across` has in common."""

        def values(x: Vector) -> Vector:
            return np.asarray(across.completed(product(B, x)) + offset)

        return cls(B.shape[0], values, lambda x: B, common=across.common)


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """First derivatives of the rows (g, then h) and of the aggregates."""

    by_x: Sparse
    by_y: Sparse
    own: Sparse  # the transpose of E
    aggregate: Sparse
    symmetric: bool  # whether `own` is the rows' whole derivative, as for shared rows

    @classmethod
    def plain(cls, G: Sparse, aggregate: Sparse) -> "RowDerivatives":
        """Of rows that read no aggregate, and are held by all players in them."""
        return cls(G, sparse.csr_array((G.shape[0], aggregate.shape[0])), G, aggregate, True)

    @cached_property
    def forces(self) -> Sparse:
        """The paper's E."""
        return transposed(self.own)

    def whole(self) -> Sparse:
        """The rows' derivative by x, through y too."""
        return (self.by_x + self.by_y @ self.aggregate).tocsr() if self.by_y.nnz else self.by_x

    def is_dense_when_whole(self) -> bool:
        """As when every player has a row that reads the total of all."""
        B = self.aggregate
        substituted = np.diff(B.indptr)[self.by_y.indices].sum(dtype=float)
        return bool(substituted > DENSER * (self.by_x.nnz + self.by_y.nnz + B.nnz))

    def involve_others(self) -> Vector:
        """Marks the rows that read an aggregate, or a variable of none of their holders."""
        lengths = np.diff(self.by_x.indptr)
        return np.asarray((lengths != np.diff(self.own.indptr)) | (np.diff(self.by_y.indptr) > 0))


@dataclass(frozen=True, eq=False)
class Rows:
    """g(x) <= 0 without the bounds, then h(x) = 0, which ends with a row per fixed variable."""

    owner: Vector  # a player, or SHARED
    n_inequalities: int
    values: Callable[[Vector, Vector], Vector]
    derivatives: Callable[[Vector, Vector], RowDerivatives]
    # What the rows add to JxF, given their multipliers; None if they are linear.
    curvature: Callable[[Vector, Vector, Vector], Pair] | None = None
    name: Callable[[int], str] = "row {}".format
    common: Vector = field(default_factory=lambda: NONE)  # those to which all ranks add terms
    # The same rows as the game stores them. `replace` leaves it out, as a transform must.
    network: NetworkRows | None = field(default=None, init=False)

    def stored_as(self, network: NetworkRows | None) -> "Rows":
        """These rows with their `network`."""
        rows = replace(self)
        object.__setattr__(rows, "network", network)
        return rows

    @property
    def linear(self) -> bool:
        """Whether the rows, and the aggregates, are affine."""
        return self.curvature is None

    def violations(self, values: Vector) -> Vector:
        """By how much each row is violated."""
        return violations(values, self.n_inequalities)


def violations(values: Vector, n_inequalities: int) -> Vector:
    """Of rows with these values, of which the first are inequalities and the rest equalities."""
    violated, g = np.abs(values), slice(n_inequalities)
    violated[g] = np.maximum(values[g], 0)
    return violated
