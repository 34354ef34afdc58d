"""What a factorisation costs at least, from two small regions of the network.

Counting it for the whole game takes as long as a hundred Krylov products, and more memory.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.kernels.workers import side_by_side
from sparsegnep.kkt.augmented import Augmented
from sparsegnep.kkt.form import Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg import ordering
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.work import REGIONS
from sparsegnep.problem.patterns import stack_rows


def least_step_work(
    matrix: NewtonMatrix, inequalities: Vector, context: Context, method: Method
) -> float:
    """That of a step by factors, if it grew in a straight line from a region to one twice as big.

    Separators make it grow faster. Dense rows, which all regions share, count once.
    """
    order, size = _by_distance(matrix), max(matrix.shape[0] // REGIONS, 1)
    once = replace(context, backend="supernodal", steps=1)

    def work(count: int) -> float:
        region, rows = _region(matrix, np.sort(order[:count]))
        return Augmented(region, inequalities[rows], once, method).step_work(region, np.inf)

    large, small = side_by_side(lambda: work(2 * size), lambda: work(size))
    return float(small + (REGIONS - 1) * (large - small))


def _by_distance(matrix: NewtonMatrix) -> Vector:
    """The variables that are connected with the middle one, nearest first."""
    n = matrix.shape[0]
    lines = stack_rows([matrix.S, matrix.G, matrix.B], n)
    graph = sparse.csr_array((np.ones(lines.nnz), lines.indices, lines.indptr), 2 * lines.shape[:1])
    order = ordering.by_distance(graph, n // 2)
    return np.asarray(order[order < n])


def _region(matrix: NewtonMatrix, variables: Vector) -> tuple[NewtonMatrix, Vector]:
    """The matrix of these variables and of all that they enter, and which rows those are."""
    G, B = matrix.G[:, variables], matrix.B[:, variables]
    Et = G if matrix.Et is matrix.G else matrix.Et[:, variables]
    rows = np.flatnonzero(np.diff(G.indptr) + np.diff(Et.indptr))
    aggregates = np.flatnonzero(np.diff(B.indptr))
    own = G[rows]
    region = NewtonMatrix(
        S=matrix.S[variables][:, variables],
        U=matrix.U[variables][:, aggregates],
        B=B[aggregates],
        G=own,
        Gy=matrix.Gy[rows][:, aggregates],
        Et=own if Et is G else Et[rows],
        barrier=matrix.barrier[variables],
        slack=matrix.slack[rows],
    )
    return region, rows
