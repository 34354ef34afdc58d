"""A factorisation that picks its back end, guards memory and keeps dense rows apart."""

import threading
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.workers import CHUNK, is_game_large
from sparsegnep.newton.backends.cholmod import Cholmod, cholmod_problem
from sparsegnep.newton.backends.dense_rows import Bordered
from sparsegnep.newton.backends.fill import Fill, dense_threshold, predict_fill
from sparsegnep.newton.backends.libraries import Backend, Lapack, Qdldl, SuperLU
from sparsegnep.newton.backends.subtrees import Subtrees
from sparsegnep.newton.backends.threads import limited_threads
from sparsegnep.newton.resources import Resources
from sparsegnep.problem.patterns import GrowingPattern, compact, entry_rows, keep_entries

# The first two take the upper triangle only.
Kind = Literal["definite", "quasidefinite", "general", "pivoted"]

DENSE_ROWS = 120  # rows up to which dense LU beats the overhead of a sparse one
SUPERNODAL_FLOPS = 5e7  # below this, qdldl's cheaper solves win
LONG_COLUMN = 60  # operations per entry of the factor, from which dense kernels pay
SURELY_LONG_COLUMN = 300  # the same, allowing for a prediction five times too high
FLOPS_PER_SECOND = 1e9  # of a slow core; a factorisation of a second is worth BLAS's threads
FULL = {True: 0.1, False: 0.2}  # the density of a triangle, or a square, that fills in anyway
ENTRY_BYTES = {"definite": 16, "quasidefinite": 16, "general": 28, "pivoted": 80}  # measured
UNGUARDED = 3000  # rows up to which even a full factor is harmless
UNGUARDED_DEFINITE = 1000  # and up to which CHOLMOD cannot win, so that no prediction is needed


@dataclass(frozen=True)
class Context:
    """What every part of the linear solver needs to know."""

    resources: Resources
    backend: str = "auto"


def upper_symmetric_part(matrix: Sparse) -> Sparse:
    """The upper triangle of (A + Aᵀ) / 2, in CSC."""
    doubled = (matrix + matrix.T).asformat(matrix.format)  # so its CSR is also its CSC
    upper = keep_entries(doubled, doubled.indices <= entry_rows(doubled))
    return compact(sparse.csc_array((0.5 * upper.data, upper.indices, upper.indptr), matrix.shape))


def mirrored(upper: Sparse) -> Sparse:
    """The symmetric matrix with this upper triangle; stored zeros stay."""
    rows, columns = upper.indices, entry_rows(upper)
    strict = rows != columns
    positions = (np.append(rows, columns[strict]), np.append(columns, rows[strict]))
    values = np.append(upper.data, upper.data[strict])
    return compact(sparse.csc_array((values, positions), shape=upper.shape))


def _has_long_columns(fill: Fill) -> bool:
    return fill.flops > max(SUPERNODAL_FLOPS, LONG_COLUMN * fill.entries)


class Factorization:
    """Factors a sequence of CSC matrices; the analysis is redone only if the pattern grows."""

    def __init__(
        self,
        kind: Kind,
        context: Context,
        *,
        single_use: bool = False,
        largest_block: int | None = None,
        fill: Fill | None = None,
    ) -> None:
        self.kind, self._context, self._single_use = kind, context, single_use
        self._largest_block = largest_block  # rows, if the matrix is known to be block diagonal
        self._fill = fill  # if that has been predicted already
        self._pattern, self._analysed = GrowingPattern(), 0
        self.name = ""

    def factor(self, matrix: Sparse) -> None:
        """Factor a matrix; raises Singular or TooLarge."""
        matrix.sort_indices()
        matrix = self._pattern.fit(matrix)
        if self._analysed != self._pattern.version:
            self._choose(matrix)
            self._analysed = self._pattern.version
        seconds = self._flops / FLOPS_PER_SECOND
        self._context.resources.before_factorization(seconds)
        wide = seconds > 1 and threading.current_thread() is threading.main_thread()
        with limited_threads(self._context.resources.threads) if wide else nullcontext():
            self._backend.factor(mirrored(matrix) if self._mirror else matrix)

    def solve(self, rhs: Vector) -> Vector:
        """Solve with the last matrix."""
        return self._backend.solve(rhs)

    def _choose(self, matrix: Sparse) -> None:
        size, wanted = matrix.shape[0], self._context.backend
        symmetric = self.kind in ("definite", "quasidefinite")
        unguarded = UNGUARDED_DEFINITE if self.kind == "definite" else UNGUARDED
        fill = self._fill or (
            predict_fill(matrix)
            if (self._largest_block or size) > unguarded
            else Fill(matrix.nnz, 0)
        )
        what = f"the factorisation of a matrix with {size:,} rows"
        self._context.resources.require_memory(ENTRY_BYTES[self.kind] * fill.entries, what)
        full = matrix.nnz > FULL[symmetric] * size**2
        backend: Backend
        if wanted == "auto" and (
            (full and size > DENSE_ROWS) or (size <= DENSE_ROWS and not symmetric)
        ):
            backend = Lapack()
        elif wanted == "superlu" or not symmetric:
            backend = self._unsymmetric(mirrored(matrix) if symmetric else matrix)
        elif wanted == "cholmod" or (wanted == "auto" and self._wants_supernodes(matrix, fill)):
            backend = Cholmod(self.kind == "definite", fill.entries)
        elif wanted == "auto" and is_game_large() and size > CHUNK:
            backend = Subtrees(partial(self._context.resources.require_memory, what=what))
        else:
            backend = Qdldl()
        self._mirror = symmetric and not isinstance(backend, Qdldl | Cholmod | Subtrees)
        self._backend, self._flops, self.name = backend, fill.flops, backend.name

    def _wants_supernodes(self, matrix: Sparse, fill: Fill) -> bool:
        """CHOLMOD wins where the factor has long columns."""
        if self.kind != "definite" or not _has_long_columns(fill) or cholmod_problem():
            return False
        if self._single_use or fill.flops > SURELY_LONG_COLUMN * fill.entries:
            return True
        # The prediction is several times too high for road networks and grids, so count.
        trial = Qdldl()
        trial.factor(matrix)
        lengths = trial.column_lengths().astype(float)
        return _has_long_columns(Fill(lengths.sum(), lengths @ lengths))

    def _unsymmetric(self, matrix: Sparse) -> Backend:
        size = matrix.shape[0]
        degree = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
        dense = degree > dense_threshold(size)
        backend = SuperLU(pivot=self.kind == "pivoted")
        return Bordered(backend, dense) if 0 < dense.sum() < size else backend
