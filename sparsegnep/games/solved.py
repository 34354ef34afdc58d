"""A game together with a result of it."""

from typing import Any

from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import Steering, as_game, result_x, steered
from sparsegnep.problem.transforms.presolve import as_solved


def require_whole(result: Any) -> None:
    """Raise ValueError for a result of MPI ranks."""
    if result.totals is not None:
        raise ValueError("result is one rank's part of a solution, but the whole is needed here")


class SolvedGame(CompiledGame):
    """`problem` is the one that the result's steps worked on, and `iterate` their last."""

    def __init__(self, game: Any, result: Any) -> None:
        self.game, self.result = as_game(game), result
        result_x(self.game, result)
        require_whole(result)
        super().__init__(self.game, result.weights)
        if self.problem.states and self.iterate_of(result) is None:
            self.game = steered(self.game, Steering.RELEASED)
            super().__init__(self.game, result.weights)
        if (original := self.iterate_of(result)) is None:
            raise ValueError("result must hold an iterate of this game, but its constraints differ")
        self._whole, self.original = self.problem, original
        self.problem, self.iterate = as_solved(
            self.problem, self.original, result.options.merge_copies
        )
