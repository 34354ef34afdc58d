"""How a solve ends."""

from enum import StrEnum
from typing import Any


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

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, "", self.conflict), {"args": self.args}
