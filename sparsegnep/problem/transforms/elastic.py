"""Letting rows give way at a price."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    RowDerivatives,
    computed_once,
)
from sparsegnep.problem.patterns import compact, read_only
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Iterate, Problem, Transform


class Elasticity(Transform):
    """An inequality gets one elastic variable, and an equality two.

    They join the player of the row's first variable in G, which keeps the blocks. Those of a
    common row are the first rank's.
    """

    def __init__(self, source: Problem, G: Sparse, yielding: Vector) -> None:
        super().__init__(source)
        if source.across.rank:
            yielding = np.setdiff1d(yielding, source.rows.common)
        self.row = np.append(yielding, yielding[yielding >= source.rows.n_inequalities])
        self.sign = np.where(np.arange(len(self.row)) < len(yielding), -1.0, 1.0)
        owner = source.players.owner
        self.player = np.append(owner, owner[np.append(G.indices, 0)[G.indptr[self.row]]])
        place = np.empty(len(self.player), dtype=np.int32)
        place[np.argsort(self.player, kind="stable")] = np.arange(len(place))
        self.given, self.added = place[: source.n], place[source.n :]

    def joined(self, given: Vector, added: Vector | float) -> Vector:
        """A value for each variable."""
        values = np.empty(len(self.player))
        values[self.given], values[self.added] = given, added
        return values

    def x_back(self, x: Vector) -> Vector:
        return read_only(x.take(self.given))

    def back(self, iterate: Iterate) -> Iterate:
        has_lower = self.joined(np.zeros(self.source.n), 1.0)
        has_lower[self.given[self.source.bounds.lower]] = 1.0
        of_added = np.cumsum(has_lower, dtype=int)[self.added] - 1
        dual, slack = (np.delete(values, of_added) for values in iterate[1:])
        return Iterate(self.x_back(iterate.x), dual, slack)

    def with_columns(self, matrix: Sparse) -> Sparse:
        """The matrix with empty columns for the added variables."""
        parts = matrix.data, self.given.take(matrix.indices), matrix.indptr
        return compact(sparse.csr_array(parts, (matrix.shape[0], len(self.player))))

    def with_rows(self, matrix: Sparse) -> Sparse:
        """And with empty rows."""
        indptr = np.zeros(len(self.player) + 1, dtype=matrix.indptr.dtype)
        indptr[self.given + 1] = matrix.indptr[1:]
        parts = matrix.data, matrix.indices, np.maximum.accumulate(indptr)
        return sparse.csr_array(parts, (len(self.player), matrix.shape[1]))


def elastic(problem: Problem, G: Sparse, yielding: Vector, price: Vector) -> Problem:
    """The problem in which the `yielding` rows may be violated, each at its price per unit."""
    if not problem.across.anywhere(len(yielding)):
        return problem
    change = Elasticity(problem, G, yielding)
    costs, aggregates, rows, at = problem.costs, problem.aggregates, problem.rows, change.x_back
    price, curvature = price[np.searchsorted(yielding, change.row)], rows.curvature
    shape = problem.n_rows, len(change.player)
    stretch = sparse.csr_array((change.sign, (change.row, change.added)), shape)

    def of_gradient(pair: Pair) -> Pair:
        return change.with_rows(change.with_columns(pair[0])), change.with_rows(pair[1])

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        given = rows.derivatives(at(x), y)
        by_x = own = compact(change.with_columns(given.by_x) + stretch)
        if given.own is not given.by_x:
            own = compact(change.with_columns(given.own) + stretch)
        aggregate = change.with_columns(given.aggregate)
        return RowDerivatives(by_x, given.by_y, own, aggregate, given.symmetric)

    return replace(
        problem,
        players=Players(np.bincount(change.player), problem.players.price_takers),
        bounds=Bounds(
            change.joined(problem.bounds.lb, 0.0), change.joined(problem.bounds.ub, np.inf)
        ),
        costs=Costs(
            lambda x, y: change.joined(costs.gradient(at(x), y), price),
            computed_once(lambda x, y: of_gradient(costs.jacobian(at(x), y)), costs.affine),
            affine=costs.affine,
        ),
        aggregates=Aggregates(
            aggregates.size,
            lambda x: aggregates.values(at(x)),
            lambda x: change.with_columns(aggregates.jacobian(at(x))),
            common=aggregates.common,
        ),
        rows=replace(
            rows,
            values=lambda x, y: rows.values(at(x), y) + problem.across_rows.completed(stretch @ x),
            derivatives=computed_once(derivatives, rows.linear),
            curvature=curvature and (lambda x, y, v: of_gradient(curvature(at(x), y, v))),
        ),
        transform=change,
    )


def least_violation(costless: Problem, G: Sparse, unit: Vector) -> tuple[Problem, Elasticity]:
    """All players together minimise the sum of the rows' violations, each divided by `unit`.

    It is a problem in its own right, so the way back comes beside it.
    """
    yielding = np.arange(costless.n_rows - len(costless.bounds.fixed))
    relaxed = elastic(costless, G, yielding, 1 / unit[yielding])
    return replace(relaxed, transform=None), Elasticity(costless, G, yielding)
