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
    signatures,
    stack_rows,
    with_values,
)
from sparsegnep.ranks.across import Across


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
        self.across = matrix.across
        self.is_own[self.across.common] = False
        self.own_rows = np.flatnonzero(self.is_own)
        self.coupling_rows = np.flatnonzero(~self.is_own)
        self.anchor = G.indices[G.indptr[self.own_rows]]  # one variable of each own row
        is_equality, self._x_unit = self.is_equality[self.own_rows], matrix.x_unit
        self.has_own_equalities = self.across.anywhere(is_equality.any())
        self._own_equalities = self.own_rows[is_equality]
        self.own_inequalities = self.own_rows[~is_equality]
        self.across_coupling_rows = self.across.among(self.coupling_rows)
        self.whole_coupling_rows = self.across_coupling_rows.size(len(self.coupling_rows))
        self.couple(matrix.across_aggregates, matrix.shape[2])
        blocks = matrix.S, matrix.U, matrix.B, matrix.G, matrix.Gy, matrix.Et
        self.unknowns = matrix.across_unknowns.size(sum(matrix.shape[:2]))
        self.unknowns += self.whole_coupling - self.whole_coupling_rows
        self.entries = self.unknowns + self.across.added(sum(block.nnz for block in blocks))
        # The work of one Krylov iteration, with Python's overhead but without any factor's solves.
        self.product_work = float(PRODUCT_WORK * (self.entries + CHUNK))
        curved = entry_rows(matrix.S)
        self.diagonal = bool((curved == matrix.S.indices).all())
        separable = self.diagonal or (player[curved] == player[matrix.S.indices]).all()
        self.separable = self.across.everywhere(separable)

    def couple(self, across_aggregates: Across, aggregates: int) -> None:
        """Let the coupling unknowns be the coupling rows, followed by so many aggregates."""
        rows = len(self.coupling_rows)
        common = np.append(self.across_coupling_rows.common, rows + across_aggregates.common)
        self.n_coupling, self.across_coupling = rows + aggregates, self.across.sharing(common)
        self.whole_coupling = self.across_coupling.size(self.n_coupling)

    @cached_property
    def network(self) -> Network | None:
        """The graph of the own equalities, if they conserve flows and S is diagonal."""
        across = self.across
        if not (self.has_own_equalities and self.separable and across.everywhere(self.diagonal)):
            return None
        if across.is_split and len(self.across_coupling.common) < self.whole_coupling:
            return None  # each rank forms all of M from the cycles
        balances = self._G[self._own_equalities]
        # A few such rows in a general program make no network.
        if across.added(2 * balances.nnz - len(self.player)) <= 0:
            return None
        network = find_network(balances, self._x_unit)
        return network if across.everywhere(network) else None

    @property
    def has_shared_flows(self) -> bool:
        """Whether rows tie the flows of several players together."""
        return bool(self.whole_coupling_rows and self.network)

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
        rows, k = self.coupling_rows, matrix.shape[2]
        if self._twins is None and 0 < self.whole_coupling_rows < self.whole_coupling:
            of_G = signatures(matrix.G, matrix.across)
            of_B = signatures(matrix.B, matrix.across_aggregates)
            _, places, alike = np.intersect1d(of_G[rows], of_B, return_indices=True)
            rows, alike = rows[places[np.argsort(alike)]], np.sort(alike)
            readers = np.bincount(matrix.Gy.indices, minlength=k)
            is_twin = matrix.across_aggregates.completed(readers)[alike] == 0
            is_twin &= matrix.multiples(rows, alike) != 0
            self._twins = rows[is_twin], alike[is_twin]
        return self._twins or (rows[:0], rows[:0])

    def coupling_block(self, matrix: NewtonMatrix) -> Sparse:
        """The coupling rows' part of (G; B)."""
        rows = self.coupling_rows
        G = matrix.G if len(rows) == matrix.shape[1] else matrix.G[rows]
        return stack_rows([G, matrix.B], matrix.shape[0])

    def transposed_block(self, matrix: NewtonMatrix) -> Sparse:
        """The `coupling_block`, with a row for each variable."""
        return self.coupling_block(matrix).T.tocsr()

    def incidence(self, coupling: Sparse) -> Sparse:
        """Which of an array's columns each block of K touches.

        It has a row per variable.
        """
        labels, n = self.components, coupling.shape[0]
        members = sparse.csc_array((np.ones(n, dtype=bool), labels, np.arange(n + 1))).tocsr()
        touched = members @ with_values(coupling, np.ones(coupling.nnz, dtype=bool))
        touched.sort_indices()
        return touched

    def has_reduced_system(self, matrix: NewtonMatrix) -> bool:
        """Singular own blocks, or many coupling equalities, make M too ill-conditioned to use.

        Each such equality costs about one Krylov product.
        """
        is_regular = self.across.everywhere(not self._has_singular_blocks(matrix))
        equalities = self.across_coupling_rows.count(self.is_equality[self.coupling_rows])
        return is_regular and equalities <= MANY_PRODUCTS

    def _has_singular_blocks(self, matrix: NewtonMatrix) -> bool:
        """Whether some block has more free variables without curvature than equalities."""
        flat = (matrix.barrier == 0) & (magnitudes(matrix.S) @ np.ones(len(self.player)) == 0)
        if not flat.any():
            return False
        count = int(self.components.max()) + 1
        rows = np.bincount(self.components[self.anchor], minlength=count)
        return bool((np.bincount(self.components[flat], minlength=count) > rows).any())
