"""The last iterate of a result, evaluated again."""

from typing import Any

from sparsegnep.games.solved import SolvedGame
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.result import Result


def final_point(game: Any, result: Result) -> Point:
    """In the problem that its steps worked on, but in the user's units."""
    solved = SolvedGame(game, result)
    return evaluate(solved.problem, solved.iterate, result.method == "accelerated")
