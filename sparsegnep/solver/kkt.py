"""The paper's H and JH, for users to inspect."""

from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.inputs import as_vector
from sparsegnep.problem.layout import packed_size, unpack
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.options import Options, choose_zeta
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.potential import Metric


class KKTSystem:
    """The players' optimality conditions H(z) = 0 of the paper's (1), in the user's units.

    z is (x, λ, w), then the multipliers of the equalities, then the aggregates y. H is
    (F, g + w, λ ∘ w), then the equalities, then B x - y. The inequalities are the finite
    lower bounds, the finite upper bounds, then the constraints as given, a shared one once.

    Args:
        game: A Game or a Model.
        weights: Rosen's, one per player.

    Attributes:
        size: The length of z.
        multiplicity: How many players hold each constraint.
    """

    def __init__(self, game: Any, *, weights: Any = None) -> None:
        compiled = CompiledGame(game, weights)
        self._problem, self._is_nested = compiled.problem, compiled.has_nested_aggregates
        self.size = packed_size(self._problem)
        self.multiplicity = self._problem.multiplicity.astype(int)

    def _unpacked(self, z: Any) -> tuple[Iterate, Vector]:
        """Where aggregates are nested, releases differ in those that end z. They follow from x."""
        problem, before_y = self._problem, self.size - self._problem.aggregates.size
        may_differ = self._is_nested and not problem.states and np.size(z) >= before_y
        size = np.size(z) if may_differ else self.size
        iterate, y = unpack(problem, np.array(as_vector(z, size, "z")))
        return iterate, y if size == self.size else problem.aggregates.values(iterate.x)

    def _evaluate(self, z: Any) -> Point:
        iterate, y = self._unpacked(z)
        return evaluate(self._problem, iterate, False, y)

    def residual(self, z: Any) -> Vector:
        """Returns the vector H at the point `z`."""
        point = self._evaluate(z)
        H, (g, h) = point.H, np.split(point.H.rows, [self._problem.rows.n_inequalities])
        aggregates = self._problem.aggregates.values(point.x) - point.y
        assert H.bounds is not None
        return np.concatenate([H.stationarity, H.bounds, g, H.pairs, h, aggregates])

    def jacobian(self, z: Any) -> Sparse:
        """Returns JH at the point `z`, as a SciPy sparse array."""
        point, problem = self._evaluate(z), self._problem
        rows, g = point.derivatives, slice(problem.rows.n_inequalities)
        h = slice(problem.rows.n_inequalities, None)
        S, U = problem.curvature(point.x, point.y, point.dual[problem.bounds.count :])
        bounds = problem.bounds.jacobian()
        Jg, E = sparse.vstack([bounds, rows.by_x[g]]), sparse.vstack([bounds, rows.own[g]]).T
        Jg_y = sparse.vstack(
            [sparse.csr_array((problem.bounds.count, problem.aggregates.size)), rows.by_y[g]]
        )
        W, Lambda = diagonal_matrix(point.slack), diagonal_matrix(point.dual[: problem.m])
        matrix = sparse.block_array(
            [
                [S, E, None, rows.own[h].T, U],
                [Jg, None, diagonal_matrix(np.ones(problem.m)), None, Jg_y],
                [None, W, Lambda, None, None],
                [rows.by_x[h], None, None, None, rows.by_y[h]],
                [
                    problem.aggregates.jacobian(point.x),
                    None,
                    None,
                    None,
                    diagonal_matrix(-np.ones(problem.aggregates.size)),
                ],
            ],
            format="csr",
        )
        if problem.states is None:
            return matrix
        rest = diagonal_matrix(np.ones(self.size - problem.n))
        return matrix @ sparse.block_diag(
            [problem.states.scattering(problem.n), rest], format="csr"
        )

    def potential(self, z: Any, *, zeta: float | None = None) -> float:
        """The paper's potential function ψ.

        Args:
            z: The point. Its aggregates are taken as B x.
            zeta: The weight ζ of the residual. By default as in `Options`.

        Returns:
            A float, which is NaN outside Z_I.
        """
        iterate, _ = self._unpacked(z)
        zeta = choose_zeta(Options(zeta=zeta), self._problem.counted_inequalities)
        return Metric(self._problem).potential(evaluate(self._problem, iterate, False), zeta)
