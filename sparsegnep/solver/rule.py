"""What the loop asks of a step rule, and what all rules share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.resources import Resources
from sparsegnep.linalg.work import STEPS
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.merging import Merging, find_copies, merged
from sparsegnep.problem.transforms.presolve import presolved
from sparsegnep.solver.options import Settings
from sparsegnep.solver.point import Point, newton_matrix
from sparsegnep.solver.result import Record
from sparsegnep.solver.state import Move, State

LOOK_ALIKES = "separate multipliers for rows that only looked alike"
SEPARATE = "separate multipliers for copies"
EXACT = "exact steps"


@dataclass(frozen=True)
class Task:
    """A problem to solve, and how."""

    problem: Problem
    settings: Settings
    resources: Resources
    guess: Vector | None = None
    earlier: Iterate | None = None  # of a result to start from
    auxiliary: bool = False  # whether it only serves another solve, and so deserves no search


def true_copies(point: Point) -> Vector | None:
    """The copies to merge instead, if the point shows that some merged rows differ."""
    merging = point.problem.find(Merging)
    return merging.refined(point.original_x) if merging else None


class Rule(ABC):
    """Chooses the first point and each move."""

    linear: LinearSolver

    def __init__(self, task: Task, steps: int = STEPS) -> None:
        """Each problem that the rule opens is expected to take so many `steps`."""
        self.task, self.options, self._steps = task, task.settings.options, steps

    def open(self, copies: Vector | None = None) -> Problem:
        """The problem with these copies merged, by default all, and a linear solver for it."""
        problem = presolved(self.task.problem)
        if copies is None and self.options.merge_copies:
            copies = find_copies(problem)
        self.renew_linear_solver(problem)
        return problem if copies is None else merged(problem, copies)

    def open_apart(self) -> Problem:
        """The same with no copies merged."""
        return self.open(np.arange(self.task.problem.n_rows))

    def renew_linear_solver(self, problem: Problem, state: State | None = None) -> None:
        """Drop the factors and patterns so far, but go on with the plans of `state`."""
        context = Context(self.task.resources, self.options.backend, self._steps)
        mode, elimination = self.task.settings.linear_solver, self.options.elimination
        self.linear = LinearSolver(problem.players.owner, mode, elimination, context)
        if state is not None:
            self.linear.choice, self.linear.name = state.choice, state.linear_solver

    def turn_to_factors(self, state: State, at_any_cost: bool) -> bool:
        """Give up Krylov solves after a stall; False if there were none, or no factor will do."""
        if self.linear.is_direct:
            return False
        return self.linear.turn_to_factors(newton_matrix(state.point), at_any_cost=at_any_cost)

    @abstractmethod
    def start(self) -> State:
        """(S.0)."""

    @abstractmethod
    def has_converged(self, state: State) -> bool:
        """(S.1), with the judge's consent."""

    @abstractmethod
    def move(self, state: State) -> Move | None:
        """(S.2) and (S.3); None if they have stopped making progress."""

    @abstractmethod
    def recover(self, state: State) -> Move:
        """The way on from there; raises Stop if there is none."""

    @abstractmethod
    def finish(self, state: State) -> Move:
        """At a KKT point: a last improvement, or else raise the judge's verdict."""

    def annotate(self, record: Record, previous: Record | None, problem: Problem) -> Record:
        """Add to a new history entry what the rule knows before its next move."""
        return record
