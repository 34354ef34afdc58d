"""A preconditioner for the reduced system of a game of flows: M, formed from the cycles."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from sparsegnep.annotations import LEAST, ROUNDING, Sparse, Vector
from sparsegnep.newton.backends.factorization import (
    FULL,
    Context,
    Factorization,
    upper_symmetric_part,
)
from sparsegnep.newton.backends.libraries import Singular
from sparsegnep.newton.matrix import ASSEMBLY_BYTES, NewtonMatrix
from sparsegnep.newton.structure import Structure
from sparsegnep.problem.patterns import diagonal_matrix, same_arrays, scaled, squares

WEAK = 0.1  # of its entry of W: a row to which M adds less needs only its diagonal
PARALLEL = 1e-11  # how far rounding may move the ratio by which parallel rows are known


class CyclePreconditioner:
    """With Z a basis of cycles, K⁻¹ is Z (Zᵀ D Z)⁻¹ Zᵀ. This keeps the diagonal of Zᵀ D Z.

    What that loses depends on how the cycles overlap, but not on λ/w, so the number of Krylov
    products stays level as rows become active and players take prices.
    """

    name = "cycles"

    def __init__(self, structure: Structure, context: Context) -> None:
        self._structure, self._context = structure, context
        self._in_rows: tuple[Vector, ...] = ()

    def factor(self, matrix: NewtonMatrix, pivots: Vector) -> None:
        """Form and factor a symmetric matrix near M Λ + W."""
        structure, network, resistance = self._structure, self._structure.network, np.abs(pivots)
        assert network is not None
        if structure.own_inequalities.size:  # such as an arc's upper bound, with what lets it yield
            entries = squares(matrix.G[structure.own_inequalities])
            give = matrix.slack[structure.own_inequalities]
            give += entries @ (network.is_loop / resistance)
            resistance += ~network.is_loop * (entries.T @ (1 / give))
        if not same_arrays(self._in_rows, (matrix.G.data, matrix.B.data)):
            self._in_rows = matrix.G.data, matrix.B.data
            self._columns = structure.transposed_rows(matrix)
        cycles, columns = network.cycles(resistance, matrix.x_unit), self._columns
        self._slope = np.maximum(matrix.aggregate_roots(1 / resistance), LEAST) ** 2
        self._diagonal = np.append(matrix.slack[structure.coupling_rows], 1 / self._slope)
        self._diagonal += squares(columns).T @ (network.is_loop / resistance)
        crossings, mobility = cycles @ columns, 1 / (squares(cycles) @ resistance)
        leaders = self._bundle_rows(crossings)
        self._alone = (squares(crossings).T @ mobility)[leaders]
        self._strong = strong = np.flatnonzero(self._alone > WEAK * self._give)
        self._solve_strong = self._factored(
            scaled(crossings[:, leaders[strong]], np.sqrt(mobility)),
            self._give[strong] + ROUNDING * self._alone[strong],
        )

    def _bundle_rows(self, crossings: Sparse) -> Vector:
        """Parallel rows, like links in series or a link and its limit, act as their leader."""
        mixtures = np.random.default_rng(0).uniform(1, 2, (crossings.shape[0], 2))
        first, second = (crossings.T @ mixtures).T
        rows = np.flatnonzero(second)
        self._rows = rows = rows[np.argsort(first[rows] / second[rows])]
        ratio = first[rows] / second[rows]
        leads = np.diff(ratio, prepend=-np.inf) > PARALLEL * np.abs(ratio)
        self._bundle = np.cumsum(leads) - 1
        self._share = second[rows] / second[rows[leads]][self._bundle]
        self._give = 1 / np.bincount(self._bundle, self._share**2 / self._diagonal[rows])
        return np.asarray(rows[leads])

    def _factored(self, root: Sparse, added: Vector) -> Callable[[Vector], Vector]:
        """The inverse of rootᵀ root + diag(added)."""
        if not len(added):
            return lambda rhs: rhs
        lengths = np.diff(root.indptr).astype(float)
        entries = min(lengths @ lengths, len(added) ** 2)
        self._context.resources.require_memory(ASSEMBLY_BYTES * entries, "the reduced matrix M")
        M = root.T.tocsr() @ root
        if 2 * M.nnz < FULL[True] * len(added) ** 2:
            factorization = Factorization("definite", self._context, single_use=True)
            factorization.factor(upper_symmetric_part(M + diagonal_matrix(added)))
            return factorization.solve
        dense = M.toarray().T
        dense[np.diag_indices(len(added))] += added
        factor, failed = lapack.dpotrf(dense, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise Singular("M is not definite")
        return lambda rhs: blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=1), lower=1, trans=1)

    def solve(self, rhs: Vector) -> Vector:
        """An approximate solution of the reduced system."""
        rows, bundle, share = self._rows, self._bundle, self._share
        solution = rhs / self._diagonal
        mean = self._give * np.bincount(bundle, share * solution[rows], len(self._give))
        total = mean / (self._give + self._alone)
        total[self._strong] = self._solve_strong(mean[self._strong])
        solution[rows] = rhs[rows] - share * mean[bundle] + share * (self._give * total)[bundle]
        solution[rows] /= self._diagonal[rows]
        solution[len(rhs) - len(self._slope) :] /= self._slope
        return np.asarray(solution)
