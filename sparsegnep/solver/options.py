"""Settings of a solve, checked when they are made."""

import math
from dataclasses import dataclass

from sparsegnep.games.inputs import as_choice, as_count, as_number

PAPER_ZETA, PAPER_DELTA = 1.5, 0.4  # Section 7: ζ / m and δ
DELTA_SHARE = 0.8  # of its limit 2 - ζ/m, as there


@dataclass(frozen=True, kw_only=True)
class Options:
    """Finer settings of `solve`. Numbers in brackets are those of the paper.

    Attributes:
        gamma: The share γ of the predicted fall of ψ that a step of Algorithm 1 must reach.
        zeta: The weight ζ of the residual in ψ, in (m, 2m). By default ⌈3m/2⌉.
        sigma0: The first centring parameter σ₀.
        eta: The factor η by which Algorithm 1 shortens a step.
        c_hat: ĉ of (18).
        delta: δ of (18), in (0, 2 - ζ/m). By default 0.4.
        c_tilde: c̃ of (A8).
        strict_forcing: Whether the accelerated method's Krylov solves obey (A8).
        merge_copies: Whether identical own constraints share a multiplier at first.
        working_set: Whether a large game of flows may be solved on a few of its arcs.
        elimination: What the linear solver solves for: "auto", "reduced", "primal" or "augmented".
        backend: What factors: "auto", "supernodal", "qdldl", "cholmod" or "superlu".
        threads: By default those of the Slurm allocation, else all usable cores.
        memory_limit: The bytes that one factorisation may take. By default all that is free.
        checkpoint_interval: The seconds between two checkpoints.
    """

    gamma: float = 0.01
    zeta: float | None = None
    sigma0: float = 0.1
    eta: float = 0.5
    c_hat: float = 1.0
    delta: float | None = None
    c_tilde: float = 1.0
    strict_forcing: bool = False
    merge_copies: bool = True
    working_set: bool = True
    elimination: str = "auto"
    backend: str = "auto"
    threads: int | None = None
    memory_limit: float | None = None
    checkpoint_interval: float = 300.0

    def __post_init__(self) -> None:
        for name in ("gamma", "sigma0", "eta"):
            as_number(getattr(self, name), name, 0, 1)
        for name in ("c_hat", "c_tilde"):
            as_number(getattr(self, name), name)
        for name, below in (("zeta", math.inf), ("delta", 1), ("memory_limit", math.inf)):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name, 0, below)
        for name in ("strict_forcing", "merge_copies", "working_set"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        as_choice(self.elimination, "elimination", ("auto", "reduced", "primal", "augmented"))
        as_choice(self.backend, "backend", ("auto", "supernodal", "qdldl", "cholmod", "superlu"))
        as_number(self.checkpoint_interval, "checkpoint_interval", closed=True)
        if self.threads is not None:
            as_count(self.threads, "threads")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `solve` that steer the loop."""

    method: str = "accelerated"
    linear_solver: str = "auto"
    tol: float = 1e-8
    max_iter: int = 500
    time_limit: float | None = None
    options: Options = Options()

    def __post_init__(self) -> None:
        as_choice(self.method, "method", ("accelerated", "linear", "superlinear"))
        as_choice(self.linear_solver, "linear_solver", ("auto", "direct", "krylov"))
        as_number(self.tol, "tol")
        as_count(self.max_iter, "max_iter", 0)
        if self.time_limit is not None and self.time_limit != math.inf:
            as_number(self.time_limit, "time_limit", closed=True)
        if not isinstance(self.options, Options):
            raise ValueError(f"options must be an Options, not {type(self.options).__name__}")


def choose_zeta(options: Options, m: int) -> float:
    """ζ in (m, 2m). Section 7's ⌈3m/2⌉ leaves that range for m = 1."""
    if m == 0:  # no logarithms: any ζ gives the damped Newton method
        return 1.0
    if options.zeta is None:
        return float(math.ceil(PAPER_ZETA * m)) if m > 1 else PAPER_ZETA
    return as_number(options.zeta, f"zeta, for a game with m = {m} inequalities,", m, 2 * m)


def choose_delta(options: Options, m: int) -> float:
    """δ in (0, 2 - ζ/m), as Theorem 5.2 requires."""
    limit = 2 - choose_zeta(options, m) / m if m else 1.0
    if options.delta is None:
        return PAPER_DELTA if limit > PAPER_DELTA else DELTA_SHARE * limit
    return as_number(options.delta, "delta, which must stay below 2 - zeta/m,", 0, limit)
