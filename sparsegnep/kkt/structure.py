"""Which rows belong to one player's block, and which couple the players."""

from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.kkt.form import MANY_PRODUCTS
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.preconditioners.network import Network, find_network
from sparsegnep.linalg.work import PRODUCT_WORK
from sparsegnep.problem.patterns import (
    column_components,
    entry_rows,
    magnitudes,
    stack_rows,
    with_values,
)

LARGEST_MARK = 2**40  # of a variable, so that sums of marks tell sets of variables apart


class Structure:
    """The block structure of a NewtonMatrix's pattern."""

    def __init__(self, matrix: NewtonMatrix, player: Vector) -> None:
        self.player = player
        self._twins: tuple[Vector, Vector] | None = None
        self.is_equality = matrix.slack == 0
        self._G, self._S = matrix.G, matrix.S
        G, lengths = matrix.G, np.diff(matrix.G.indptr)
        self.is_own = (lengths > 0) & (lengths == np.diff(matrix.Et.indptr))
        self.is_own &= np.diff(matrix.Gy.indptr) == 0
        rows = np.flatnonzero(self.is_own)
        # Indices are sorted, so a row's ends show whether it stays within one player.
        first, last = G.indices[G.indptr[rows]], G.indices[G.indptr[rows + 1] - 1]
        self.is_own[rows] = player[first] == player[last]
        # Only common rows may couple ranks. Any other then *tangles* the blocks of its own rank.
        self.across, self.is_tangled = matrix.across, False
        if self.across.is_split:
            is_plain, self.is_own = self.is_own, np.ones(len(lengths), dtype=bool)
            self.is_own[self.across.common] = False
            if not is_plain[self.is_own].all():
                self.is_tangled = True
                G = self._G = sum(with_values(A, np.ones(A.nnz)) for A in (G, matrix.Et))
        self.own_rows = np.flatnonzero(self.is_own)
        self.coupling_rows = np.flatnonzero(~self.is_own)
        entries = np.append(G.indices, 0) if self.is_tangled else G.indices
        self.anchor = entries[G.indptr[self.own_rows]]  # one variable of each own row
        is_equality, self._x_unit = self.is_equality[self.own_rows], matrix.x_unit
        self.has_own_equalities = self.across.anywhere(is_equality.any())
        self._own_equalities = self.own_rows[is_equality]
        self.own_inequalities = self.own_rows[~is_equality]
        self.n_coupling = len(self.coupling_rows) + matrix.shape[2]
        blocks = matrix.S, matrix.U, matrix.B, matrix.G, matrix.Gy, matrix.Et
        self.unknowns = matrix.across_unknowns.size(sum(matrix.shape[:2])) + matrix.shape[2]
        self.entries = self.unknowns + self.across.added(sum(block.nnz for block in blocks))
        # The work of one Krylov iteration, with Python's overhead but without any factor's solves.
        self.product_work = float(PRODUCT_WORK * (self.entries + CHUNK))
        curved = entry_rows(matrix.S)
        self.diagonal = bool((curved == matrix.S.indices).all())
        separable = self.diagonal or (player[curved] == player[matrix.S.indices]).all()
        self.separable = self.across.everywhere(separable and not self.is_tangled)

    @cached_property
    def network(self) -> Network | None:
        """The graph of the own equalities, if they conserve flows and S is diagonal."""
        across = self.across
        if not (self.has_own_equalities and self.separable and across.everywhere(self.diagonal)):
            return None
        balances = self._G[self._own_equalities]
        # A few such rows in a general program make no network.
        if across.added(2 * balances.nnz - len(self.player)) <= 0:
            return None
        network = find_network(balances, self._x_unit)
        return network if across.everywhere(network) else None

    @property
    def has_shared_flows(self) -> bool:
        """Whether rows tie the flows of several players together."""
        return bool(self.coupling_rows.size and self.network)

    def needs_cycles(self, matrix: NewtonMatrix) -> bool:
        """Whether its flows are tied by rows or are price takers', so that no diagonal will do."""
        return self.has_shared_flows or bool(self.network and matrix.is_mostly_linear())

    @cached_property
    def components(self) -> Vector:
        """Labels the independent blocks of K."""
        own = self._G if self.is_own.all() else self._G[self.own_rows]
        return column_components(own, None if self.diagonal else self._S)

    def twins(self, matrix: NewtonMatrix) -> tuple[Vector, Vector]:
        """Coupling rows that are multiples of aggregates, and those aggregates, in their order.

        None comes twice, and no row reads such an aggregate.
        """
        rows, k, total = self.coupling_rows, matrix.shape[2], self.across.total
        if self._twins is None and rows.size and k:
            marks = np.random.default_rng(0).integers(1, LARGEST_MARK, matrix.shape[0])
            of_G, of_B = (with_values(A, np.ones(A.nnz)) @ marks for A in (matrix.G, matrix.B))
            _, places, alike = np.intersect1d(total(of_G[rows]), total(of_B), return_indices=True)
            rows, alike = rows[places[np.argsort(alike)]], np.sort(alike)
            is_twin = total(np.bincount(matrix.Gy.indices, minlength=k))[alike] == 0
            is_twin &= matrix.multiples(rows, alike) != 0
            self._twins = rows[is_twin], alike[is_twin]
        return self._twins or (rows[:0], rows[:0])

    def transposed_rows(self, matrix: NewtonMatrix) -> Sparse:
        """The coupling rows' part of (G; B), transposed."""
        return stack_rows([matrix.G[self.coupling_rows], matrix.B], matrix.shape[0]).T.tocsr()

    def coupling_columns(self, matrix: NewtonMatrix) -> Sparse:
        """The coupling rows' part of (E, U)."""
        if not self.coupling_rows.size:
            return matrix.U
        return sparse.hstack([matrix.Et[self.coupling_rows].T.tocsr(), matrix.U], format="csr")

    def incidence(self, coupling: Sparse) -> Sparse:
        """Which of an array's columns each block of K touches.

        It has a row per variable, and perhaps then one per own row.
        """
        labels, n = self.blocks(coupling.shape[0]), coupling.shape[0]
        members = sparse.csc_array((np.ones(n, dtype=bool), labels, np.arange(n + 1))).tocsr()
        touched = members @ with_values(coupling, np.ones(coupling.nnz, dtype=bool))
        touched.sort_indices()
        return touched

    def blocks(self, size: int) -> Vector:
        """The block of each variable and, if that makes up the size, of each own row."""
        labels = self.components
        return labels if size == len(labels) else np.append(labels, labels[self.anchor])

    def has_reduced_system(self, matrix: NewtonMatrix) -> bool:
        """Singular own blocks, or many coupling equalities, make M too ill-conditioned to use.

        Each such equality costs about one Krylov product.
        """
        is_regular = self.across.everywhere(not self._has_singular_blocks(matrix))
        return is_regular and self.is_equality[self.coupling_rows].sum() <= MANY_PRODUCTS

    def _has_singular_blocks(self, matrix: NewtonMatrix) -> bool:
        """Whether some block has more free variables without curvature than equalities."""
        flat = (matrix.barrier == 0) & (magnitudes(matrix.S) @ np.ones(len(self.player)) == 0)
        if not flat.any():
            return False
        count = int(self.components.max()) + 1
        rows = np.bincount(self.components[self.anchor], minlength=count)
        return bool((np.bincount(self.components[flat], minlength=count) > rows).any())
