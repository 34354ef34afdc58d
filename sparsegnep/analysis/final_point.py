"""The last iterate of a result, evaluated again."""

from typing import Any

from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import as_game, result_x
from sparsegnep.problem.layout import packed_size, unpack
from sparsegnep.problem.transforms.merging import copies_with_one_multiplier, merged
from sparsegnep.problem.transforms.splitting import split
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.result import Result


def final_point(game: Any, result: Result) -> Point:
    """Copies of a row are merged if the run gave them one multiplier."""
    result_x(as_game(game), result)
    if result.totals is not None:
        raise ValueError("result is one rank's part of a solution, but the whole is needed here")
    problem = CompiledGame(game, result.weights).problem
    if len(result.z) != packed_size(problem):
        raise ValueError("result must hold an iterate of this game, but its constraints differ")
    iterate, _ = unpack(problem, result.z)
    problem = split(problem)
    if result.options.merge_copies:
        copies = copies_with_one_multiplier(problem, iterate.dual[problem.bounds.count :])
        problem = merged(problem, copies)
    return evaluate(problem, problem.from_original(iterate), result.method == "accelerated")
