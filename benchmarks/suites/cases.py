"""One problem of a suite, and what becomes of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import sparsegnep as sg

from ..measures import ONE_CORE

SECONDS = 20  # per problem and solver
RIGHT, FALSE, UNSOLVED = "right", "false", "unsolved"
VERDICTS = ("solved", "infeasible")
NO_EQUILIBRIUM = ("diverged", "stalled", "not_equilibrium")


@dataclass(frozen=True)
class Answer:
    status: str
    x: np.ndarray
    iterations: int


@dataclass(frozen=True)
class Case:
    """`accepts` judges an x. Each of the `peers` sets itself up, and returns a call to time."""

    game: object
    accepts: Callable = lambda x: False
    x0: object = None
    statuses: tuple = ("solved",)
    peers: dict = field(default_factory=dict)
    weights: object = None

    def grade(self, answer):
        if answer.status in self.statuses and (answer.status != "solved" or self.accepts(answer.x)):
            return RIGHT
        return FALSE if answer.status in VERDICTS else UNSOLVED

    def solve(self):
        arguments = {"weights": self.weights, "time_limit": SECONDS, "options": ONE_CORE}
        try:
            result = sg.solve(self.game, self.x0, **arguments)
        except ValueError:  # a start at which the formulas overflow
            return Answer("refused", self.x0, 0)
        return Answer(str(result.status), result.x, result.iterations)


@dataclass(frozen=True)
class Outcome:
    grade: str
    status: str
    iterations: int
    seconds: float


def attempt(case, solver="sparsegnep"):
    """The time leaves out differentiating formulas, for us as for a peer."""
    if solver == "sparsegnep":
        sg.KKTSystem(case.game)
    run = case.solve if solver == "sparsegnep" else case.peers[solver]()
    started = time.perf_counter()
    answer = run()
    seconds = time.perf_counter() - started
    grade = case.grade(answer)
    late = grade == RIGHT and seconds > SECONDS
    return Outcome(UNSOLVED if late else grade, answer.status, answer.iterations, seconds)
