"""Giving each variable that has no condition an equation of its own."""

import numpy as np
from scipy.sparse import csgraph

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.slopes import Jacobian, slopes
from sparsegnep.autodiff.values import NOTHING, Side
from sparsegnep.games.symbolic.totals import Totals
from sparsegnep.games.symbolic.written_game import WrittenGame


def paired_rows(written: WrittenGame, eligible: Vector, first: int) -> tuple[Vector, Vector]:
    """For each variable from the `first` on: one of the `eligible` rows or -1, and a sign for it.

    Any pairing has the same solutions. One in which each row rises with its variable is nearest to
    a monotone problem.
    """
    program, n = written.program, int(written.sizes.sum())
    if first == n or not eligible.size:
        return np.full(n - first, -1), np.ones(n - first)
    entries = slopes(program, written.rows[eligible], [Side.X])[0]
    x = np.ones(n)
    at = x, Totals(program, written.totals)(x, NOTHING), NOTHING, NOTHING
    by_unpaired = Jacobian(program, entries, (len(eligible), n))(at)[:, first:]
    places = csgraph.maximum_bipartite_matching(by_unpaired, perm_type="row")
    spare_rows, lonely = np.setdiff1d(np.arange(len(eligible)), places), np.flatnonzero(places < 0)
    places[lonely[: len(spare_rows)]] = spare_rows[: len(lonely)]
    signs = np.where(by_unpaired[places].diagonal() < 0, -1.0, 1.0)
    return np.where(places < 0, -1, eligible[places]), signs
