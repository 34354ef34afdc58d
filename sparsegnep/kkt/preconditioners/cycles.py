"""A preconditioner for the reduced system of a game of flows: M, formed from the cycles.

The spanning trees are those of the arcs most free to move. So the cycles hardly feel each other,
and M is close to a sum of one term for each, however many rows bind.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from sparsegnep.annotations import LEAST, ROUNDING, Sparse, Vector
from sparsegnep.kernels import cycles
from sparsegnep.kernels.products import arrays_of
from sparsegnep.kernels.workers import CHUNK, in_parallel, on_each_thread
from sparsegnep.kkt.form import MANY_PRODUCTS
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.preconditioners.network import Cycles
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import FULL, Context
from sparsegnep.linalg.factorization import Factorization, upper_symmetric_part
from sparsegnep.linalg.interface import SparseSum
from sparsegnep.linalg.libraries import Singular
from sparsegnep.linalg.work import FLOPS_PER_ENTRY, PASSES
from sparsegnep.problem.patterns import diagonal_matrix, same_arrays, squares, stack_rows

WEAK = 0.1  # of its entry of W: a row to which M adds less needs only its diagonal
PARALLEL = 1e-11  # how far rounding may move the ratio by which parallel rows are known


def _column_sums(numbered: tuple[int, Cycles]) -> Vector:
    seed, (crossings, mobility) = numbered
    mixtures = np.random.default_rng(seed).uniform(1, 2, (len(mobility), 2))
    return cycles.column_sums(arrays_of(crossings), mobility, mixtures, crossings.shape[1])


def _strongest(strength: Vector, product_flops: float) -> Vector:
    """The rows that are not weak, and that save more in products than they cost in the factor.

    Rows left out, to which M adds s times W, cost about √s Krylov products.
    """
    order = np.argsort(-strength)[: np.count_nonzero(strength > WEAK)]
    products = np.sqrt(np.append(strength[order], WEAK))
    flops = np.arange(len(products), dtype=float) ** 3 / 3 + product_flops * products
    return np.sort(order[: np.argmin(flops)])


def _root(piece: Cycles, renamed: Vector, width: int) -> Sparse:
    parts = cycles.chosen_columns(arrays_of(piece.crossings), piece.mobility, renamed)
    return sparse.csr_array(parts, (len(piece.mobility), width))


class CyclePreconditioner:
    """With Z a basis of cycles, K⁻¹ is Z (Zᵀ D Z)⁻¹ Zᵀ. This keeps the diagonal of Zᵀ D Z.

    What that loses depends on how the cycles overlap, but not on λ/w, so the number of Krylov
    products stays level as rows become active and players take prices. All of Zᵀ D Z would halve
    the products, but take ten times as long to form.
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
            self._columns = structure.transposed_block(matrix)
        pieces = network.cycles(resistance, matrix.x_unit, self._columns)
        self._slope = np.maximum(matrix.aggregate_roots(1 / resistance), LEAST) ** 2
        self._diagonal = np.append(matrix.slack[structure.coupling_rows], 1 / self._slope)
        loops = np.flatnonzero(network.is_loop)
        across = structure.across
        self._diagonal += across.total(squares(self._columns[loops]).T @ (1 / resistance[loops]))
        sums = in_parallel(_column_sums, list(enumerate(pieces)))
        alone, *mixed = np.transpose(across.total(np.asarray(sum(sums))))
        leaders = self._bundle_rows(*mixed)
        self._alone = alone[leaders]
        product_flops = 2 * FLOPS_PER_ENTRY * PASSES * (structure.entries + CHUNK)  # with solves
        self._strong = strong = _strongest(self._alone / self._give, product_flops)
        renamed = np.full(len(alone), -1, dtype=np.int32)
        renamed[leaders[strong]] = np.arange(len(strong))
        roots = in_parallel(lambda piece: _root(piece, renamed, len(strong)), pieces)
        added = self._give[strong] + ROUNDING * self._alone[strong]
        is_small = len(strong) ** 3 / 3 <= MANY_PRODUCTS * product_flops
        self._solve_strong = self._factored(roots, added, is_small)

    def _bundle_rows(self, first: Vector, second: Vector) -> Vector:
        """Parallel rows, like links in series or a link and its limit, act as their leader.

        They are known by the ratio of their products with two generic vectors.
        """
        rows = np.flatnonzero(second)
        self._rows = rows = rows[np.argsort(first[rows] / second[rows])]
        ratio = first[rows] / second[rows]
        leads = np.diff(ratio, prepend=-np.inf) > PARALLEL * np.abs(ratio)
        self._bundle = np.cumsum(leads) - 1
        self._share = second[rows] / second[rows[leads]][self._bundle]
        self._give = 1 / np.bincount(self._bundle, self._share**2 / self._diagonal[rows])
        return np.asarray(rows[leads])

    def _factored(
        self, roots: list[Sparse], added: Vector, is_small: bool
    ) -> Callable[[Vector], Vector]:
        """The inverse of diag(added) plus each rootᵀ root."""
        size, resources = len(added), self._context.resources
        if not size:
            return lambda rhs: rhs
        across, lengths = self._structure.across, [np.diff(root.indptr) for root in roots]
        terms = across.added(int(sum(np.sum(part.astype(float) ** 2) for part in lengths)))
        # In entries. Cycles overlap so much that M fills in early.
        sparse_below = FULL * (size / 2) ** 2
        if not is_small or terms < sparse_below:
            resources.require_entries(min(terms, size**2), "the reduced matrix M")
            root = stack_rows(roots, size)
            M = SparseSum(across)(root.T.tocsr() @ root)
            if M.nnz < sparse_below:
                factorization = Factorization("definite", self._context, single_use=True)
                factorization.factor(upper_symmetric_part(M + diagonal_matrix(added)))
                return factorization.solve
        self._context.work.append(terms + size**3 // (3 * FLOPS_PER_ENTRY))
        resources.require_memory(added.itemsize * size**2, "the reduced matrix M")
        dense, arrays = np.zeros((size, size)), [arrays_of(root) for root in roots]
        on_each_thread(lambda k, parts: [cycles.add_gram(A, k, parts, dense) for A in arrays])
        dense = across.total(dense)
        dense[np.diag_indices(size)] += added
        factor, failed = lapack.dpotrf(dense.T, overwrite_a=True, clean=False)
        if failed:
            raise Singular("M is not definite")
        return lambda rhs: blas.dtrsv(factor, blas.dtrsv(factor, rhs, trans=1))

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
