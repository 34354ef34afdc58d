"""Letting rows give way at a price."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    RowDerivatives,
    Rows,
    computed_once,
)
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import diagonal_matrix, read_only
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Problem


def least_violation(problem: Problem, G: Sparse, unit: Vector) -> tuple[Problem, Vector]:
    """All players together minimise the sum of the rows' violations, each divided by `unit`.

    Also the map back: the places of the source's variables. Rows keep theirs. A row's elastic
    variables join the player of its first variable in G, which keeps the blocks.
    """
    n, rows, owner = problem.n, problem.rows, problem.players.owner
    yielding = problem.n_rows - len(problem.bounds.fixed)
    row = np.concatenate([np.arange(yielding), np.arange(rows.n_inequalities, yielding)])
    sign = np.where(np.arange(len(row)) < yielding, -1.0, 1.0)
    player = np.concatenate([owner, owner[np.append(G.indices, 0)[G.indptr[row]]]])
    size = len(player)
    place = np.empty(size, dtype=int)
    place[np.argsort(player, kind="stable")] = np.arange(size)
    given, elastic = place[:n], place[n:]
    pick = sparse.csr_array((np.ones(n), (np.arange(n), given)), (n, size))
    stretch = sparse.csr_array((sign * unit[row], (row, elastic)), (problem.n_rows, size))
    cost, no_aggregates = np.bincount(elastic, minlength=size), sparse.csr_array((0, size))
    lb, ub = np.zeros(size), np.full(size, np.inf)
    lb[given], ub[given] = problem.bounds.lb, problem.bounds.ub

    def at(x: Vector) -> tuple[Vector, Vector]:
        return read_only(x[given]), problem.aggregates.values(x[given])

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        matrix = rows.derivatives(*at(x)).whole() @ pick + stretch
        matrix.sort_indices()
        return RowDerivatives.plain(matrix, no_aggregates)

    def curvature(x: Vector, y: Vector, multipliers: Vector) -> Pair:
        # The holders' own curvature stands in for the rows' full one, which games do not give.
        assert rows.curvature is not None
        matrix = (pick.T @ rows.curvature(*at(x), multipliers)[0] @ pick).tocsr()
        matrix.sort_indices()
        return matrix, flat[1]

    flat = diagonal_matrix(np.zeros(size)), sparse.csr_array((size, 0))
    relaxed = Problem(
        Players(np.bincount(player), np.zeros(len(problem.players), dtype=bool)),
        Bounds(lb, ub),
        Costs(lambda x, y: cost.astype(float), lambda x, y: flat, affine=True),
        Aggregates.linear(no_aggregates),
        Rows(
            np.full(problem.n_rows, SHARED),
            rows.n_inequalities,
            lambda x, y: rows.values(*at(x)) + stretch @ x,
            computed_once(derivatives, rows.linear),
            None if rows.linear else curvature,
        ),
        convex=True,
        across=problem.across,
    )
    return relaxed, given
