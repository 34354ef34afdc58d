"""A Newton matrix under a proximal term, factored once for any number of solves."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kkt.form import Method, Plan
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.refinement import Regularization
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.analysis import Context
from sparsegnep.problem.patterns import compact

PROXIMAL = 1e-9  # of what a unit is worth; a direction with less curvature counts as flat
LEVEL = 1e-11  # of the linear solver's own regularisation, which it refines away
HOPELESS = 10  # times the required residual: the Krylov solver's miss is then no rounding error


class RegularSystem:
    """The solver plans by `is_equality`, which the proximal term would hide from it."""

    def __init__(
        self,
        matrix: NewtonMatrix,
        player: Vector,
        dual_scaling: Vector,
        is_equality: Vector,
        context: Context,
        transposed: bool,
    ) -> None:
        n = len(player)
        of_x, of_rows = dual_scaling[:n], 1 / dual_scaling[n:]
        self.proximal = PROXIMAL * np.append(of_x, -of_rows)  # what the diagonal gains
        self.weights = np.append(1 / of_x, np.ones(len(of_rows)))
        slack = matrix.slack + PROXIMAL * of_rows
        self._diagonal = np.append(matrix.barrier + PROXIMAL * of_x, -slack)
        # Rows whose variables are all held, as at the unused nodes of a network, need no solver.
        lengths = sum(np.diff(block.indptr) for block in (matrix.G, matrix.Gy, matrix.Et))
        rows = np.flatnonzero(lengths)
        self._solved, self._linear = np.r_[:n, n + rows], None
        if not n:
            return
        G = matrix.G[rows]
        Et = G if matrix.G is matrix.Et else matrix.Et[rows]
        matrix = replace(
            matrix, G=G, Gy=matrix.Gy[rows], Et=Et, barrier=self._diagonal[:n], slack=slack[rows]
        )
        matrix = _transposed(matrix) if transposed else matrix
        self._added = slice(n, len(matrix.barrier))
        added = np.ones(self._added.stop - n)
        player = np.append(player, player[-1] + added.astype(player.dtype))
        self._linear = linear = LinearSolver(player, "auto", "auto", context)
        self._planned = replace(matrix, slack=matrix.slack * ~is_equality[rows])
        linear.analyse(self._planned)
        # A diagonal would not do at a solution, and under active limits nor would the cycles.
        if linear.structure.has_shared_flows:
            linear.turn_to_factors(self._planned, at_any_cost=True)
        elif linear.structure.network and not linear.is_direct:
            linear.choice = linear.choice._replace(plans=(Plan("reduced", Method.SUPERBASIC),))
        self._factor = partial(
            linear.factor,
            matrix,
            Regularization(np.append(of_x, added), of_rows[rows], LEVEL, LEVEL),
            np.insert(self.weights[self._solved], n, added),
        )
        self._factor()

    @property
    def is_direct(self) -> bool:
        """Whether solves use a factorisation of the whole system."""
        return self._linear is None or self._linear.is_direct

    def norm(self, residual: Vector) -> float:
        """In which each equation counts by its own size."""
        return float(np.linalg.norm(residual * self.weights))

    def solve(self, rhs: Vector, aim: float, required: float) -> tuple[Vector, float]:
        """The solution and its residual."""
        step, residual = rhs / self._diagonal, 0.0
        if self._linear and rhs.any():
            n, end = self._added.start, self._added.stop
            padded = np.insert(rhs[self._solved], n, np.zeros(end - n))
            solution, residual = self._linear.solve(padded, aim, required)
            if residual > HOPELESS * required and self._linear.turn_to_factors(
                self._planned, at_any_cost=True
            ):
                self._factor()
                solution, residual = self._linear.solve(padded, aim, required)
            step[self._solved] = np.delete(solution, self._added)
        return step, residual


def _transposed(matrix: NewtonMatrix) -> NewtonMatrix:
    """Aggregates that rows read become variables t = Gyᵀ dv, so that the form stays the same."""
    _, rows, k = matrix.shape
    read = np.unique(matrix.Gy.indices)
    added = len(read)

    def of_blocks(*blocks: list[Sparse]) -> Sparse:
        return compact(sparse.block_array(blocks, format="csr").sorted_indices())

    # Each t is measured by the terms that it adds to, so that its equation is about 1.
    unit = 1 / np.maximum(abs(matrix.B[read]).max(axis=1).toarray().ravel(), PROXIMAL)
    placed = sparse.csr_array((unit, (read, np.arange(added))), (k, added))
    G = of_blocks([matrix.Et, sparse.csr_array((rows, added))])
    reading = -matrix.Gy[:, read] @ sparse.diags_array(1 / unit, shape=(added, added))
    return NewtonMatrix(
        of_blocks([matrix.S.T, None], [None, sparse.csr_array((added, added))]),
        of_blocks([matrix.B.T], [sparse.csr_array((added, k))]),
        of_blocks([matrix.U.T, placed]),
        G,
        sparse.csr_array((rows, k)),
        G if matrix.G is matrix.Et else of_blocks([matrix.G, reading]),
        np.append(matrix.barrier, np.ones(added)),
        matrix.slack,
        None if matrix.x_unit is None else np.append(matrix.x_unit, np.ones(added)),
    )
