"""Groups of players, whose own blocks are factored and solved side by side on threads."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import CHUNK
from sparsegnep.kkt.form import Method
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.own_blocks import DiagonalBlocks, GeneralBlocks, suits_normal_equations
from sparsegnep.kkt.structure import Structure
from sparsegnep.linalg.analysis import Context
from sparsegnep.problem.patterns import row_range

GROUP = 2 * CHUNK  # variables: few enough for the cache, and enough to hide Python's overhead


class Group:
    """Consecutive players, with their `variables` and their own `rows`.

    A step holds the multipliers of all rows from `first_row` on.
    """

    def __init__(
        self, variables: slice, rows: Vector, first_row: int, blocks: DiagonalBlocks | GeneralBlocks
    ) -> None:
        self._first_row = first_row
        self.variables, self.rows, self.blocks = variables, rows, blocks
        self._curvatures: Vector | None = None  # the values of the whole S that it has read

    def _own_columns(self, lines: Sparse) -> Sparse:
        """Of CSR rows that have no entries in other columns."""
        first, last = self.variables.start, self.variables.stop
        if last - first == lines.shape[1]:
            return lines
        parts = lines.data, lines.indices - first, lines.indptr
        return sparse.csr_array(parts, (lines.shape[0], last - first))

    def take_rows(self, G: Sparse) -> None:
        """Take this group's own rows."""
        self._A = self._own_columns(G if len(self.rows) == G.shape[0] else G[self.rows])

    def factor(self, matrix: NewtonMatrix, pivots: Vector, columns: Sparse) -> None:
        """Factor the own blocks. `pivots` is the diagonal of S + diag(barrier)."""
        own, slack = self.variables, matrix.slack[self.rows]
        self._columns = row_range(columns, own)
        if isinstance(self.blocks, DiagonalBlocks):
            self.blocks.factor(self._A, pivots[own], slack)
            return
        if matrix.S.data is not self._curvatures:
            self._curvatures, self._S = matrix.S.data, self._own_columns(row_range(matrix.S, own))
        self.blocks.factor(self._S, self._A, matrix.barrier[own], slack)

    def respond(self, coupling: Vector, dx: Vector) -> None:
        """Write this group's variables of K⁻¹ C coupling."""
        dx[self.variables], _ = self.blocks.solve(product(self._columns, coupling), None)

    def solve(self, rhs: Vector, coupling: Vector | None, step: Vector) -> None:
        """Write this group's part of the step, given that of the coupling unknowns, or for 0."""
        top, rows, n = rhs[self.variables], self.rows, self._first_row
        if coupling is not None:
            top = top - product(self._columns, coupling)
        step[self.variables], step[n:][rows] = self.blocks.solve(top, rhs[n:][rows])


def make_groups(
    matrix: NewtonMatrix, structure: Structure, method: Method, context: Context
) -> list[Group]:
    """Split the players. The split ignores the thread count, so results do not depend on it."""
    n, own, player = matrix.shape[0], structure.own_rows, structure.player
    wanted = n / GROUP if structure.separable else 1
    count = 2 ** round(np.log2(max(wanted, 1)))  # so that threads get equal shares
    cuts = np.unique(np.append(np.searchsorted(player, player[np.arange(count) * n // count]), n))
    group_of_row = np.searchsorted(cuts, structure.anchor, side="right") - 1
    order = np.argsort(group_of_row, kind="stable")
    rows = np.split(own[order], np.searchsorted(group_of_row[order], np.arange(1, len(cuts) - 1)))

    A = matrix.G if structure.is_own.all() else matrix.G[own]
    is_diagonal = structure.diagonal and method is Method.LDL and suits_normal_equations(A)
    careful = bool(structure.coupling_rows.size)
    return [
        Group(
            slice(int(start), int(stop)),
            part,
            n,
            DiagonalBlocks(context, careful) if is_diagonal else GeneralBlocks(method, context),
        )
        for (start, stop), part in zip(pairwise(cuts), rows, strict=True)
    ]
