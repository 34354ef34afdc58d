"""Storing once a row of which several players hold copies (Corollary 4.3)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import FEW_ROUNDINGS, Vector
from sparsegnep.problem.functions import RowDerivatives, Rows, computed_once
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import compact, same_pattern
from sparsegnep.problem.problem import Iterate, Problem, Transform

SAMPLES = 4  # generic points: one for the slopes, and a few for kinks and curvature
SAME = FEW_ROUNDINGS  # of their terms: how far copies may differ at a generic point
APART = 1e-10  # and at an iterate, where one way of writing a formula may cancel more


class Merging(Transform):
    """`first` gives each row of the source the first row that it is a copy of."""

    def __init__(self, source: Problem, first: Vector) -> None:
        super().__init__(source)
        self.first = first
        self.kept, self.stored_as, self.counts = np.unique(
            first, return_inverse=True, return_counts=True
        )

    def _gathered(self, iterate: Iterate, rows: Vector, inequalities: int) -> Iterate:
        bounds = self.source.bounds.count
        dual = np.append(iterate.dual[:bounds], iterate.dual[bounds:][rows])
        slack = np.append(iterate.slack[:bounds], iterate.slack[bounds:][rows[:inequalities]])
        return Iterate(iterate.x, dual, slack)

    @property
    def n_inequalities(self) -> int:
        """Of the rows that are stored."""
        return int(np.searchsorted(self.kept, self.source.rows.n_inequalities))

    def back(self, iterate: Iterate) -> Iterate:
        return self._gathered(iterate, self.stored_as, self.source.rows.n_inequalities)

    def forth(self, iterate: Iterate) -> Iterate:
        return self._gathered(iterate, self.kept, self.n_inequalities)

    def refined(self, x: Vector) -> Vector | None:
        """`first` without the rows that only looked alike, if the source's x shows any."""
        first = _split(self.first, *_values_and_terms(self.source, x), APART)
        return None if self.source.across.all(first == self.first) else first


def merged(problem: Problem, first: Vector) -> Problem:
    """The problem in which copies are one shared row; itself if there are none."""
    if problem.across.all(first == np.arange(len(first))):
        return problem
    merging, rows, given = Merging(problem, first), problem.rows, len(first)
    kept, stored_as, curvature = merging.kept, merging.stored_as, rows.curvature
    add_copies = sparse.csr_array(
        (np.ones(given), (stored_as, np.arange(given))), (len(kept), given)
    )

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        apart = rows.derivatives(x, y)
        by_x, by_y, own = apart.by_x[kept], apart.by_y[kept], compact(add_copies @ apart.own)
        own.sort_indices()
        symmetric = problem.across.everywhere(not by_y.nnz and same_pattern(by_x, own))
        return RowDerivatives(by_x, by_y, own, apart.aggregate, symmetric)

    stored = Rows(
        np.where(merging.counts > 1, SHARED, rows.owner[kept]),
        merging.n_inequalities,
        lambda x, y: rows.values(x, y)[kept],
        computed_once(derivatives, rows.linear),
        curvature and (lambda x, y, multipliers: curvature(x, y, multipliers[stored_as])),
        lambda row: rows.name(int(kept[row])),
        stored_as[rows.common],
    )
    return replace(problem, rows=stored, transform=merging)


def find_copies(problem: Problem) -> Vector:
    """For each row, the first row that agrees with it at generic points and has another owner.

    A player's second copy is matched with the other players' second copies.
    """
    rows, every = problem.rows, np.arange(problem.n_rows)
    points = (problem.bounds.generic_point(seed)[0] for seed in range(SAMPLES))
    x = next(points)
    derivatives = rows.derivatives(x, problem.aggregates.values(x))
    candidate = (rows.owner != SHARED) & derivatives.involve_others()
    if problem.across.count(candidate) < 2:
        return every
    first = _first_equal(np.where(candidate, -1 - (every < rows.n_inequalities), every))
    with np.errstate(all="ignore"):
        # A large limit would hide the coefficients in the values alone.
        slopes = problem.row_changes(derivatives, x)
        first = _split(first, slopes, problem.row_terms(derivatives, np.abs(x)), SAME)
        for x in points:
            first = _split(first, *_values_and_terms(problem, x), SAME)
    by_owner = _first_equal(first, rows.owner)
    order, repeat = np.argsort(by_owner, kind="stable"), np.empty(len(every), dtype=int)
    repeat[order] = every - np.searchsorted(by_owner[order], by_owner[order])
    return _first_equal(first, repeat)


def copies_with_one_multiplier(problem: Problem, row_multipliers: Vector) -> Vector:
    """The copies that a run left merged."""
    first = find_copies(problem)
    has_none = problem.across.all(first == np.arange(len(first)))
    return first if has_none else _first_equal(first, row_multipliers)


def _values_and_terms(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    y = problem.aggregates.values(x)
    values = problem.rows.values(x, y)
    return values, problem.row_terms(problem.rows.derivatives(x, y), np.abs(x)) + np.abs(values)


def _split(first: Vector, values: Vector, terms: Vector, tolerance: float) -> Vector:
    """Cut each group of rows where their values leave a gap. Undefined ones stay together."""
    order = np.lexsort((values, first))
    ordered, part = values[order], np.zeros(len(order), dtype=int)
    gaps = (np.diff(ordered) > tolerance * terms[order][1:]) | np.diff(np.isnan(ordered))
    part[order[1:]] = np.cumsum(gaps)
    return _first_equal(first, part)


def _first_equal(*keys: Vector) -> Vector:
    order = np.lexsort(keys)
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = np.logical_or.reduce([key[order[1:]] != key[order[:-1]] for key in keys])
    first = np.empty(len(order), dtype=int)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first
