"""What the loop asks of a step rule, and what all rules share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from sparsegnep.annotations import Vector
from sparsegnep.games.game import Game
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.newton.backends.factorization import Context
from sparsegnep.newton.linear_solver import LinearSolver
from sparsegnep.newton.resources import Resources
from sparsegnep.solver.options import Settings
from sparsegnep.solver.result import Record, Result
from sparsegnep.solver.state import Move, State


@dataclass(frozen=True)
class Task:
    """A game to solve, and how."""

    game: Game
    settings: Settings
    resources: Resources
    weights: Vector | None = None
    guess: Vector | None = None
    earlier: Vector | None = None  # the z of a result to start from
    solve: Callable[["Task"], Result] | None = None  # for auxiliary games


class Rule(ABC):
    """Chooses the first point and each move."""

    form: StandardForm  # of the user's game
    linear: LinearSolver

    def __init__(self, task: Task) -> None:
        self.task, self.options = task, task.settings.options

    def open(self, merge: bool) -> StandardForm:
        """The game's standard form, with a fresh linear solver for it."""
        merge = merge and self.options.merge_copies
        self.form = StandardForm(self.task.game, self.task.weights, merge=merge)
        self.renew_linear_solver(self.form)
        return self.form

    def renew_linear_solver(self, form: StandardForm) -> None:
        """Drop the factors and patterns so far, for those of `form`."""
        context = Context(self.task.resources, self.options.backend)
        self.linear = LinearSolver(
            form.player, self.task.settings.linear_solver, self.options.elimination, context
        )

    @abstractmethod
    def start(self) -> State:
        """(S.0)."""

    @abstractmethod
    def has_converged(self, state: State) -> bool:
        """(S.1)."""

    @abstractmethod
    def move(self, state: State) -> Move:
        """(S.2) and (S.3); raises Stop when it gives up."""

    @abstractmethod
    def finish(self, state: State) -> Move:
        """At a KKT point: a last improvement, or else raise Stop with the verdict."""

    def whole(self, state: State) -> State:
        """The state in the user's own game."""
        return state

    def annotate(self, record: Record, previous: Record | None, form: StandardForm) -> Record:
        """Add to a new history entry what the rule knows before its next move."""
        return record
