"""A game in the paper's form, and the way back from a transformed one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    RowDerivatives,
    Rows,
    computed_once,
)
from sparsegnep.problem.holdings import Holdings
from sparsegnep.problem.ownership import SHARED, split_by_player
from sparsegnep.problem.players import Players
from sparsegnep.problem.states import States
from sparsegnep.ranks.across import ALONE, Across


class Iterate(NamedTuple):
    """x; the multipliers of the bounds, of g and of h; the slacks of the bounds and of g."""

    x: Vector
    dual: Vector
    slack: Vector


class Transform:
    """How a Problem came from `source`. As it is, it leaves iterates unchanged."""

    linear = True  # whether `back` also maps directions
    keeps_pattern = False  # whether the rows are the source's, with the same entries

    def __init__(self, source: "Problem") -> None:
        self.source = source

    def x_back(self, x: Vector) -> Vector:
        """The source's x."""
        return x

    def back(self, iterate: Iterate) -> Iterate:
        """The source's iterate."""
        return iterate

    def forth(self, iterate: Iterate) -> Iterate:
        """The inverse of `back`."""
        return iterate


Kind = TypeVar("Kind", bound=Transform)


@dataclass(frozen=True, eq=False)
class Problem:
    """Each player minimises its cost within the bounds and the rows that it holds."""

    players: Players
    bounds: Bounds
    costs: Costs
    aggregates: Aggregates
    rows: Rows
    convex: bool = False  # a promise about each player's own problem
    transform: Transform | None = None  # None for the problem that was asked
    across: Across = ALONE
    states: States | None = None
    holdings: Holdings | None = None  # on a rank that holds only a part of what it declared

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.bounds.lb)

    @property
    def n_rows(self) -> int:
        """The number of rows of g and h, without the bounds."""
        return len(self.rows.owner)

    @property
    def m(self) -> int:
        """The number of inequalities, with the bounds."""
        return self.bounds.count + self.rows.n_inequalities

    @cached_property
    def across_rows(self) -> Across:
        """For vectors over the rows, or over g alone."""
        return self.across.sharing(self.rows.common)

    @cached_property
    def across_aggregates(self) -> Across:
        """For vectors over the aggregates."""
        return self.across.sharing(self.aggregates.common)

    @cached_property
    def across_pairs(self) -> Across:
        """For those over the bounds and then the rows, like λ and w."""
        return self.across.sharing(self.bounds.count + self.rows.common)

    @cached_property
    def across_unknowns(self) -> Across:
        """And for those over x and then the rows."""
        return self.across.sharing(self.n + self.rows.common)

    @cached_property
    def whole_n(self) -> int:
        """n on all ranks together."""
        return self.across.size(self.n)

    @cached_property
    def whole_unknowns(self) -> int:
        """The variables and rows on all ranks together."""
        return self.across_unknowns.size(self.n + self.n_rows)

    @cached_property
    def whole_m(self) -> int:
        """The same for m."""
        return self.across_pairs.size(self.m)

    @cached_property
    def whole_bounds(self) -> int:
        """And for the number of bounds."""
        return self.across.size(self.bounds.count)

    @property
    def affine(self) -> bool:
        """Whether all but the products λ ∘ w are affine in H."""
        return self.costs.affine and self.rows.linear

    @cached_property
    def holders(self) -> Vector:
        """For each row, the number of players that hold it."""
        if self.transform and self.transform.keeps_pattern:
            return self.transform.source.holders
        holders, shared = np.ones(self.n_rows), np.flatnonzero(self.rows.owner == SHARED)
        if self.across.anywhere(shared.size):
            holders[shared] = self._count_holders(shared)
        return holders

    def _count_holders(self, shared: Vector) -> Vector:
        if network := self.rows.network:
            own = network.G[np.searchsorted(network.others, shared)]
        else:
            x, _ = self.bounds.generic_point(0)
            own = self.rows.derivatives(x, self.aggregates.values(x)).own[shared]
        _, rows, _ = split_by_player(own, self.players.owner)
        counts = self.across_rows.among(shared).completed(np.bincount(rows, minlength=len(shared)))
        return np.asarray(np.maximum(counts, 1))

    @property
    def multiplicity(self) -> Vector:
        """The same for each inequality."""
        return np.append(np.ones(self.bounds.count), self.holders[: self.rows.n_inequalities])

    @cached_property
    def counted_inequalities(self) -> int:
        """The paper's m, which counts a shared row once per holder."""
        holders = self.holders[: self.rows.n_inequalities]
        return self.whole_bounds + int(self.across_rows.sum(holders))

    @cached_property
    def followed(self) -> Vector:
        """Marks the rows that hold nobody back, since the states' remainder follows any move."""
        followed = np.zeros(self.n_rows, dtype=bool)
        if self.states:
            followed[self.states.common_rows] = True
        return followed

    @cached_property
    def is_price(self) -> Vector:
        """Marks those of the players' blocks that are a price."""
        is_price = np.arange(len(self.players)) >= self.players.real.stop
        if self.states:
            is_price[self.players.owner[self.states.remainder]] = False
        return is_price

    def constraint_name(self, index: int) -> str:
        """The user's name for a bound or row, by the index of its multiplier."""
        count = self.bounds.count
        return self.bounds.name(index) if index < count else self.rows.name(index - count)

    def row_values(self, x: Vector) -> Vector:
        """g and h at x."""
        return self.rows.values(x, self.aggregates.values(x))

    @cached_property
    def _read_aggregates(self) -> Callable[[RowDerivatives], bool]:
        """Whether any rank's rows do."""
        across = self.across
        return computed_once(lambda rows: across.anywhere(rows.by_y.nnz), self.rows.linear)

    def _times_rows(self, rows: RowDerivatives, vector: Vector, absolute: bool) -> Vector:
        read_aggregates = self._read_aggregates(rows)
        direct = self.across_rows.completed_later(product(rows.by_x, vector, absolute=absolute))
        if not read_aggregates:
            return direct()
        totals = product(rows.aggregate, vector, absolute=absolute)
        totals = self.across_aggregates.completed(totals)
        return np.asarray(direct() + product(rows.by_y, totals, absolute=absolute))

    def row_terms(self, rows: RowDerivatives, sizes: Vector) -> Vector:
        """The magnitude of each row's terms, for variables of these sizes."""
        return self._times_rows(rows, sizes, absolute=True)

    def row_changes(self, rows: RowDerivatives, step: Vector) -> Vector:
        """What a step in x does to the linearised rows."""
        return self._times_rows(rows, step, absolute=False)

    def row_lengths(self, matrix: Sparse) -> Vector:
        """Each row's number of entries in a matrix with a column per variable."""
        return self.across_rows.completed(np.diff(matrix.indptr))

    def empty_rows(self, rows: RowDerivatives) -> Vector:
        """Marks the rows without an entry."""
        return np.asarray((self.row_lengths(rows.by_x) == 0) & (np.diff(rows.by_y.indptr) == 0))

    def curvature(self, x: Vector, y: Vector, row_multipliers: Vector) -> Pair:
        """S and U of JxF = S + U B."""
        by_x, by_y = self.costs.jacobian(x, y)
        if self.rows.curvature is None:
            return by_x, by_y
        term_x, term_y = self.rows.curvature(x, y, row_multipliers)
        return by_x + term_x, by_y + term_y

    def transforms(self) -> Iterator[Transform]:
        """All that led to this problem, the last first."""
        if self.transform is not None:
            yield self.transform
            yield from self.transform.source.transforms()

    def find(self, kind: type[Kind]) -> Kind | None:
        """The transform of this kind, if there was one."""
        return next((item for item in self.transforms() if isinstance(item, kind)), None)

    @property
    def original(self) -> "Problem":
        """The problem that was asked."""
        return self if self.transform is None else self.transform.source.original

    def original_x(self, x: Vector) -> Vector:
        """Its x."""
        for transform in self.transforms():
            x = transform.x_back(x)
        return x

    def to_original(self, iterate: Iterate, before: Transform | None = None) -> Iterate:
        """Its iterate, or that of the problem which `before` made."""
        for transform in self.transforms():
            if transform is before:
                break
            iterate = transform.back(iterate)
        return iterate

    def from_original(self, iterate: Iterate) -> Iterate:
        """The inverse of `to_original`."""
        for transform in reversed([*self.transforms()]):
            iterate = transform.forth(iterate)
        return iterate
