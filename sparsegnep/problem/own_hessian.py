"""Each player's second derivative in its own variables."""

from weakref import WeakKeyDictionary

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.kernels.arithmetic import gathered, multiplied
from sparsegnep.kernels.lookups import indexed
from sparsegnep.kernels.operands import taken
from sparsegnep.kernels.products import product
from sparsegnep.kernels.workers import side_by_side
from sparsegnep.problem.assembly import Assembly
from sparsegnep.problem.ownership import own_chain, own_entries
from sparsegnep.problem.patterns import (
    entry_rows,
    keep_entries,
    magnitudes,
    same_pattern,
    times_mirrored,
    transposed,
    with_values,
)
from sparsegnep.problem.players import Players

FEW = 4  # variables; folded, their copy has at most twice the entries, and needs no border
SYMMETRIC = 1e-9  # of its terms: the skew that rounding may leave in a computed Hessian


class _Places:
    """Which entries of S, U and B go where. Finding that out costs more than the arithmetic."""

    def __init__(self, matrices: tuple[Sparse, ...], players: Players) -> None:
        self._patterns, player = [with_values(m, m.data[:0]) for m in matrices], players.owner
        S, U, B = (with_values(m, np.arange(len(m.data), dtype=m.indptr.dtype)) for m in matrices)
        own = own_entries(S, player, player)
        left, right = own_chain(players.reading(U, player), B, player, player)
        # A copy of an aggregate with few variables is folded into the blocks.
        is_short = np.diff(right.indptr) <= FEW
        folded = keep_entries(left, indexed(is_short, left.indices))
        pairs, self.left, self.right = side_by_side(
            lambda: right[folded.indices], lambda: left[:, ~is_short], lambda: right[~is_short]
        )
        of_pairs = entry_rows(pairs)  # their entries of `folded`
        self.of_U, folded_rows = (
            indexed(folded.data, of_pairs),
            indexed(entry_rows(folded), of_pairs),
        )
        self.of_S, self.of_B = own.data, pairs.data
        rows, columns = [entry_rows(own), folded_rows], [own.indices, pairs.indices]
        self.assemble = Assembly(rows, columns, S.shape, by_rows=True)

    def fit(self, matrices: tuple[Sparse, ...]) -> bool:
        pairs = zip(self._patterns, matrices, strict=True)
        return all(known.shape == new.shape and same_pattern(known, new) for known, new in pairs)


_LAST_PLACES: WeakKeyDictionary[Players, _Places] = WeakKeyDictionary()


class OwnHessian:
    """The diagonal blocks of S + U B, kept as `direct + left @ right`."""

    def __init__(self, S: Sparse, U: Sparse, B: Sparse, players: Players) -> None:
        self.player, places = players.owner, _LAST_PLACES.get(players)
        if not (places and places.fit((S, U, B))):
            places = _LAST_PLACES[players] = _Places((S, U, B), players)
        chained = multiplied(taken(U.data, places.of_U), taken(B.data, places.of_B))
        self.direct = places.assemble([gathered(S.data, places.of_S), chained])
        self.left = with_values(places.left, U.data.take(places.left.data))
        self.right = with_values(places.right, B.data.take(places.right.data))

    def apply(self, vector: Vector) -> Vector:
        """The blocks times a vector."""
        return np.asarray(product(self.direct, vector) + self.left @ (self.right @ vector))

    def magnitude(self, vector: Vector) -> Vector:
        """The same product with every term counted as positive."""
        chained = magnitudes(self.left) @ (magnitudes(self.right) @ vector)
        return np.asarray(product(self.direct, vector, absolute=True) + chained)

    def is_dominant(self) -> bool:
        """Whether the diagonal alone shows that no block bends down."""
        return bool((2 * self.direct.diagonal() >= self.magnitude(np.ones(len(self.player)))).all())

    def unsymmetric_players(self) -> Vector:
        """Marks the players whose block is the Hessian of no cost."""
        # A generic vector tells a block from its transpose without forming it.
        probe = np.random.default_rng(0).uniform(1, 2, len(self.player))
        back, forth, sizes = side_by_side(
            lambda: transposed(self.direct) @ probe,
            lambda: self.apply(probe),
            lambda: self.magnitude(probe),
        )
        back += transposed(self.right) @ (transposed(self.left) @ probe)
        differs = np.abs(forth - back) > SYMMETRIC * sizes
        return np.bincount(self.player, differs) > 0


def own_curvature(S: Sparse, U: Sparse, B: Sparse) -> Vector:
    """The magnitude of the diagonal of S + U B: how fast each force changes with its variable."""
    diagonal = S.diagonal()
    if U.nnz:
        diagonal = diagonal + product(transposed(times_mirrored(B, U)), np.ones(B.shape[0]))
    return np.asarray(np.abs(diagonal))
