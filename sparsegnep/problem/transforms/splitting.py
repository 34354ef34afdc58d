"""Sharing out the equation of a state among those who hold it."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.problem.functions import RowDerivatives, computed_once
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import entry_rows, keep_entries, stack_rows
from sparsegnep.problem.problem import Problem, Transform


def split(problem: Problem) -> Problem:
    """Copies of one equation determine only the sum of the parts, which makes JH singular.

    Here each player's copy asks that its part follows its own step, and the remainder's copy
    mends the violation. Their sum is the linearised equation, and each row is its holder's alone.
    """
    states, rows = problem.states, problem.rows
    if states is None:
        return problem
    copies = problem.n_rows + states.rows
    first, stop, first_price = copies[0], copies[-1] + 1, states.parts[-1] + 1
    common = slice(stop - states.size, stop)

    def values(x: Vector, y: Vector) -> Vector:
        given = rows.values(x, y)
        given[first : common.start] = 0.0
        return given

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        given = rows.derivatives(x, y)
        B, row = given.aggregate, entry_rows(given.by_y)
        # Prices hold no rows, so what they move is in G alone.
        by_prices = given.by_y @ _from_column(B, first_price) + _from_column(
            given.by_x, first_price
        )
        equations = [given.own[first : common.start], given.own[common] + by_prices[common]]
        by_x = stack_rows([given.by_x[:first], *equations, given.by_x[stop:]], problem.n)
        by_x.sort_indices()
        by_y = keep_entries(given.by_y, (row < first) | (row >= stop))
        parted = RowDerivatives(by_x, by_y, given.own, B, False)
        foreign = np.where(rows.owner == SHARED, np.diff(by_prices.indptr), parted.involve_others())
        return replace(parted, symmetric=not problem.across.any(foreign))

    parted = replace(rows, values=values, derivatives=computed_once(derivatives, rows.linear))
    return replace(problem, rows=parted, transform=Transform(problem))


def _from_column(matrix: Sparse, column: int) -> Sparse:
    return keep_entries(matrix, matrix.indices >= column)
