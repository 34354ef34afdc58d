"""Groups of players: each holds its own blocks and its part of the coupling rows."""

from itertools import pairwise

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.kkt.form import Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.own_blocks import DiagonalBlocks, GeneralBlocks, suits_normal_equations
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.factorization import Context
from sparsegnep.linalg.work import PASSES
from sparsegnep.problem.patterns import with_values


class Group:
    """Consecutive players. Only vectors over the coupling rows pass between groups."""

    def __init__(
        self, variables: slice, rows: Vector, blocks: DiagonalBlocks | GeneralBlocks
    ) -> None:
        self.variables, self.rows, self.blocks = variables, rows, blocks
        self._A: Sparse = None
        self._columns: Sparse = None

    def take_rows(self, G: Sparse, coupling_rows: Sparse) -> None:
        """Take this group's part of the own rows and of the transposed coupling rows."""
        whole = len(self.rows) == G.shape[0] and self.variables == slice(0, G.shape[1])
        self._A = G if whole else G[self.rows][:, self.variables]
        self._coupling_rows = coupling_rows[self.variables].T
        if self.variables == slice(0, G.shape[1]):  # the only group, whose threads share the rows
            self._coupling_rows = self._coupling_rows.tocsr()

    def factor(self, matrix: NewtonMatrix, barrier: Vector, columns: Sparse) -> None:
        """Factor the own blocks."""
        if self._columns is None:
            self._columns = columns[self.variables]
        entries = slice(*columns.indptr[[self.variables.start, self.variables.stop]])
        self._columns = with_values(self._columns, columns.data[entries])
        self.blocks.factor(matrix.S, self._A, barrier[self.variables], matrix.slack[self.rows])

    def product(self, coupling: Vector) -> Vector:
        """This group's term of M @ coupling."""
        dx, _ = self.blocks.solve(product(self._columns, coupling), None)
        return product(self._coupling_rows, dx)

    def reduce(self, top: Vector, bottom: Vector, dx: Vector, dv: Vector) -> Vector:
        """Write the step without coupling; return this group's term of the reduced system."""
        own = top[self.variables]
        dx[self.variables], dv[self.rows] = self.blocks.solve(own, bottom[self.rows])
        return product(self._coupling_rows, dx[self.variables])

    def substitute(
        self, top: Vector, bottom: Vector, coupling: Vector, dx: Vector, dv: Vector
    ) -> None:
        """Write this group's part of the step, given the step of the coupling rows."""
        own = top[self.variables] - product(self._columns, coupling)
        dx[self.variables], dv[self.rows] = self.blocks.solve(own, bottom[self.rows])


def make_groups(
    matrix: NewtonMatrix, structure: Structure, method: Method, context: Context
) -> list[Group]:
    """Split the players. The split ignores the thread count, so results do not depend on it."""
    n, own = matrix.shape[0], structure.own_rows
    A = matrix.G if structure.is_own.all() else matrix.G[own]
    if not (structure.diagonal and method is Method.LDL and suits_normal_equations(A)):
        return [Group(slice(0, n), own, GeneralBlocks(method, context))]
    # A group fits the cache, unless its vectors over the coupling rows would then outweigh it.
    wanted = n / max(CHUNK, PASSES * structure.n_coupling)
    count = 2 ** round(np.log2(max(wanted, 1)))  # so that threads get equal shares
    player = structure.player
    cuts = np.unique(np.append(np.searchsorted(player, player[np.arange(count) * n // count]), n))
    group_of_row = np.searchsorted(cuts, structure.anchor, side="right") - 1
    order = np.argsort(group_of_row, kind="stable")
    rows = np.split(own[order], np.searchsorted(group_of_row[order], np.arange(1, len(cuts) - 1)))
    careful = bool(structure.coupling_rows.size)
    return [
        Group(slice(int(start), int(stop)), part, DiagonalBlocks(context, careful))
        for (start, stop), part in zip(pairwise(cuts), rows, strict=True)
    ]
