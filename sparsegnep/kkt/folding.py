"""Eliminating aggregates and rows from a NewtonMatrix, by adding what they do to its other blocks.

With f for those that go, an aggregate is substituted, and a row's step is

    dv_f = diag(slack_f)⁻¹ (G_f dx + Gy_f dy - rhs_f).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import added, multiplied
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.operands import placed, taken, times
from sparsegnep.kernels.products import product
from sparsegnep.kkt.form import Rewriting
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.linalg.triple_product import TripleProduct
from sparsegnep.problem.assembly import Assembly, Selection
from sparsegnep.problem.patterns import entry_rows, same_arrays


class Reach(NamedTuple):
    """For each row or aggregate: the variables that it reads, and the equations that it acts on."""

    reads: Vector
    acts_on: Vector

    @property
    def fill(self) -> Vector:
        """The entries that folding it adds, at most."""
        return np.asarray(self.reads * self.acts_on.astype(float))

    @property
    def is_trivial(self) -> Vector:
        """Marks those that would add no more entries than they have."""
        return np.asarray(self.fill <= self.reads + self.acts_on)


def reach_of_aggregates(matrix: NewtonMatrix) -> Reach:
    """How far each aggregate reaches."""
    readers = np.append(matrix.U.indices, matrix.Gy.indices)
    return Reach(np.diff(matrix.B.indptr), np.bincount(readers, minlength=matrix.shape[2]))


def reach_of_rows(matrix: NewtonMatrix) -> Reach:
    """How far each row reaches."""
    return Reach(np.diff(matrix.G.indptr) + np.diff(matrix.Gy.indptr), np.diff(matrix.Et.indptr))


class _Update:
    """block + left Θ right, for CSR arrays of fixed patterns. Values that stay are not redone."""

    def __init__(self, block: Sparse, left: Sparse, right: Sparse) -> None:
        self._read: tuple[Vector, ...] = ()
        self._product = None
        if np.diff(right.indptr)[left.indices].any():
            self._product = TripleProduct(left, right)
            parts = block, self._product.pattern
            places = [entry_rows(part) for part in parts], [part.indices for part in parts]
            self._assemble = Assembly(*places, block.shape, by_rows=True)

    def __call__(self, block: Sparse, left: Sparse, middle: Vector, right: Sparse) -> Sparse:
        if self._product is None:
            return block
        if not same_arrays(self._read, values := (block.data, left.data, middle, right.data)):
            self._sum = self._assemble([block.data, self._product(left, middle, right).data])
            self._read = values
        return self._sum


class Substitution(Rewriting):
    """Takes out the `marked` aggregates. The matrix acts on (dx, dv) as before."""

    def __init__(self, matrix: NewtonMatrix, marked: Vector) -> None:
        self._ones = np.ones(np.count_nonzero(marked))
        self._parts: dict[str, list[Selection]] = {}
        if marked.any():
            sides = marked, ~marked
            self._across = matrix.across_aggregates.among(np.flatnonzero(~marked))
            self._parts["B"] = [Selection(matrix.B, side) for side in sides]
            self._parts["U"] = [Selection(matrix.U, columns=side) for side in sides]
            self._parts["Gy"] = [Selection(matrix.Gy, columns=side) for side in sides]
            B, U, Gy = (gone(getattr(matrix, name)) for name, (gone, _) in self._parts.items())
            self._S, self._G = _Update(matrix.S, U, B), _Update(matrix.G, Gy, B)

    def __call__(self, matrix: NewtonMatrix) -> NewtonMatrix:
        if not self._parts:
            return matrix
        B, U, Gy = (gone(getattr(matrix, name)) for name, (gone, _) in self._parts.items())
        kept = {name: part(getattr(matrix, name)) for name, (_, part) in self._parts.items()}
        S, G = self._S(matrix.S, U, self._ones, B), self._G(matrix.G, Gy, self._ones, B)
        return replace(matrix, S=S, G=G, across_aggregates=self._across, **kept)


@fused(EACH)
def _folded_steps(ratio: Vector, by_x: Vector, rhs: Vector, by_y: Vector) -> Any:
    return ratio * (by_x - rhs + by_y)


class Folding(Rewriting):
    """Takes out the `marked` rows, whose slack must be positive."""

    def __init__(self, matrix: NewtonMatrix, marked: Vector) -> None:
        self._gone, self._kept = np.flatnonzero(marked), np.flatnonzero(~marked)
        self._n = matrix.shape[0]
        if not self._gone.size:
            return
        self._across = matrix.across.among(self._kept)
        self._in_gone, self._in_kept = (
            np.where(side, np.cumsum(side, dtype=np.int32) - 1, -1) for side in (marked, ~marked)
        )
        self._parts = {
            name: Selection(getattr(matrix, name), ~marked) for name in ("G", "Gy", "Et")
        }
        self._of_G, self._of_Gy = Selection(matrix.G, marked), Selection(matrix.Gy, marked)
        self._of_Et = Selection(matrix.Et, marked, transpose=True)
        E = self._of_Et(matrix.Et)
        self._S = _Update(matrix.S, E, self._of_G(matrix.G))
        self._U = _Update(matrix.U, E, self._of_Gy(matrix.Gy))

    def __call__(self, matrix: NewtonMatrix) -> NewtonMatrix:
        if not self._gone.size:
            return matrix
        self._E, self._G = E, G = self._of_Et(matrix.Et), self._of_G(matrix.G)
        self._Gy, self._B = self._of_Gy(matrix.Gy), matrix.B
        self._ratio = ratio = 1 / matrix.slack.take(self._gone)
        kept = {name: part(getattr(matrix, name)) for name, part in self._parts.items()}
        if matrix.G is matrix.Et:
            kept["Et"] = kept["G"]
        S, U = self._S(matrix.S, E, ratio, G), self._U(matrix.U, E, ratio, self._Gy)
        slack = matrix.slack.take(self._kept)
        return replace(matrix, S=S, U=U, slack=slack, across=self._across, **kept)

    def reduced(self, rhs: Vector) -> Vector:
        if not self._gone.size:
            return rhs
        top, bottom = rhs[: self._n], rhs[self._n :]
        pulls = multiplied(self._ratio, taken(bottom, self._gone))
        smaller = np.empty(self._n + len(self._kept))
        added(top, times(self._E, pulls), out=(smaller[: self._n],))
        multiplied(taken(bottom, self._kept), 1.0, out=(smaller[self._n :],))
        return smaller

    def expanded(self, step: Vector, rhs: Vector) -> Vector:
        if not self._gone.size:
            return step
        whole, n = np.empty(len(rhs)), self._n
        dx, through_y = step[:n], 0.0
        if self._Gy.nnz:
            through_y = times(self._Gy, product(self._B, dx))
        given = taken(rhs[n:], self._gone)
        dv = _folded_steps(self._ratio, times(self._G, dx), given, through_y)
        multiplied(dx, 1.0, out=(whole[:n],))
        added(placed(step[n:], self._in_kept), placed(dv, self._in_gone), out=(whole[n:],))
        return whole
