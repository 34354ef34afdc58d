"""What every form of the Newton system offers, and the plans that name them."""

from abc import ABC, abstractmethod
from enum import StrEnum
from typing import NamedTuple

from sparsegnep.annotations import Vector
from sparsegnep.kkt.matrix import NewtonMatrix

PRODUCTS = 100  # that a Krylov solve gets, before it must show that it is making progress
# Products per step to expect: under a preconditioner that surely suits the game, and otherwise.
FEW_PRODUCTS, MANY_PRODUCTS = 4, 30


class Method(StrEnum):
    """How a form is solved: by a factorisation, or by Krylov iterations under a preconditioner."""

    LDL = "ldl"  # of the nearest symmetric matrix
    LU = "lu"  # with static pivots
    PIVOTED = "pivoted"
    DIAGONAL = "diagonal"
    MULTIGRID = "multigrid"
    SUPERBASIC = "superbasic"  # the variables or cycles that are still free to move
    SHARED_OPERATOR = "shared operator"
    SHARED_OPERATOR_PIVOTED = "shared operator, pivoted"


class Plan(NamedTuple):
    """One way to solve a Newton system."""

    elimination: str  # as in Options
    method: Method
    stiff: bool = False  # whether to regularise so much that any order of pivots is stable

    @property
    def is_direct(self) -> bool:
        """Whether it factors the whole system."""
        return self.method in (Method.LDL, Method.LU, Method.PIVOTED)

    def __str__(self) -> str:
        return f"{self.elimination}/{'stiff ' * self.stiff}{self.method}"


Plans = tuple[Plan, ...]


class Choice(NamedTuple):
    """All that a linear solver carries from one step to the next."""

    plans: Plans = ()  # the one in use, and then its fallbacks
    rent: float = 0.0  # the work of all Krylov steps so far
    price: float = 0.0  # that of a step by factors, when it was last counted; inf if none fits

    @property
    def is_direct(self) -> bool:
        """Whether the plan in use factors the whole system."""
        return bool(self.plans) and self.plans[0].is_direct


class Form(ABC):
    """An approximate inverse of a NewtonMatrix, acting on (dx, dv)."""

    iterations = 0  # of its own Krylov solves since `factor`
    exhausted = False  # whether the last of those ran out of steps
    patience = MANY_PRODUCTS  # the steps of an outer GMRES that are worth spending on it

    @property
    @abstractmethod
    def name(self) -> str:
        """As in `Result.linear_solver`."""

    @abstractmethod
    def factor(self, matrix: NewtonMatrix, weights: Vector) -> None:
        """Prepare for a regularised matrix, whose residuals count by `weights`."""

    @abstractmethod
    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        """A step. Krylov iterations aim at a weighted residual of `tolerance`."""

    def step_work(self, matrix: NewtonMatrix, budget: float) -> float:
        """The counted work of one step, if it is direct. Beyond `budget`, an estimate will do."""
        raise TypeError(f"the work of {self.name} is not known beforehand")


class Rewriting(ABC):
    """Turns the matrices of one pattern into others that give the same step, but factor faster."""

    def holds(self, matrix: NewtonMatrix) -> bool:
        """Whether it still suits these values. It may read them, and so comes before each call."""
        return True

    @abstractmethod
    def __call__(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """The new matrix, which `reduced` and `expanded` then refer to."""

    def reduced(self, rhs: Vector) -> Vector:
        """The new matrix's right-hand side."""
        return rhs

    def expanded(self, step: Vector, rhs: Vector) -> Vector:
        """The given matrix's step for this `rhs`, from that of the new matrix."""
        return step
