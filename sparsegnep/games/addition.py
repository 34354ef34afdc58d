"""How the terms that ranks have in a common row or aggregate add up."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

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
    if across.agree(hashlib.sha256(np.ascontiguousarray(values, dtype=float).data).digest()):
        return  # as is usual, and the values need not travel
    first = across.of_first(values)
    differs = ~np.isclose(values, first, AGREED, AGREED * np.nan_to_num(terms), equal_nan=True)
    if culprits := across.named(map(name, np.flatnonzero(differs)[:1].tolist())):
        raise ValueError(f"the ranks disagree on {culprits[0]}")


def _has_pattern(matrix: Sparse) -> Vector:
    return np.asarray(np.diff(matrix.indptr) > 0)


def _has_values(matrix: Sparse) -> Vector:
    return np.asarray(magnitudes(matrix) @ np.ones(matrix.shape[1]) != 0)


def probes(bounds: Bounds, aggregates: int, count: int) -> list[tuple[Vector, Vector]]:
    """Generic points, with the same y on all ranks. Functions that may be curved take two."""
    return [
        (bounds.generic_point(seed)[0], np.random.default_rng(seed).uniform(1, 2, aggregates))
        for seed in range(count)
    ]


class Slopes(NamedTuple):
    """What is known of some functions. Of callbacks, that is only what the probes show."""

    at_probes: list[tuple[Sparse, Sparse]]  # by x and by y
    is_curved: Vector | None = None  # for formulas, whose patterns are complete: whether in x


class Addition:
    """An entry is either the sum of all ranks' values, or linear in each rank's variables.

    In the second case, its rest beside those terms is the same on all ranks, and counts once.
    Sums are the entries marked so and, where `sums_if_plain`, those that read variables alone.
    """

    def __init__(
        self,
        across: Across,
        x: Vector,
        values: Vector,
        slopes: Slopes,
        is_sum: Vector,
        sums_if_plain: Vector | bool,
        name: Callable[[int], str],
    ) -> None:
        def on_any_rank(marks: Vector) -> Vector:
            return np.asarray(across.total(marks) > 0)

        by_x, by_y = zip(*slopes.at_probes, strict=True)
        has_entries = _has_values if slopes.is_curved is None else _has_pattern
        self.reads_x, reads_y = (
            on_any_rank(has_entries(by[0]) | has_entries(by[-1])) for by in (by_x, by_y)
        )
        is_plain = ~reads_y & (self.reads_x | (slopes.is_curved is None))
        self._across, self._name = across, name
        self.is_sum = is_sum | (is_plain & sums_if_plain)
        is_curved = _has_values(by_x[0] - by_x[1]) if len(by_x) > 1 else np.zeros(len(values), bool)
        self.is_curved = on_any_rank(
            is_curved if slopes.is_curved is None else is_curved | slopes.is_curved
        )
        self._refuse(self.is_curved & ~self.is_sum)
        self._slopes = scaled(by_x[0], 1.0 * ~self.is_sum)
        rest = np.where(self.is_sum, 0.0, values - self._slopes @ x)
        terms = across.total(np.abs(rest) + magnitudes(self._slopes) @ np.abs(x))
        require_same(across, rest, terms, lambda i: f"the constant or aggregates in {name(i)}")
        self.has_rest = np.abs(rest) > AGREED * terms

    def _refuse(self, marks: Vector) -> None:
        if marks.any():
            raise ValueError(
                f"{self._name(int(np.argmax(marks)))} cannot be split over ranks, since it is not "
                "linear in the players' variables; make each sum over players an aggregate"
            )

    def confirm(self, by_x: Sparse, by_y: Sparse) -> None:
        """Refuse slopes that belie the probes, as those of a piecewise function may."""
        if np.isfinite(by_x.data.sum() + by_y.data.sum()):
            self._refuse(np.where(self.is_sum, _has_values(by_y), _has_values(by_x - self._slopes)))

    def total(self, values: Vector, x: Vector, entries: Vector | slice = slice(None)) -> Vector:
        """The whole values of these entries, from those that this rank has computed."""
        if self._across.rank and not (is_sum := self.is_sum[entries]).all():
            values = np.where(is_sum, values, (self._slopes @ x)[entries])
        return self._across.total(values)
