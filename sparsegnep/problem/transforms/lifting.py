"""Making variables of the aggregates, where rows that read them would otherwise be dense."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Aggregates, Costs, Pair, RowDerivatives, Rows
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import compact, diagonal_matrix, keep_entries, read_only
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Problem


class Lifting:
    """A problem without its costs and aggregates, in which all rows are shared.

    If `derivatives` show that it pays, x is followed by y, and y(x) - y = 0 are further rows.
    Ranks cannot share variables, so there a player's own rows that read y are left out.
    """

    def __init__(self, source: Problem, derivatives: RowDerivatives) -> None:
        is_split = source.across.is_split
        lifts = derivatives.is_dense_when_whole() and not is_split
        self._count = source.aggregates.size if lifts else 0
        self._is_kept = (np.diff(derivatives.by_y.indptr) == 0) | (not is_split)
        self._is_kept |= source.rows.owner == SHARED
        self._source, self._first = source, source.n_rows - len(source.bounds.fixed)
        n, free = source.n + self._count, np.full(self._count, np.inf)
        self._none = sparse.csr_array((0, n)), sparse.csr_array((n, 0))
        flat = diagonal_matrix(np.zeros(n)), self._none[1]
        sizes = np.append(source.players.sizes, np.full(min(self._count, 1), self._count))
        self.problem = Problem(
            Players(sizes, np.zeros(len(sizes), dtype=bool)),
            Bounds(np.append(source.bounds.lb, -free), np.append(source.bounds.ub, free)),
            Costs(lambda x, _: np.zeros(n), lambda x, _: flat, affine=True),
            Aggregates.linear(self._none[0]),
            Rows(
                np.full(source.n_rows + self._count, SHARED),
                source.rows.n_inequalities,
                self._values,
                self._derivatives,
                source.rows.curvature and self._curvature,
                common=source.rows.common,
            ),
            convex=True,
            across=source.across,
        )

    def x_forth(self, x: Vector, y: Vector) -> Vector:
        """With the aggregates, or anything else that is given for each of them."""
        return np.append(x, y[: self._count])

    def x_back(self, x: Vector) -> Vector:
        """The source's."""
        return read_only(x[: self._source.n])

    def rows_forth(self, of_rows: Vector, of_aggregates: Vector) -> Vector:
        """A value for each row."""
        return np.insert(of_rows, self._first, of_aggregates[: self._count])

    def rows_back(self, values: Vector) -> Vector:
        """Those of the source's rows."""
        return np.asarray(
            np.delete(values, slice(self._first, self._first + self._count)) * self._is_kept
        )

    def _arguments(self, x: Vector) -> tuple[Vector, Vector]:
        given = self.x_back(x)
        return given, x[len(given) :] if self._count else self._source.aggregates.values(given)

    def _values(self, x: Vector, _: Vector) -> Vector:
        x, y = self._arguments(x)
        values = self._source.rows.values(x, y)
        return (
            self.rows_forth(values, self._source.aggregates.values(x) - y)
            if self._count
            else values * self._is_kept
        )

    def _derivatives(self, x: Vector, _: Vector) -> RowDerivatives:
        given = self._source.rows.derivatives(*self._arguments(x))
        if not self._count:
            by_x, by_y = (
                keep_entries(part, np.repeat(self._is_kept, np.diff(part.indptr)))
                for part in (given.by_x, given.by_y)
            )
            whole = replace(given, by_x=by_x, by_y=by_y).whole()
            return RowDerivatives.plain(whole.sorted_indices(), self._none[0])
        rows = sparse.hstack([given.by_x, given.by_y], format="csr")
        added = sparse.hstack([given.aggregate, -sparse.eye_array(self._count)], format="csr")
        G = sparse.vstack([rows[: self._first], added, rows[self._first :]], format="csr")
        return RowDerivatives.plain(compact(G), self._none[0])

    def _curvature(self, x: Vector, _: Vector, multipliers: Vector) -> Pair:
        """The holders' own stands in for the rows' full one, which games do not give."""
        assert self._source.rows.curvature is not None
        S = self._source.rows.curvature(*self._arguments(x), self.rows_back(multipliers))[0]
        parts = S.data, S.indices, np.pad(S.indptr, (0, self._count), "edge")
        return sparse.csr_array(parts, (len(x), len(x))), self._none[1]
