"""Where a market's variables stand: as columns of one hour, and in x."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.patterns import compact


def selector(rows: Vector, columns: Vector, shape: tuple[int, int], values: object = 1.0) -> Sparse:
    """A matrix with the `values` in these places."""
    data = np.broadcast_to(np.asarray(values, dtype=float), len(rows))
    return sparse.csr_array((data, (rows, columns)), shape=shape)


class Kinds(NamedTuple):
    """An array for each kind of variable of one hour."""

    sales: Vector  # seller by seller, at each bus with consumers
    blocks: Vector  # of generators
    charging: Vector
    discharging: Vector
    levels: Vector  # of storage, at the end of the hour
    trades: Vector  # what a firm's storage sells in a region, or buys if negative
    lines: Vector  # as Transmission has them


class Layout:
    """One hour's columns come kind by kind. In x, each player has one hour after the other.

    `parties` gives each column's owner. A party without columns is no player.
    """

    def __init__(self, parties: Kinds, hours: int) -> None:
        self.party = np.concatenate(parties)
        self.width, self.hours = len(self.party), hours
        ends = np.cumsum([len(kind) for kind in parties])
        self.columns = Kinds(*np.split(np.arange(self.width), ends[:-1]))
        self.playing, self.player, widths = np.unique(
            self.party, return_inverse=True, return_counts=True
        )
        self.sizes, self.n = hours * widths, hours * self.width
        rank = np.argsort(np.argsort(self.player, kind="stable"))
        first = (np.cumsum(widths) - widths)[self.player]
        in_first_hour = hours * first + rank - first
        self.place = in_first_hour + np.arange(hours)[:, None] * widths[self.player]

    def of(self, x: Vector, columns: Vector) -> Vector:
        """Hours x columns."""
        return np.asarray(x[self.place[:, columns]])

    def repeated(self, rows: Sparse, hours: Sparse | None = None) -> Sparse:
        """One hour's rows for each hour, on x; or for each row of weights on the `hours`."""
        weights = sparse.eye_array(self.hours) if hours is None else hours
        whole = sparse.kron(sparse.coo_array(weights), sparse.coo_array(rows), format="coo")
        places = whole.row, self.place.ravel()[whole.col]
        return compact(sparse.csr_array((whole.data, places), whole.shape))

    def located(self, index: int) -> tuple[int, int]:
        """The hour and the column of an entry of x."""
        return divmod(int(np.argmax(self.place == index)), self.width)
