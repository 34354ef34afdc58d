"""Taking out what no step can change."""

from dataclasses import replace

import numpy as np

from sparsegnep.problem.problem import Iterate, Problem, Transform
from sparsegnep.problem.transforms.merging import copies_with_one_multiplier, merged
from sparsegnep.problem.transforms.splitting import split


def presolved(problem: Problem) -> Problem:
    """The problem that the steps work on, before any copies are merged."""
    return _with_empty_rows_met(split(problem))


def _with_empty_rows_met(problem: Problem) -> Problem:
    """The problem in which linear rows without a variable hold. The judge sees to those."""
    rows, (x, _) = problem.rows, problem.bounds.generic_point(0)
    if not rows.linear:
        return problem
    y = problem.aggregates.values(x)
    empty = problem.empty_rows(rows.derivatives(x, y))
    if not problem.across.any(empty):
        return problem
    values = rows.values(x, y)
    excess = np.where(empty & (rows.violations(values) > 0), values, 0.0)
    met = replace(rows, values=lambda x, y: rows.values(x, y) - excess)
    return replace(problem, rows=met, transform=Transform(problem))


def as_solved(problem: Problem, iterate: Iterate, merge_copies: bool) -> tuple[Problem, Iterate]:
    """A result's problem and iterate, with copies merged if the run gave them one multiplier."""
    problem = split(problem)
    if merge_copies:
        copies = copies_with_one_multiplier(problem, iterate.dual[problem.bounds.count :])
        problem = merged(problem, copies)
    return problem, problem.from_original(iterate)
