"""The last iterate of a result, evaluated again."""

from typing import Any

from sparsegnep.games.game import as_game, result_x
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.solver.point import Point, evaluate, packed_size, unpack
from sparsegnep.solver.result import Result


def final_point(game: Any, result: Result) -> Point:
    """Copies of a row are merged if the run gave them one multiplier."""
    game = as_game(game)
    result_x(game, result)
    separate = any("separate multipliers" in record.note for record in result.history)
    form = StandardForm(game, result.weights, merge=result.options.merge_copies and not separate)
    if len(result.z) != packed_size(form):
        raise ValueError("result must hold an iterate of this game, but its constraints differ")
    x, dual, slack, _ = unpack(form, result.z)
    return evaluate(form, x, dual, slack, result.method == "accelerated")
