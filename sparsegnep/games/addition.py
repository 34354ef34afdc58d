"""How the terms that ranks have in a common row or aggregate add up."""

from collections.abc import Callable

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.patterns import magnitudes, scaled
from sparsegnep.ranks.across import Across

AGREED = 1e-12  # of its terms: how far ranks may differ in what each has computed for itself


def require_same_count(across: Across, count: int, what: str) -> None:
    """Refuse ranks that differ in it."""
    if len(set(counts := across.gathered(count))) > 1:
        raise ValueError(f"the ranks disagree on the number of {what}: {counts}")


def require_same(across: Across, values: Vector, terms: Vector, name: Callable[[int], str]) -> None:
    """Refuse ranks that differ by more than the rounding of the terms."""
    first = across.of_first(values)
    differs = ~np.isclose(values, first, AGREED, AGREED * np.nan_to_num(terms), equal_nan=True)
    if culprits := across.named(map(name, np.flatnonzero(differs)[:1].tolist())):
        raise ValueError(f"the ranks disagree on {culprits[0]}")


def probes(bounds: Bounds, aggregates: int) -> list[tuple[Vector, Vector]]:
    """Two generic points, with the same y on all ranks."""
    return [
        (bounds.generic_point(seed)[0], np.random.default_rng(seed).uniform(1, 2, aggregates))
        for seed in range(2)
    ]


class Addition:
    """An entry is either the sum of all ranks' values, or linear in each rank's variables.

    In the second case, what it has beside those terms is the same on all ranks, and counts once.
    `slopes` are those by x and by y at the two probes, and `values` those at the first x.
    """

    def __init__(
        self,
        across: Across,
        x: Vector,
        values: Vector,
        slopes: list[tuple[Sparse, Sparse]],
        is_sum: Vector,
        sums_if_plain: bool,
        name: Callable[[int], str],
    ) -> None:
        def on_any_rank(matrices: tuple[Sparse, ...]) -> Vector:
            sizes = sum(magnitudes(matrix) @ np.ones(matrix.shape[1]) for matrix in matrices)
            return np.asarray(across.total(sizes != 0) > 0)

        by_x, by_y = zip(*slopes, strict=True)
        is_plain = on_any_rank(by_x) & ~on_any_rank(by_y)
        self._across, self._is_sum = across, is_sum | (is_plain & sums_if_plain)
        curved = np.flatnonzero(on_any_rank((by_x[0] - by_x[1],)) & ~self._is_sum)
        if curved.size:
            raise ValueError(
                f"{name(int(curved[0]))} cannot be split over ranks, since it is not linear in "
                "the players' variables; make each sum over players an aggregate of its own"
            )
        self._slopes = scaled(by_x[0], 1.0 * ~self._is_sum)
        rest = np.where(self._is_sum, 0.0, values - self._slopes @ x)
        terms = np.abs(rest) + magnitudes(self._slopes) @ np.abs(x)
        require_same(across, rest, terms, lambda i: f"the constant or aggregates in {name(i)}")

    def total(self, values: Vector, x: Vector, entries: Vector | slice = slice(None)) -> Vector:
        """The whole values of these entries, from those that this rank has computed."""
        if self._across.rank and not (is_sum := self._is_sum[entries]).all():
            values = np.where(is_sum, values, (self._slopes @ x)[entries])
        return self._across.total(values)
