"""Where the players' own Hessians bend down, by Sylvester's law of inertia."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from sparsegnep.annotations import LEAST, TINY, Sparse, Vector
from sparsegnep.kernels.workers import in_parallel, side_by_side
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.libraries import Singular
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.ownership import split_by_player
from sparsegnep.problem.patterns import (
    compact,
    entry_rows,
    magnitudes,
    scaled,
    squares,
    stack_rows,
    transposed,
    with_values,
)

FLAT = 1e-6  # scaled curvature down to minus this counts as zero
RIGID = 1e7  # the scaled stiffness of an active constraint; more would drown FLAT in rounding
SHIFTS = -24, 8  # powers of two: below FLAT, and above any scaled eigenvalue
CLEARANCE = 1.5  # times what is needed, which keeps the shifted matrix away from singularity
SMALL_BLOCK = 12  # variables up to which dense elimination costs less than a sparse factor's set-up
INVERSE_ITERATIONS = 30  # each gains at least a factor of 2 with those shifts


@dataclass(frozen=True)
class Restraints:
    """What adds to a Hessian: diag(diagonal) + rowsᵀ rows / softness, player by player."""

    diagonal: Vector
    rows: Sparse
    softness: Vector


class Inertia:
    """Tests all players at once. A variable moves by about `length`, and is `least` stiff."""

    def __init__(
        self,
        hessian: OwnHessian,
        length: Vector,
        least: Vector,
        exempt: Vector,
        resources: Resources,
    ) -> None:
        self._player, self._resources = hessian.player, resources
        self._exempt = exempt | hessian.unsymmetric_players()  # these minimise no cost
        # In these units each row of the Hessian sums to at most about 1.
        self._unit = np.maximum(hessian.magnitude(length) / length + least, np.sqrt(TINY))
        self._root = 1 / np.sqrt(self._unit)
        self._direct = scaled(hessian.direct, self._root, self._root)
        left = scaled(transposed(hessian.left).tocsr(), None, self._root)
        right = scaled(hessian.right, None, self._root)
        balance = np.sqrt(_lengths(left) / _lengths(right))
        left, right = scaled(left, 0.5 / balance), scaled(right, 0.5 * balance)
        # The symmetric part of left @ right is plusᵀ plus - minusᵀ minus.
        self._plus, self._minus = left + right, left - right
        self._copy_player = self._player[hessian.right.indices[hessian.right.indptr[:-1]]]

    def _doubtful(self) -> Vector:
        """Marks the players that neither diagonal dominance nor a small factor proves convex."""
        ones, diagonal = np.ones(len(self._player)), self._direct.diagonal()
        minus, doubtful = magnitudes(self._minus), ~self._exempt
        direct = magnitudes(self._direct)

        def is_not_dominant(v: Vector) -> Vector:
            others = (direct @ v + transposed(minus) @ (minus @ v)) / v - np.abs(diagonal)
            return np.asarray(np.bincount(self._player, diagonal - others < -FLAT) > 0)

        # Dominance in scaled or in the user's units will do.
        tests = (partial(is_not_dominant, v) for v in (ones, 1 / self._root))
        doubtful &= np.logical_and(*side_by_side(*tests))
        sizes = np.bincount(self._player)
        is_small = doubtful & (sizes <= SMALL_BLOCK)
        is_small[self._copy_player] = False

        def factor_blocks(size: int) -> None:
            players = is_small & (sizes == size)
            first = (sizes.cumsum() - sizes)[players]
            with np.errstate(all="ignore"):
                doubtful[players] = ~_is_definite(self._direct[players[self._player]], first, size)

        in_parallel(factor_blocks, np.flatnonzero(np.bincount(sizes[is_small]))[::-1].tolist())
        return np.asarray(doubtful)

    def _assemble(self, restraints: Restraints, tested: Vector) -> None:
        """The matrix of the `tested` players, with their rows as a border."""
        rows = scaled(restraints.rows, None, self._root)
        parts, row, part_player = split_by_player(rows, self._player)
        lengths, copies = _lengths(parts), np.ones(len(self._copy_player))
        border = stack_rows([scaled(parts, 1 / lengths), self._plus, self._minus], len(self._root))
        softness = np.clip(restraints.softness[row] / lengths**2, 1 / RIGID, RIGID**3)
        corner = np.concatenate([-softness, -copies, copies])
        added = np.minimum(restraints.diagonal / self._unit, RIGID) + FLAT
        player = np.concatenate([self._player, part_player, self._copy_player, self._copy_player])
        self._kept = keep = np.flatnonzero(tested[player])
        n, size, direct = len(added), len(player), self._direct
        i, j, diagonal = entry_rows(direct), direct.indices, np.arange(size)
        rows = np.concatenate([np.minimum(i, j), border.indices, diagonal])
        columns = np.concatenate([np.maximum(i, j), entry_rows(border) + n, diagonal])
        values = np.concatenate(
            [direct.data * np.where(i == j, 1, 0.5), border.data, added, corner]
        )
        upper = sparse.csc_array((values, (rows, columns)), (size, size))
        self._upper = compact(upper if len(keep) == size else upper[keep][:, keep])
        self._upper.sort_indices()
        self._of_pivot, self._is_variable = player[keep], keep < n
        self._negative = np.append(np.zeros(n), corner < 0)[keep]
        self._factor: Factorization | None = None

    def _bent(self, level: Vector) -> Vector:
        """Factor with each player shifted by its level; mark the indefinite ones."""
        self._resources.check_time()
        values = self._upper.data.copy()
        values[self._upper.indptr[1:] - 1] += level[self._of_pivot] * self._is_variable
        try:
            self._factor = self._factor or Factorization(
                "inertia", Context(self._resources), single_use=True
            )
            self._factor.factor(with_values(self._upper, values))
        except Singular:
            self._factor = None
            return np.bincount(self._of_pivot, minlength=len(level)) > 0
        surplus = (self._factor.pivots() < 0) - self._negative
        return np.asarray(np.bincount(self._of_pivot, surplus, len(level)) > 0)

    def _levels(self, restraints: Restraints) -> Vector:
        """Per player, the least power of two that leaves no negative curvature; 0 if none is."""
        bent = self._doubtful()
        if bent.any():
            self._assemble(restraints, bent)
            bent = self._bent(np.zeros(len(bent)))
        low, high = (np.full(len(bent), float(power)) for power in SHIFTS)
        while bent.any() and high[0] - low[0] > 1:
            middle = 0.5 * (low + high)
            still = self._bent(bent * 2**middle)
            low, high = np.where(still, middle, low), np.where(still, high, middle)
        return np.asarray(bent * 2**high)

    def is_convex(self) -> bool:
        """Whether no player bends down even without restraints, which is far cheaper to test."""
        doubtful, n = self._doubtful(), len(self._player)
        if doubtful.any():
            self._assemble(Restraints(np.zeros(n), sparse.csr_array((0, n)), np.zeros(0)), doubtful)
            doubtful = self._bent(np.zeros(len(doubtful)))
        return not doubtful.any()

    def correction(self, restraints: Restraints) -> Vector:
        """The inertia correction: a diagonal, small for each player, that makes it convex."""
        return np.asarray(CLEARANCE * self._levels(restraints)[self._player] * self._unit)

    def downward_directions(self, restraints: Restraints) -> Vector:
        """For each player that bends down, where it does so most; 0 for the others."""
        level, direction = self._levels(restraints), np.zeros(len(self._player))
        if not level.any():
            return direction
        self._bent(level)
        variables = self._kept[self._kept < len(direction)]
        player, rhs = self._player[variables], np.zeros(len(self._kept))
        vector = np.random.default_rng(0).uniform(-1, 1, len(variables))
        for _ in range(INVERSE_ITERATIONS if self._factor else 0):
            assert self._factor is not None
            rhs[: len(vector)] = vector
            vector = self._factor.solve(rhs)[: len(vector)]
            vector /= np.sqrt(np.bincount(player, vector**2))[player]
        direction[variables] = vector * (level[player] > 0)
        return np.asarray(np.nan_to_num(direction) * self._root)


def _is_definite(rows: Sparse, first: Vector, size: int) -> Vector:
    """Marks the definite ones among blocks of one size, with these rows and `first` columns."""
    row, count = entry_rows(rows), rows.shape[0] // size
    # All blocks are eliminated side by side, so they are the last axis.
    blocks = np.zeros((size, size, count))
    blocks[row % size, rows.indices - first[row // size], row // size] = rows.data
    is_definite = np.ones(count, dtype=bool)
    for k in range(size):
        pivot = blocks[k, k] + FLAT
        is_definite &= pivot > 0
        blocks[k + 1 :, k + 1 :] -= blocks[k + 1 :, k, None] * (blocks[k, k + 1 :] / pivot)
    return is_definite


def _lengths(matrix: Sparse) -> Vector:
    return np.asarray(np.sqrt(np.maximum(squares(matrix) @ np.ones(matrix.shape[1]), LEAST)))
