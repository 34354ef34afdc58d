"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from math import nan
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.optimality import Residuals
from sparsegnep.certify.status import Status
from sparsegnep.solver.options import Options


class Kind(StrEnum):
    """The moves that the history tells apart."""

    START = "start"
    POTENTIAL_REDUCTION = "potential reduction"
    PREDICTOR_CORRECTOR = "predictor-corrector"
    SHIFT = "shift"
    DESCENT = "descent"
    ACTIVE_SET = "active set"
    POLISH = "polish"
    REWIND = "rewind"
    RESTART = "restart"


@dataclass(frozen=True, kw_only=True)
class Record:
    """Entry k of the history: z^k, the step that led to it, and the system solved at it."""

    residual: float  # ‖H‖
    potential: float  # ψ; NaN outside Z_I
    mu: float
    smallest: float  # the least of the rows of H that the method keeps positive
    largest: float  # the largest magnitude in z
    kind: str = Kind.START.value  # of the step that led here
    eta: float = nan
    step: float = 1.0
    note: str = ""
    sigma: float = nan
    delta: float = 0.0  # δ_k; 0 in exact mode
    floored: bool = False
    linear_residual: float = 0.0  # ‖ρ‖ / ‖H‖, in the norm that δ_k refers to
    krylov_iterations: int = 0


class _Joined:
    """A field that may be given as a tuple of pieces, which are joined when it is first read."""

    def __get__(self, result: Any, owner: type) -> Vector:
        if result is None:
            raise AttributeError("z has no default")
        if isinstance(z := vars(result)["z"], tuple):
            z = vars(result)["z"] = np.concatenate(z)
        return z

    def __set__(self, result: Any, z: Vector | tuple[Vector, ...]) -> None:
        vars(result)["z"] = z


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What `solve` returns: the last iterate, and how it was reached.

    Read `success` first, then `x`. For a Model, `Model.value` gives any expression.

    Attributes:
        status: How the solve ended.
        message: The same in words, with advice.
        z: The whole iterate, in the layout of `KKTSystem`.
        sizes: Each player's number of variables.
        costs: Each player's cost.
        multipliers: An array per constraint. At least 0 for one-sided rows; otherwise upper minus
            lower.
        bound_multipliers: Per variable, upper minus lower.
        residuals: The relative errors `primal`, `dual` and `complementarity`.
        history: A record per iterate.
        conflict: If the game is infeasible, the names of constraints that cannot hold together.
        method: As given to `solve`.
        tol: As given to `solve`.
        options: As given to `solve`.
        weights: As given to `solve`.
        parameters: The values of a Model's parameters.
        linear_solver: The one that ran last.
        seconds: The time by phase, and in "total".
        totals: On MPI ranks, what a game needs of the others to read this result; else None.
    """

    status: Status
    message: str
    z: _Joined = _Joined()  # a vector several times as long as x, which few users read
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
    totals: Vector | None = None  # on ranks: what a game needs of the others to read this result

    @property
    def x(self) -> Vector:
        """All players' variables, then any states and prices."""
        z = vars(self)["z"]
        return z[0] if isinstance(z, tuple) else z[: len(self.bound_multipliers)]

    @property
    def strategies(self) -> list[Vector]:
        """Each player's part of x."""
        return np.split(self.x, np.cumsum(self.sizes))[:-1]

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
