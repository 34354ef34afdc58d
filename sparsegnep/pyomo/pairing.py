"""Giving each variable that has no condition an equation of its own.

Any pairing has the same solutions. But the solver is at its best on monotone problems, and KKT
conditions are monotone only if each multiplier has its own constraint, with the right sign.
"""

import numpy as np
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.slopes import Jacobian, slopes
from sparsegnep.autodiff.values import NOTHING, Side, Values
from sparsegnep.games.symbolic.totals import Totals
from sparsegnep.games.symbolic.written_game import WrittenGame
from sparsegnep.problem.patterns import scaled, squares

UNPAIRED = -1
DIGITS = 11  # to which the signatures of two vectors must agree for them to count as parallel
ROUNDS = 100  # each reaches one equation farther from the variables that have conditions


def paired_rows(written: WrittenGame, eligible: Vector, first: int) -> tuple[Vector, Vector]:
    """For each variable from the `first` on: one of the `eligible` rows or UNPAIRED, and a factor.

    The variables just before those are the prices, whose excess is written already.
    """
    program, n, prices = written.program, int(written.sizes.sum()), len(written.excess)
    if first == n or not eligible.size:
        return np.full(n - first, UNPAIRED), np.ones(n - first)
    formulas = Values.joined([written.excess, written.rows[eligible]])
    entries, x = slopes(program, formulas, [Side.X])[0], np.ones(n)
    at = x, Totals(program, written.totals)(x, NOTHING), NOTHING, NOTHING
    jacobian = Jacobian(program, entries, (len(formulas), n))(at)[:, first - prices :]
    jacobian.data[~np.isfinite(jacobian.data)] = 1.0  # at a pole, only the pattern counts
    pairing = _Pairing(jacobian, prices)
    for _ in range(ROUNDS):
        if not pairing.add_mirror_images():
            break
    pairing.add_the_rest()
    places = pairing.row[prices:] - prices
    return np.where(places < 0, UNPAIRED, eligible[np.maximum(places, 0)]), pairing.factor[prices:]


def _signatures(vectors: Sparse, weights: Vector) -> tuple[Vector, Vector]:
    """A key that parallel rows share, over the entries with a weight; and each one's multiple."""
    multiples = vectors @ weights
    lengths = np.sqrt(squares(vectors) @ (weights != 0))
    keys = np.divide(np.abs(multiples), lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    return keys.round(DIGITS), multiples


def _unique_places(keys: Vector) -> Vector:
    _, places, counts = np.unique(keys, return_index=True, return_counts=True)
    return np.asarray(places[(counts == 1) & (keys[places] > 0)])


class _Pairing:
    """The `row` and the `factor` of each column of a Jacobian, whose first few are each other's."""

    def __init__(self, jacobian: Sparse, given: int) -> None:
        self._jacobian, width = jacobian, jacobian.shape[1]
        self.row = np.where(np.arange(width) < given, np.arange(width), UNPAIRED)
        self.factor = np.ones(width)
        self._weights = np.random.default_rng(0).uniform(1, 2, width)

    def _open(self) -> tuple[Vector, Vector]:
        """The rows and the columns that have no partner."""
        rows = np.setdiff1d(np.arange(self._jacobian.shape[0]), self.row)
        return rows, np.flatnonzero(self.row == UNPAIRED)

    def add_mirror_images(self) -> bool:
        """Pair a row and a column that are parallel where they meet the pairs so far.

        So are a constraint and its multiplier. Returns whether there were any.
        """
        (rows, columns), paired = self._open(), np.flatnonzero(self.row != UNPAIRED)
        weights = self._weights[paired]
        of_rows, row_multiples = _signatures(self._jacobian[rows][:, paired], weights)
        met = self._jacobian[self.row[paired]][:, columns].T.tocsr()
        met = scaled(met, columns=self.factor[paired])
        of_columns, column_multiples = _signatures(met, weights)
        some_rows, some_columns = _unique_places(of_rows), _unique_places(of_columns)
        _, left, right = np.intersect1d(
            of_rows[some_rows], of_columns[some_columns], return_indices=True
        )
        left, right = some_rows[left], some_columns[right]
        self._add(rows[left], columns[right], -column_multiples[right] / row_multiples[left])
        return bool(left.size)

    def add_the_rest(self) -> None:
        """Where it can, with a row that reads the variable."""
        rows, columns = self._open()
        if not (rows.size and columns.size):
            return
        block = self._jacobian[rows][:, columns]
        places = csgraph.maximum_bipartite_matching(block, perm_type="row")
        spare, lonely = np.setdiff1d(np.arange(len(rows)), places), np.flatnonzero(places < 0)
        places[lonely[: len(spare)]] = spare[: len(lonely)]
        found = places >= 0
        self._add(rows[places[found]], columns[found], np.ones(found.sum()))

    def _add(self, rows: Vector, columns: Vector, factors: Vector) -> None:
        """A row that reads its own variable must rise with it, whatever the factor."""
        diagonal = self._jacobian[rows][:, columns].diagonal()
        self.row[columns] = rows
        self.factor[columns] = np.where(diagonal * factors < 0, -factors, factors)
