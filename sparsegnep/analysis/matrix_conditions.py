"""The paper's conditions on JxF and M, tested at one point."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Vector
from sparsegnep.kkt.condensation import Condensation
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.libraries import Singular
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.ownership import split_by_player
from sparsegnep.problem.patterns import scaled, stack_rows
from sparsegnep.solver.point import Point, newton_matrix

SINGULAR = 1e-10  # a reciprocal condition number below this counts as zero
MOST_FLOPS, MOST_DENSE, MOST_MINORS = 2e10, 400, 2**13  # each is some seconds of work
SCALING_PASSES = 6  # each halves the logarithm of the imbalance


class MatrixConditions:
    """Each method returns None if the game is too large to decide."""

    def __init__(self, point: Point) -> None:
        self._problem = point.problem
        problem, matrix = point.problem, newton_matrix(point)
        bounds = problem.bounds.jacobian()
        self._matrix = replace(
            matrix,
            G=stack_rows([bounds, matrix.G], problem.n),
            Et=stack_rows([bounds, matrix.Et], problem.n),
            Gy=stack_rows(
                [sparse.csr_array((problem.bounds.count, problem.aggregates.size)), matrix.Gy],
                problem.aggregates.size,
            ),
            barrier=np.zeros(problem.n),
        )

    def reciprocal_condition(self, rows: Vector) -> float | None:
        """An estimate for JxF bordered by the given rows, which is singular when M's block is."""
        matrix = self._matrix
        blocks = {name: getattr(matrix, name)[rows] for name in ("G", "Et", "Gy")}
        matrix = replace(matrix, slack=np.zeros(len(rows)), **blocks)
        whole = Condensation(matrix, symmetric=False)(matrix)
        factorization = Factorization("pivoted", Context(Resources()))
        if factorization.analyse(whole).flops > MOST_FLOPS:
            return None
        whole = whole.tocsr()
        for _ in range(SCALING_PASSES):  # so that the answer does not depend on units
            across, down = (abs(whole).max(axis=axis).toarray().ravel() for axis in (1, 0))
            if not (across.all() and down.all()):
                return 0.0
            whole = scaled(whole, across**-0.5, down**-0.5)
        try:
            factorization.factor(whole.tocsc())
        except Singular:
            return 0.0
        probe = np.random.default_rng(0).standard_normal(whole.shape[0])
        return float(np.nan_to_num(np.abs(probe).max() / np.abs(factorization.solve(probe)).max()))

    def _copied_M(self, rows: Vector) -> tuple[Vector, Vector] | None:
        """M over `rows`, one copy per holder, on the equalities' null space; each copy's row."""
        problem, matrix = self._problem, self._matrix
        equalities = np.arange(problem.m, problem.bounds.count + problem.n_rows)
        own, copy_of, _ = split_by_player(matrix.Et[rows], problem.players.owner)
        if problem.n + len(equalities) > MOST_DENSE or len(copy_of) > MOST_DENSE:
            return None
        G = (matrix.G + matrix.Gy @ matrix.B).toarray()
        K = np.block(
            [
                [(matrix.S + matrix.U @ matrix.B).toarray(), matrix.Et[equalities].toarray().T],
                [G[equalities], np.zeros((len(equalities),) * 2)],
            ]
        )
        M = G[rows[copy_of]] @ np.linalg.pinv(K)[: problem.n, : problem.n] @ own.toarray().T
        size = np.sqrt(np.maximum(np.abs(M).max(axis=1, initial=0.0), TINY))
        return M / size / size[:, None], copy_of

    def minors_agree(self, active: Vector) -> bool | None:
        """The second part of (A5): one sign of det M, whichever holder stands for each row."""
        counts = self._problem.multiplicity[active]
        if (counts == 1).all():
            return True
        found = self._copied_M(active) if np.log(counts).sum() <= np.log(MOST_MINORS) else None
        if found is None:
            return None
        M, copy_of = found
        choices = product(*(np.flatnonzero(copy_of == row) for row in range(len(active))))
        minors = np.array([np.linalg.det(M[np.ix_(choice, choice)]) for choice in choices])
        signs = np.sign(minors[np.abs(minors) > SINGULAR * np.abs(minors).max()])
        return len(set(signs)) <= 1

    def least_principal_minor(self) -> float | None:
        """M is a P₀ matrix if this is not negative. It takes 2^m determinants."""
        small = self._problem.counted_inequalities <= np.log2(MOST_MINORS)
        found = self._copied_M(np.arange(self._problem.m)) if small else None
        if found is None:
            return None
        M, size = found[0], len(found[1])
        subsets = (
            subset for count in range(size + 1) for subset in combinations(range(size), count)
        )
        return min(float(np.linalg.det(M[np.ix_(subset, subset)])) for subset in subsets)
