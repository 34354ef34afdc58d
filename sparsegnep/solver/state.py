"""Everything that the next step depends on. It is immutable, so a stop never tears it."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf, nan

from sparsegnep.solver.point import Direction, Point
from sparsegnep.solver.result import Record, Residuals
from sparsegnep.solver.scaling import Scaling, local_scaling
from sparsegnep.solver.steps.newton_system import Accuracy
from sparsegnep.solver.stopping import relative_residuals


@dataclass(frozen=True)
class Watch:
    """The watchdog's memory, in plain numbers."""

    attempt: str = "first"  # the remedy that started this run
    tried: str = ""  # all remedies so far, separated by spaces
    current: float = inf  # the scaled residual
    best: float = inf  # its least value in this run
    mark: float = inf  # that residual when it last fell by the required factor
    idle: int = 0  # steps since then
    safe: bool = False  # whether Algorithm 1's steps are being taken
    together: bool = False  # whether all lanes must take one step
    feasible: bool = False  # whether feasibility is settled
    rewinds: int = 0
    extra_steps: int = 0  # taken after the tolerance was met


@dataclass(frozen=True)
class Round:
    """What was known when the working set was chosen."""

    gap: float  # to the cheapest paths, relative to ...
    paid: float  # ... cost times flow
    first_merit: float
    mark: float  # the gap when it last halved
    idle: int  # rounds since then
    setbacks: int  # all rounds so far in which it did not halve


@dataclass(frozen=True)
class State:
    """z^k, and the solver's memory."""

    point: Point
    scaling: Scaling | None = None  # None for the paper's methods
    best: Point | None = None
    watch: Watch = Watch()
    ladder: tuple[str, ...] = ()
    linear_solver: str = ""
    history: tuple[Record, ...] = ()
    round: Round | None = None  # None unless the points are on a working set

    @cached_property
    def residuals(self) -> Residuals:
        """Those of the stopping test, in the point's own game."""
        return relative_residuals(self.point, self.scaling or local_scaling(self.point))


@dataclass(frozen=True)
class Move:
    """A proposed step to `state`."""

    state: State
    kind: str
    direction: Direction | None = None  # None for a jump
    length: float = 1.0
    eta: float = nan
    sigma: float = nan
    accuracy: Accuracy = field(default_factory=Accuracy)
    note: str = ""
