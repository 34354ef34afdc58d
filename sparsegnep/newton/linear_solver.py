"""Solves with a NewtonMatrix to a stated residual, climbing the ladder when it must."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.newton import plans
from sparsegnep.newton.backends.factorization import Context
from sparsegnep.newton.backends.libraries import Singular
from sparsegnep.newton.eliminations.augmented import Elimination
from sparsegnep.newton.matrix import MatrixPatterns, NewtonMatrix
from sparsegnep.newton.plans import ITERATIVE, Rung
from sparsegnep.newton.refinement import Refinement, Regularization
from sparsegnep.newton.structure import Structure

log = logging.getLogger(__name__)

BOOSTS = (1.0, 1e2, 1e4)  # of the regularisation, tried in turn before the next rung
WEARY = 30  # products per step from which the core preconditioner pays
# Without pivoting, the two regularisations' product must exceed rounding error. The lower
# levels are tried in a step that the first holds back.
STIFF = (1e-7, 3e-9, 1e-10)
# A cycle that costs nothing responds to tolls as 1 / level, and would drown the active rows in M.
FREE_CYCLE = 3e-8
LARGE = 20_000  # unknowns from which a factorisation of the whole system may take hours


@dataclass(frozen=True)
class _Request:
    matrix: NewtonMatrix
    regularization: Regularization
    weights: Vector


class LinearSolver:
    """Keeps patterns, orderings and the choice of elimination from one step to the next."""

    def __init__(self, player: Vector, mode: str, elimination: str, context: Context) -> None:
        self._player, self._mode, self._wanted, self._context = player, mode, elimination, context
        self._patterns = MatrixPatterns()
        self._analysed: tuple[int, ...] = ()
        self._template: NewtonMatrix | None = None
        self._elimination: Elimination | None = None
        self._request: _Request | None = None
        self._refinement: Refinement | None = None
        self._boost = self._softened = self._spent = 0
        self.ladder: list[Rung] = []  # the rung in use, then those still available
        self.notes: list[str] = []
        self.name, self._has_factored = "", False

    @property
    def is_direct(self) -> bool:
        """Whether the rung in use is a factorisation of the whole system."""
        return bool(self.ladder) and self.ladder[0] not in ITERATIVE

    @property
    def _is_on_shared_cycles(self) -> bool:
        return self.ladder[0] == Rung.CORE and self.structure.has_shared_flows

    @property
    def iterations(self) -> int:
        """Krylov products since `factor`, not counting the refinement of a direct solve."""
        return self._spent + (
            0 if self.is_direct or not self._refinement else self._refinement.iterations
        )

    @property
    def needs_refinement(self) -> bool:
        """Whether the last checked solve with this factor fell short at first."""
        return self._refinement is not None and self._refinement.was_needed

    def analyse(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """Put a matrix on the known patterns, and plan for it if they are new."""
        matrix, versions = self._patterns.fit(matrix), self._patterns.version
        if matrix.across.anywhere(versions != self._analysed):
            self.structure, self._elimination = Structure(matrix, self._player), None
            if self._analysed or not self.ladder:
                self.ladder = plans.plan(matrix, self.structure, self._mode, self._wanted)
            # The start's projection is factored first, but its values say nothing of the game.
            self._analysed, self._template = versions, matrix
        return matrix

    def factor(self, matrix: NewtonMatrix, regularization: Regularization, weights: Vector) -> None:
        """Factor a regularised matrix; residuals will count by `weights`."""
        self._boost, self._softened, self._spent, self._refinement = 0, 0, 0, None
        with self._context.resources.phase("factorization"):
            self._request = _Request(self.analyse(matrix), regularization, weights)
        self._factor_or_climb()

    def release(self) -> None:
        """End a step. Its vectors would otherwise set the peak memory of the next."""
        self._spent, self._request, self._refinement = self.iterations, None, None
        # Only own equalities pin variables, and so keep the core small.
        weary = self._spent > WEARY and self.structure.has_own_equalities
        if weary and self.ladder[1:2] == [Rung.CORE]:
            self._climb(f"took {self._spent} products")

    def _factor_or_climb(self) -> None:
        assert self._request is not None
        while True:
            try:
                with (
                    self._context.resources.phase("factorization"),
                    self.structure.across.together(),
                ):
                    self._factor(self._request)
                return
            except Singular as error:
                if not (self._raise_regularization() or self._climb(f"is singular ({error})")):
                    raise
            except MemoryError:
                has_krylov_rungs = Rung.DIRECT in self.ladder[1:]
                if self._mode == "auto" and not (has_krylov_rungs or self._has_factored):
                    self.ladder = plans.plan(self._request.matrix, self.structure, "krylov", "auto")
                    self._elimination = None
                elif not (has_krylov_rungs and self._climb("does not fit in memory")):
                    raise

    def _factor(self, request: _Request) -> None:
        matrix = self._template or request.matrix
        if self.ladder[0] == Rung.DIRECT:
            self.ladder = plans.direct_rungs(matrix, self.structure, self._wanted)
        if self._elimination is None:
            self._elimination = plans.build(self.ladder[0], matrix, self.structure, self._context)
        least = STIFF[self._softened] if self.ladder[0] == Rung.STIFFENED else 0.0
        regularization = request.regularization
        if self._is_on_shared_cycles:
            regularization = replace(regularization, primal=max(regularization.primal, FREE_CYCLE))
        regularized = regularization.added_to(request.matrix, least, BOOSTS[self._boost])
        self._spent, self._refinement, self._template = self.iterations, None, None
        self._elimination.factor(regularized, request.weights)
        self._refinement = Refinement(
            request.matrix, self._elimination, request.weights, self._context.resources
        )
        self.name, self._has_factored = self._elimination.name, True

    def _raise_regularization(self) -> bool:
        if self._boost + 1 == len(BOOSTS):
            return False
        self._boost += 1
        self.notes.append(f"regularisation raised {BOOSTS[self._boost]:g} times")
        return True

    def _climb(self, reason: str) -> bool:
        if len(self.ladder) == 1:
            return False
        self.notes.append(f"{self.ladder[0]} {reason}; switched to {self.ladder[1]}")
        log.debug(self.notes[-1])
        self.ladder, self._elimination, self._boost = self.ladder[1:], None, 0
        return True

    def insist_on_factors(self) -> bool:
        """Give up Krylov solves from the next `factor` on; False if there were none."""
        if self.is_direct:
            return False
        self.ladder, self._elimination = [Rung.DIRECT], None
        return True

    def estimate(self, rhs: Vector, target: float) -> Vector:
        """A step that nobody checks, for trial directions."""
        assert self._elimination is not None
        with self._context.resources.phase("linear solves"):
            return self._elimination.solve(rhs, target)

    def solve(
        self, rhs: Vector, target: float, required: float, first: Vector | None = None
    ) -> tuple[Vector, float]:
        """Aim at a weighted residual of `target`; beyond `required`, try something stronger.

        Returns the best step found and its residual, which misses only when nothing is left.
        """
        best, least = rhs, np.inf
        while True:
            assert self._refinement is not None
            with self._context.resources.phase("linear solves"):
                (step, residual), first = self._refinement.solve(rhs, target, first), None
            if residual < least:
                best, least = step, residual
            if least <= required and np.isfinite(least):
                return best, least
            if not self._strengthen(rhs, residual, required):
                if np.isinf(least):
                    raise Singular("the Newton system has no finite solution")
                return best, least
            self._factor_or_climb()

    def _strengthen(self, rhs: Vector, residual: float, required: float) -> bool:
        """After a miss, change what is most likely to blame; False if nothing would help."""
        request, elimination, rung = self._request, self._elimination, self.ladder[0]
        assert request is not None
        assert elimination is not None
        across = request.matrix.across_unknowns
        if rung == Rung.STIFFENED:
            # If the factor is accurate, the miss is the regularisation: a proximal step.
            regularized = request.regularization.added_to(
                request.matrix, STIFF[self._softened], BOOSTS[self._boost]
            )
            error = (rhs - regularized.apply(elimination.solve(rhs, required))) * request.weights
            if across.norm(error) <= required:
                if self._boost or self._softened + 1 == len(STIFF):
                    return not request.regularization.proximal and self._climb("is too stiff")
                self._softened += 1
                return True
            if self._softened:  # the step before that will do
                return False
            return self._raise_regularization() or self._climb("is unstable")
        unstable = not (elimination.exhausted or residual < across.norm(rhs * request.weights))
        if unstable and self.ladder[1:2] != [Rung.STIFFENED] and self._raise_regularization():
            return True
        # Rounding error in a large game is no reason for a factorisation that takes hours.
        rounding = not elimination.exhausted or self._is_on_shared_cycles
        if rung in (Rung.KRYLOV, Rung.CORE) and rounding and across.size(len(rhs)) > LARGE:
            return False
        if self._is_on_shared_cycles and not unstable:  # the miss is then a proximal step
            return False
        return self._climb("missed its residual")
