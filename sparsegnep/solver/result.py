"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from math import nan

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.solver.options import Options


class Status(StrEnum):
    """How a solve ended; docs/statuses.md says what to do about each."""

    SOLVED = "solved"
    NOT_EQUILIBRIUM = "not_equilibrium"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    OUT_OF_MEMORY = "out_of_memory"


ADVICE = {
    Status.SOLVED: "",
    Status.NOT_EQUILIBRIUM: "Try another x0, or make that player's problem convex.",
    Status.INFEASIBLE: "Relax one of these constraints, or check their data.",
    Status.DIVERGED: "The game may have no equilibrium. Try bounds on x, or another x0.",
    Status.STALLED: "The game may have no equilibrium. Check the derivatives, or try another x0 "
    "or a larger tol.",
    Status.ITERATION_LIMIT: "Raise max_iter, or pass this result as x0 to go on.",
    Status.TIME_LIMIT: "Raise time_limit, or go on from a checkpoint or with this result as x0.",
    Status.INTERRUPTED: "To go on, use the checkpoint or pass this result as x0.",
    Status.OUT_OF_MEMORY: "Try linear_solver='krylov', aggregates for totals, or more memory.",
}


class Stop(Exception):
    """Ends the loop with a status."""

    def __init__(self, status: Status, reason: str, conflict: tuple[str, ...] = ()) -> None:
        super().__init__(f"{reason} {ADVICE[status]}".strip())
        self.status, self.conflict = status, conflict


@dataclass(frozen=True, kw_only=True)
class Record:
    """Entry k of the history: z^k, the step that led to it, and the system solved at it."""

    residual: float  # ‖H‖
    potential: float  # ψ; NaN outside Z_I
    mu: float
    smallest: float  # the least of the rows of H that the method keeps positive
    largest: float  # the largest magnitude in z
    kind: str = "start"  # of the step that led here
    eta: float = nan
    step: float = 1.0
    note: str = ""
    sigma: float = nan
    delta: float = 0.0  # δ_k; 0 in exact mode
    floored: bool = False
    linear_residual: float = 0.0  # ‖ρ‖ / ‖H‖, in the norm that δ_k refers to
    krylov_iterations: int = 0


@dataclass(frozen=True)
class Residuals:
    """Relative residuals of the user's problem, each the worst over all players."""

    primal: float
    dual: float
    complementarity: float

    def within(self, tol: float) -> bool:
        """Whether all three are at most `tol`; False for NaN."""
        return self.primal <= tol and self.dual <= tol and self.complementarity <= tol


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The last iterate, and how it was reached. See docs/reference.md."""

    status: Status
    message: str
    z: Vector
    sizes: Vector
    costs: Vector
    multipliers: tuple[Vector, ...]
    bound_multipliers: Vector
    residuals: Residuals
    history: tuple[Record, ...]
    conflict: tuple[str, ...]
    method: str
    tol: float
    options: Options
    weights: Vector | None
    parameters: Vector
    linear_solver: str
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def x(self) -> Vector:
        """All players' variables."""
        return self.z[: len(self.bound_multipliers)]

    @property
    def strategies(self) -> list[Vector]:
        """Each player's part of x."""
        return np.split(self.x, np.cumsum(self.sizes)[:-1])

    @property
    def success(self) -> bool:
        """Whether the status is "solved"."""
        return self.status == Status.SOLVED

    @property
    def iterations(self) -> int:
        """The number of moves made."""
        return max(len(self.history) - 1, 0)

    def __repr__(self) -> str:
        x = np.array2string(self.x, threshold=8, precision=6)
        return f"Result(status='{self.status}', iterations={self.iterations}, x={x})"
