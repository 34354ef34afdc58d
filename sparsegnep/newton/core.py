"""A preconditioner for the reduced system from the variables that are still free to move."""

import os
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import stack_rows
from sparsegnep.games.patterns import diagonal_matrix, entry_rows, scaled, with_values
from sparsegnep.newton.factorization import Context, Factorization, upper_symmetric_part
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.structure import Structure

MOBILITY = float(os.environ.get("MOB", 1.0))


class CorePreconditioner:
    """Factors the Newton system of the game without its settled variables.

    Near a solution λ/w grows without bound for variables on a bound (Theorem 4.6), so
    they hardly respond to the coupling rows. Equalities then pin most of the others.
    What is left, the core, is small and carries all large eigenvalues of M.
    """

    def __init__(self, matrix: NewtonMatrix, structure: Structure, context: Context) -> None:
        self._structure, self._context = structure, context

    def factor(self, matrix: NewtonMatrix, pivots: Vector) -> None:
        """Select the core and factor its normal equations."""
        structure, (n, _, k) = self._structure, matrix.shape
        theta, coupling = 1 / np.abs(pivots), structure.coupling_rows
        aggregates = matrix.symmetric_aggregates(theta) if k else matrix.B
        rows = stack_rows([matrix.Et[coupling], aggregates], n)
        diagonal = np.concatenate([matrix.slack[coupling], np.ones(k)])
        squares = with_values(aggregates, aggregates.data**2)
        stiffness = squares.T @ np.ones(k)
        own = matrix.G if structure.is_own.all() else matrix.G[structure.own_rows]
        typical = stiffness.mean()
        mobile = theta * np.maximum(stiffness, typical) > MOBILITY
        core = _unpinned(own, matrix.slack[structure.own_rows], np.flatnonzero(mobile))
        own = own[:, core]
        used = np.flatnonzero(np.diff(own.indptr))
        stacked = stack_rows([own[used], rows[:, core]], len(core))
        lumped = with_values(rows, rows.data**2) @ np.where(mobile, 0.0, theta)
        lumped[len(coupling) :] *= float(os.environ.get("LUMP", 0.3))
        normal = scaled(stacked, None, theta[core]) @ stacked.T
        extra = np.concatenate([matrix.slack[structure.own_rows][used], diagonal + lumped])
        normal = normal + diagonal_matrix(extra + 1e-13 * normal.diagonal())
        self._factorization = Factorization("definite", self._context)
        self._factorization.factor(upper_symmetric_part(normal))
        if os.environ.get("DBG"):
            print(
                "   core",
                mobile.sum(),
                len(core),
                len(used),
                self._factorization.name,
                self._factorization._flops,
            )
        self._zeros = np.zeros(len(used))
        length = with_values(matrix.B, matrix.B.data**2) @ np.ones(n)
        root = np.sqrt(squares @ np.ones(n) / np.maximum(length, 1e-300))
        self._scale = np.concatenate([np.ones(len(coupling)), np.maximum(root, 1e-100)])

    def solve(self, rhs: Vector) -> Vector:
        """An approximate solution of the reduced system."""
        solution = self._factorization.solve(np.concatenate([self._zeros, self._scale * rhs]))
        return np.asarray(solution[len(self._zeros) :] / self._scale)


def _unpinned(own: Sparse, slack: Vector, variables: Vector) -> Vector:
    """Drop, repeatedly, each variable that is alone in an equality."""
    columns = own[:, variables].tocsc()
    rows, size = columns.indices, own.shape[0]
    count = np.bincount(rows, minlength=size)
    total = np.bincount(rows, entry_rows(columns), size).astype(np.int64)  # names a lone variable
    alive = np.ones(len(variables), dtype=bool)
    lonely = np.flatnonzero(count == 1)
    for _ in range(200):
        if not lonely.size:
            break
        pinned = np.unique(total[lonely])
        alive[pinned] = False
        removed = columns[:, pinned]
        np.subtract.at(count, removed.indices, 1)
        np.subtract.at(total, removed.indices, np.repeat(pinned, np.diff(removed.indptr)))
        lonely = removed.indices[count[removed.indices] == 1]
    return variables[alive]
