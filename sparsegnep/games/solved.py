"""A game together with a result of it."""

from typing import Any

from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import as_game, result_x
from sparsegnep.problem.layout import packed_size, unpack
from sparsegnep.problem.transforms.presolve import as_solved


class SolvedGame(CompiledGame):
    """`problem` is the one that the result's steps worked on, and `iterate` their last."""

    def __init__(self, game: Any, result: Any) -> None:
        self.game, self.result = as_game(game), result
        result_x(self.game, result)
        if result.totals is not None:
            raise ValueError(
                "result is one rank's part of a solution, but the whole is needed here"
            )
        super().__init__(self.game, result.weights)
        if len(result.z) != packed_size(self.problem):
            raise ValueError("result must hold an iterate of this game, but its constraints differ")
        self._whole = self.problem
        self.original, _ = unpack(self.problem, result.z)
        self.problem, self.iterate = as_solved(
            self.problem, self.original, result.options.merge_copies
        )
