"""How the equilibrium of a matrix or callback game moves when its terms are shifted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import Constraint
from sparsegnep.games.game import Game
from sparsegnep.games.inputs import as_floats, as_matrix
from sparsegnep.games.shifts import ShiftedGame, Shifts
from sparsegnep.problem.patterns import diagonal_matrix
from sparsegnep.solver.result import Result


def derivative(
    game: Game,
    result: Result,
    of: Any = None,
    *,
    gradient: Any = None,
    limits: Mapping[Any, Any] | None = None,
    lb: Any = None,
    ub: Any = None,
) -> Vector:
    """How an equilibrium moves with parameters that shift the game's terms.

    Each shift is a derivative by the parameters: a dense or sparse matrix with a column for
    each, or a vector if there is only one.

    Args:
        game: A Game or QuadraticGame. A Model has a `derivative` of its own.
        result: A solved result of it.
        of: None for x, a matrix C for C @ x, or one of `game.constraints` for its multipliers.
        gradient: The shift of the players' gradient, such as `c` of a QuadraticGame.
        limits: For some constraints, or their indices, the shift of both `lb` and `ub`.
        lb: The shift of the variables' lower bounds.
        ub: And of their upper bounds.

    Returns:
        An array, entries of `of` x parameters, with the warnings and refusals of
        `Model.derivative`.
    """
    if not isinstance(game, Game):
        raise ValueError(f"game must be a Game, not {type(game).__name__}; see Model.derivative")
    shifted, n = ShiftedGame(game, result), len(game.lb)
    given = {"gradient": gradient, "lb": lb, "ub": ub}
    shifts = {name: _as_shift(value, n, name) for name, value in given.items() if value is not None}
    if not isinstance(limits, Mapping | None):
        raise ValueError("limits must be a dict that gives the shift for each of some constraints")
    offsets, of_limits = shifted.constraints.offsets, {}
    for constraint, value in (limits or {}).items():
        index = _index(game, constraint, "each key of limits")
        rows = offsets[index + 1] - offsets[index]
        of_limits[index] = _as_shift(value, rows, f"limits[{index}]")
    counts = {shift.shape[1] for shift in (*shifts.values(), *of_limits.values())}
    if len(counts) != 1:
        raise ValueError("give gradient, limits, lb or ub, with one number of columns for all")
    (count,) = counts
    if of_limits:
        blocks = (
            of_limits.get(i, sparse.csr_array((n, count))) for i, n in enumerate(np.diff(offsets))
        )
        shifts["row_lb"] = shifts["row_ub"] = sparse.vstack(list(blocks), format="csr")
    if isinstance(of, Constraint):
        outputs, what = shifted.of_multipliers(_index(game, of, "of")), "the multiplier"
    elif of is None:
        outputs, what = shifted.of_x(diagonal_matrix(np.ones(n))), "x"
    else:
        outputs, what = shifted.of_x(as_matrix(of, "of", (None, n))), "of @ x"
    return shifted.answer(shifted.question(Shifts(count, **shifts), outputs), what)


def _as_shift(value: Any, rows: int, name: str) -> Sparse:
    if not sparse.issparse(value):
        value = as_floats(value, name)
        value = np.full(rows, value) if value.ndim == 0 else value
    return as_matrix(value.reshape((-1, 1)) if value.ndim == 1 else value, name, (rows, None))


def _index(game: Game, constraint: Any, name: str) -> int:
    for index, item in enumerate(game.constraints):
        if constraint is item or (isinstance(constraint, int | np.integer) and constraint == index):
            return index
    raise ValueError(f"{name} must be one of the game's {len(game.constraints)} constraints")
