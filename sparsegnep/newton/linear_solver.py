"""Solves with a NewtonMatrix to a stated residual, climbing the ladder when it must."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.patterns import GrowingPattern
from sparsegnep.newton import plans
from sparsegnep.newton.augmented import Elimination
from sparsegnep.newton.backends import Singular
from sparsegnep.newton.factorization import Context
from sparsegnep.newton.krylov import Gmres, norm
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.structure import Structure

log = logging.getLogger(__name__)

WEARY = 30  # products per step from which the core preconditioner pays
BOOSTS = (1.0, 1e2, 1e4)  # of the regularisation, tried in turn before the next rung
# Without pivoting, the product of the two regularisations must exceed the rounding error.
STIFF = 1e-7


@dataclass(frozen=True)
class Regularization:
    """Diagonals for the variables and the rows, as levels times units."""

    primal_unit: Vector
    dual_unit: Vector
    primal: float
    dual: float
    proximal: bool = False  # whether the regularised step is acceptable in its own right


class LinearSolver:
    """Factors a regularised matrix, and refines against the true one."""

    def __init__(self, player: Vector, mode: str, elimination: str, context: Context) -> None:
        self._player, self._mode, self._wanted, self._context = player, mode, elimination, context
        self._patterns = {name: GrowingPattern() for name in ("S", "U", "B", "G", "Gy", "Et")}
        self._analysed: tuple[int, ...] = ()
        self._elimination: Elimination | None = None
        self._template: NewtonMatrix | None = None
        self.ladder: list[str] = []  # the rung in use, then those still available
        self.notes: list[str] = []
        self.name, self.needs_refinement = "", False

    def analyse(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """Put a matrix on the known patterns, and plan for it if it is the first."""
        blocks = {
            name: pattern.fit(getattr(matrix, name)) for name, pattern in self._patterns.items()
        }
        symmetric = matrix.Et is matrix.G and blocks["Et"].nnz == blocks["G"].nnz
        if symmetric:
            blocks["Et"] = blocks["G"]
        matrix = replace(matrix, **blocks)
        versions = (symmetric, *(pattern.version for pattern in self._patterns.values()))
        if versions != self._analysed:
            self.structure, self._elimination = Structure(matrix, self._player), None
            if self._analysed or not self.ladder:
                self.ladder = plans.plan(matrix, self.structure, self._mode, self._wanted)
            # The start's projection is factored first, but its values say nothing of the game.
            self._analysed, self._template = versions, matrix
        return matrix

    def factor(self, matrix: NewtonMatrix, regularization: Regularization, weights: Vector) -> None:
        """Factor a regularised matrix; residuals will count by `weights`."""
        with self._context.resources.phase("factorization"):
            self._matrix = self.analyse(matrix)
            self._regularization, self._weights = regularization, weights
            self._boost, self._spent, self.needs_refinement = 0, 0, False
            self._factor_or_climb()

    def release(self) -> None:
        """Drop this iteration's vectors; for millions of variables they set the peak memory."""
        self._spent = self.iterations
        if self.ladder[1:2] == ["reduced/core"] and self._spent > WEARY:
            self._climb(f"took {self._spent} products")
        self._matrix = self._regularized = self._regularization = self._gmres = None  # type: ignore[assignment]

    @property
    def is_direct(self) -> bool:
        """Whether the rung in use is a factorisation of the whole system."""
        return self.name.startswith("direct")

    @property
    def iterations(self) -> int:
        """Krylov products since `factor`, not counting the refinement of a direct solve."""
        if self._elimination is None or self.is_direct or self._gmres is None:
            return self._spent
        return self._spent + self._elimination.iterations + self._gmres.iterations

    def _factor_or_climb(self) -> None:
        while True:
            try:
                self._factor()
                return
            except Singular as error:
                if not (self._raise_regularization() or self._climb(f"is singular ({error})")):
                    raise
            except MemoryError:
                if self._mode == "auto" and plans.DIRECT not in self.ladder and not self.name:
                    self.ladder = plans.plan(self._matrix, self.structure, "krylov", "auto")
                    self._elimination = None
                elif plans.DIRECT not in self.ladder[1:] or not self._climb(
                    "does not fit in memory"
                ):
                    raise

    def _factor(self) -> None:
        matrix, added = self._matrix, self._regularization
        if self.ladder[0] == plans.DIRECT:
            self.ladder = plans.direct_rungs(matrix, self.structure, self._wanted)
        if self._elimination is None:
            self._elimination = plans.build(
                self.ladder[0], self._template or matrix, self.structure, self._context
            )
            self._template = None
        least = STIFF if self.ladder[0] == plans.STIFFENED else 0.0
        primal, dual = (
            BOOSTS[self._boost] * max(level, least) for level in (added.primal, added.dual)
        )
        self._regularized = regularized = replace(
            matrix,
            barrier=matrix.barrier + primal * added.primal_unit,
            slack=matrix.slack + dual * added.dual_unit,
        )
        self._gmres = Gmres(matrix.apply, self._weights, self._context.resources)
        self._elimination.factor(regularized, self._weights)
        self.name = self._elimination.name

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
        log.info(self.notes[-1])
        self._spent, self._boost = self.iterations, 0
        self.ladder, self._elimination = self.ladder[1:], None
        return True

    def estimate(self, rhs: Vector, target: float) -> Vector:
        """A step that nobody checks; for trial directions, once `solve` has needed no help."""
        assert self._elimination is not None
        with self._context.resources.phase("linear solves"):
            return self._elimination.solve(rhs, target)

    def solve(
        self, rhs: Vector, target: float, required: float, first: Vector | None = None
    ) -> tuple[Vector, float]:
        """Aim at a weighted residual of `target`; beyond `required`, try something stronger.

        Returns the best step found and its residual, which misses only when nothing is left.
        """
        best: tuple[Vector, float] | None = None
        while True:
            with self._context.resources.phase("linear solves"):
                attempt, first = self._refined(rhs, target, first), None
            if best is None or not attempt[1] >= best[1] and np.isfinite(attempt[1]):
                best = attempt
            if best[1] <= required:
                return best
            assert self._elimination is not None
            if self._regularization.proximal and self.ladder[0] == plans.STIFFENED:
                plain = self._elimination.solve(rhs, target)
                if norm((rhs - self._regularized.apply(plain)) * self._weights) <= required:
                    return best
            unstable = not self._elimination.exhausted and not attempt[1] < norm(
                rhs * self._weights
            )
            unstable = (unstable or self.ladder[0] == plans.STIFFENED) and self.ladder[
                0
            ] != "augmented/symmetric"
            # Rounding error in a large game is no reason for a factorisation that takes hours.
            hopeless = (
                self.name.startswith("krylov, reduced")
                and not self._elimination.exhausted
                and len(rhs) > 20_000
            )
            if not (
                (unstable and self._raise_regularization())
                or (not hopeless and self._climb("missed its residual"))
            ):
                if not np.isfinite(best[1]):
                    raise Singular("the Newton system has no finite solution")
                return best
            with self._context.resources.phase("factorization"):
                self._factor_or_climb()

    def _refined(self, rhs: Vector, target: float, first: Vector | None) -> tuple[Vector, float]:
        elimination = self._elimination
        assert elimination is not None
        step = elimination.solve(rhs, target) if first is None else first
        residual = rhs - self._matrix.apply(step)
        size = norm(residual * self._weights)
        self.needs_refinement = not size <= target
        if not np.isfinite(size):
            return step, np.inf
        if size <= target or elimination.exhausted:
            return step, size
        correction, _ = self._gmres.solve(
            residual, 0.9 * target, elimination.patience, elimination.solve
        )
        refined = step + correction
        refined_size = norm((rhs - self._matrix.apply(refined)) * self._weights)
        # On a singular system GMRES buys the last few per cent with a huge step.
        return (refined, refined_size) if refined_size < max(0.5 * size, target) else (step, size)
