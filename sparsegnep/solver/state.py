"""Everything that the next step depends on. It is immutable, so a stop never tears it."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from math import inf, nan

from sparsegnep.certify.optimality import Assessment, Findings, assess
from sparsegnep.kkt.form import Choice
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Direction, Point
from sparsegnep.solver.result import Kind, Record
from sparsegnep.solver.steps.newton_system import Accuracy


class Recovery(StrEnum):
    """The ways on from a run that has stalled."""

    REWIND = "rewind"
    SEARCH = "search"
    RESTART = "restart"
    COLD = "cold"  # without the guess, after which all others may be tried again


@dataclass(frozen=True)
class Watch:
    """The watchdog's memory."""

    recoveries: tuple[Recovery, ...] = ()  # all so far
    current: float = inf  # the scaled residual
    first: float = inf  # at the start of this run
    best: float = inf  # its least value in this run
    mark: float = inf  # that residual when it last halved
    idle: float = 0  # steps since then, as the watchdog counts them
    safe: bool = False  # whether Algorithm 1's steps are being taken
    on_active_set: bool = False  # whether a warm start still takes steps on its active set
    fewest_turned: float = inf  # the fewest pairs that changed sides in one of those
    misled: bool = False  # whether the judge finds far larger residuals than the merit
    damping: float = 0.0  # the weight of the proximal term
    judge_below: float = inf  # the residual at which the judge's last refusal may be lifted
    extra_steps: int = 0  # taken after the tolerance was met


@dataclass(frozen=True)
class State:
    """z^k, and the solver's memory."""

    point: Point
    scaling: DualScaling | None = None  # None unless the point's problem is equilibrated
    best: Point | None = None
    watch: Watch = Watch()
    choice: Choice = Choice()  # noqa: RUF009 (it is immutable)
    linear_solver: str = ""
    history: tuple[Record, ...] = ()

    @property
    def original(self) -> Iterate:
        """The iterate in the problem that was asked."""
        return self.point.problem.to_original(self.point.iterate)

    @property
    def is_judged(self) -> bool:
        """Whether `assessment` is at hand."""
        return "assessment" in vars(self)

    @cached_property
    def assessment(self) -> Assessment:
        """What the judge finds there."""
        problem, (x, dual, _) = self.point.problem.original, self.original
        return assess(problem, x, dual[problem.bounds.count :])

    @property
    def findings(self) -> Findings:
        """As much of that as a verdict needs."""
        return self.assessment


@dataclass(frozen=True)
class Move:
    """A proposed step to `state`."""

    state: State
    kind: Kind
    direction: Direction | None = None  # None unless a linear solve led there
    length: float = 1.0
    eta: float = nan
    sigma: float = nan
    accuracy: Accuracy = field(default_factory=Accuracy)
    note: str = ""
