"""Eliminating aggregates and rows from a NewtonMatrix, by adding what they do to its other blocks.

With f for those that go, an aggregate is substituted, and a row's step is

    dv_f = diag(slack_f)⁻¹ (G_f dx + Gy_f dy - rhs_f).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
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


class Folding(Rewriting):
    """Takes out the `marked` rows, whose slack must be positive."""

    def __init__(self, matrix: NewtonMatrix, marked: Vector) -> None:
        self._gone, self._kept = np.flatnonzero(marked), np.flatnonzero(~marked)
        self._n = matrix.shape[0]
        if not self._gone.size:
            return
        self._across = matrix.across.among(self._kept)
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
        top = top + product(self._E, self._ratio * bottom.take(self._gone))
        return np.concatenate([top, bottom.take(self._kept)])

    def expanded(self, step: Vector, rhs: Vector) -> Vector:
        if not self._gone.size:
            return step
        whole, n = np.empty(len(rhs)), self._n
        dx, dv = step[:n], whole[n:]
        change = product(self._G, dx) - rhs[n:].take(self._gone)
        if self._Gy.nnz:
            change += product(self._Gy, product(self._B, dx))
        whole[:n], dv[self._kept], dv[self._gone] = dx, step[n:], self._ratio * change
        return whole
