"""A preconditioner for the reduced system from the variables that are still free to move."""

from functools import partial

import numpy as np

from sparsegnep.annotations import FEW_ROUNDINGS, LEAST, Sparse, Vector
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization, upper_symmetric_part
from sparsegnep.problem.patterns import diagonal_matrix, entry_rows, scaled, squares, stack_rows

LUMPED = 0.3  # own rows hold back settled variables, so only this share of their diagonal counts
PEELING_ROUNDS = 200  # what longer chains leave unpeeled costs less than more rounds
ACTIVE = 1e-3  # a row whose w/λ is below this share of its diagonal of M acts as an equality


class SuperbasicPreconditioner:
    """Factors the Newton system of the game without its settled variables.

    Near a solution λ/w grows without bound for variables on a bound (Theorem 4.6), so
    they hardly respond to the coupling rows. Equalities then pin most of the others.
    Those that are left, the superbasic ones, are few and carry all large eigenvalues of M.
    """

    name = "superbasic variables"

    def __init__(self, structure: Structure, context: Context) -> None:
        self._structure = structure
        self._new_factorization = partial(Factorization, "definite", context, single_use=True)

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        """That of its factor. Beyond `budget`, an estimate will do."""
        pivots = np.maximum(np.abs(matrix.barrier + matrix.S.diagonal()), LEAST)
        return self._new_factorization().step_work(self._normal_matrix(matrix, pivots), budget)

    def factor(self, matrix: NewtonMatrix, pivots: Vector) -> None:
        """Select those variables and factor their normal equations."""
        self._factorization = self._new_factorization()
        self._factorization.factor(self._normal_matrix(matrix, pivots))

    def _normal_matrix(self, matrix: NewtonMatrix, pivots: Vector) -> Sparse:
        structure, (n, _, k) = self._structure, matrix.shape
        theta, shared = 1 / np.abs(pivots), matrix.Et[structure.coupling_rows]
        root = np.maximum(matrix.aggregate_roots(theta), LEAST)
        aggregates, slack = scaled(matrix.B, root), matrix.slack[structure.coupling_rows]
        # A variable is mobile if it would outweigh the diagonal of a typical coupling row.
        stiffness = squares(aggregates).T @ np.ones(k)
        stiffness = np.maximum(stiffness, stiffness.mean())
        stiffness += squares(shared).T @ (1 / (slack + ACTIVE * (squares(shared) @ theta)))
        mobile = theta * stiffness > 1
        own = matrix.G if structure.is_own.all() else matrix.G[structure.own_rows]
        free = _unpinned(own, matrix.slack[structure.own_rows], theta, np.flatnonzero(mobile))
        own, rows = own[:, free], stack_rows([shared, aggregates], n)
        used = np.flatnonzero(np.diff(own.indptr))
        stacked = stack_rows([own[used], rows[:, free]], len(free))
        settled = LUMPED * (squares(rows) @ np.where(mobile, 0.0, theta))
        diagonal = np.concatenate(
            [matrix.slack[structure.own_rows][used], np.append(slack, np.ones(k)) + settled]
        )
        normal = scaled(stacked, None, theta[free]) @ stacked.T
        normal = normal + diagonal_matrix(diagonal + FEW_ROUNDINGS * normal.diagonal())
        self._zeros, self._scale = np.zeros(len(used)), np.append(np.ones(len(slack)), root)
        return upper_symmetric_part(normal)

    def solve(self, rhs: Vector) -> Vector:
        """An approximate solution of the reduced system."""
        solution = self._factorization.solve(np.concatenate([self._zeros, self._scale * rhs]))
        return np.asarray(solution[len(self._zeros) :] / self._scale)


def _unpinned(own: Sparse, slack: Vector, theta: Vector, variables: Vector) -> Vector:
    """Drop, repeatedly, each variable that is alone in an equality or an active row."""
    columns = own[:, variables].tocsc()
    rows, size = columns.indices, own.shape[0]
    count = np.bincount(rows, minlength=size)
    count[slack > ACTIVE * (squares(columns) @ theta[variables])] = -1  # too slack to pin anything
    total = np.bincount(rows, entry_rows(columns), size).astype(np.int64)  # names a lone variable
    alive = np.ones(len(variables), dtype=bool)
    lonely = np.flatnonzero(count == 1)
    for _ in range(PEELING_ROUNDS):
        if not lonely.size:
            break
        pinned = np.unique(total[lonely])
        alive[pinned] = False
        removed = columns[:, pinned]
        np.subtract.at(count, removed.indices, 1)
        np.subtract.at(total, removed.indices, np.repeat(pinned, np.diff(removed.indptr)))
        lonely = removed.indices[count[removed.indices] == 1]
    return variables[alive]
