"""Looking for different equilibria of one game, from random weights and starts."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsegnep.analysis.verification import verify
from sparsegnep.annotations import Vector
from sparsegnep.api import solve
from sparsegnep.certify.scales import Scales
from sparsegnep.certify.status import Status
from sparsegnep.games.compilation import CompiledGame
from sparsegnep.games.game import Game, as_game, communicator
from sparsegnep.games.inputs import as_count
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.layout import shown
from sparsegnep.solver.options import Settings
from sparsegnep.solver.result import Result

# Of a variable's length: well above the error that a solve leaves where costs are as flat as x⁴.
APART = 1e-2
WEIGHT_SPREAD = 0.5, 4.0  # the range of the standard deviation of the weights' logarithms
START_SPREAD = 0.5, 4.0  # and of a start's distance from a known equilibrium, in radii
PATIENCE, LEAST_ITERATIONS = 3, 100  # of a later try: times the first one's iterations, at least
WARM_SHARE = 0.25  # of the tries: warm starts are quick, but stay on one branch of equilibria
SOLVES_PER_POINT, LEAST_SOLVES = 10, 60  # the default for `max_solves`
_OWN_CHOICES = ("weights", "checkpoint", "comm")


def equilibria(
    game: Any, count: int, *, seed: int = 0, max_solves: int | None = None, **arguments: Any
) -> list[Result]:
    """Find several different equilibria. There may always be more than it finds.

    The first try is a plain `solve`, which gives the variational equilibrium. The others draw
    Rosen's weights and starts at random. Each answer must pass `verify`.

    Args:
        game: A Model or a Game.
        count: The most equilibria to return.
        seed: For the random draws.
        max_solves: The most tries. By default ten times `count`, and at least 60.
        arguments: For `solve`, such as `tol`. An `x0` is for the first try, and a `time_limit`
            for all together.

    Returns:
        Results in the order found, each with its `weights`; perhaps fewer than `count`, or none.
        Any two differ in some variable by at least 1% of its size.
    """
    count = as_count(count, "count")
    budget = max(SOLVES_PER_POINT * count, LEAST_SOLVES) if max_solves is None else max_solves
    budget = as_count(budget, "max_solves")
    refused = [name for name in _OWN_CHOICES if arguments.get(name) is not None]
    for name in refused + ["comm"] * bool(communicator(game)):
        raise ValueError(f"equilibria solves many games in one process, and takes no {name}")
    search = _Search(game, as_count(seed, "seed", 0), arguments)
    with suppress(_Stopped):
        search.solve_plainly()
        for _ in range(budget - 1):
            if len(search.found) == count:
                break
            search.solve_at_random()
    return [point.result for point in search.found]


class _Stopped(Exception):
    """By the time limit or a signal, or since no point is feasible."""


class _Point(NamedTuple):
    """A result, with two sizes for each variable in its own unit."""

    result: Result
    length: Vector  # the amount from which it matters
    radius: Vector  # how far it must move for the marginal costs to be others


def _measured(game: Game, result: Result) -> _Point:
    compiled = CompiledGame(game, result.weights)
    problem, iterate = compiled.problem, compiled.iterate_of(result)
    assert iterate is not None
    with np.errstate(all="ignore"):
        x = problem.bounds.keep_inside(iterate.x)
        scales = Scales(problem, x, iterate.dual[problem.bounds.count :])
        radius = np.maximum(scales.length, np.where(scales.reach < np.inf, scales.reach, 0.0))
        radius[radius == 0] = 1.0  # where nothing tells a size, any will do for a start
        return _Point(result, shown(problem, scales.length), shown(problem, radius))


def _are_apart(one: _Point, other: _Point) -> bool:
    length = np.maximum(one.length, other.length)
    return bool((np.abs(one.result.x - other.result.x) > APART * length)[length > 0].any())


class _Search:
    """The equilibria found so far."""

    def __init__(self, game: Any, seed: int, arguments: dict[str, Any]) -> None:
        limit = Settings(time_limit=arguments.pop("time_limit", None)).time_limit
        self._time_left = Resources(time_limit=limit).time_left
        self._game, self._random = as_game(game), np.random.default_rng(seed)
        self._problem = CompiledGame(self._game).problem
        self._x0, self._arguments = arguments.pop("x0", None), arguments
        self.found: list[_Point] = []

    def _solved(self, x0: Any, **changes: Any) -> Result:
        result = solve(self._game, x0, time_limit=self._time_left(), **self._arguments | changes)
        if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.INFEASIBLE):
            raise _Stopped
        return result

    def solve_plainly(self) -> None:
        """It sets the patience for the later tries."""
        result = self._solved(self._x0)
        self._keep_if_new(result)
        needed = result.iterations if result.success else 0
        self._arguments.setdefault("max_iter", max(PATIENCE * needed, LEAST_ITERATIONS))

    @cached_property
    def _first_iterate(self) -> _Point:
        """It stands in for an equilibrium until there is one."""
        return _measured(self._game, self._solved(self._x0, max_iter=0))

    def solve_at_random(self) -> None:
        """With new weights, from a known equilibrium or from a new start round it."""
        known = self.found[self._random.integers(len(self.found))] if self.found else None
        weights = self._weights()
        is_warm = known is not None and weights is not None and self._random.random() < WARM_SHARE
        known = known or self._first_iterate
        try:
            result = self._solved(known.result if is_warm else self._near(known), weights=weights)
        except ValueError:  # the game is not defined at that start
            return
        self._keep_if_new(result)

    def _spread(self, limits: tuple[float, float]) -> float:
        return float(np.exp(self._random.uniform(*np.log(limits))))

    def _weights(self) -> Vector | None:
        """Price takers all face the same prices, and so keep the weight 1."""
        players = self._problem.players
        is_strategic = ~players.price_takers[players.real]
        if len(is_strategic) < 2 or not is_strategic.any():
            return None
        draws = self._random.standard_normal(len(is_strategic)) * is_strategic
        return np.exp(self._spread(WEIGHT_SPREAD) * draws)

    def _near(self, point: _Point) -> Vector:
        """A start that is uniform in a box round the point, within the bounds."""
        bounds, x = self._problem.bounds, point.result.x
        lb, ub = shown(self._problem, bounds.lb), shown(self._problem, bounds.ub)
        radius = self._spread(START_SPREAD) * point.radius
        return np.asarray(self._random.uniform(*np.clip([x - radius, x + radius], lb, ub)))

    def _keep_if_new(self, result: Result) -> None:
        if not result.success:
            return
        point = _measured(self._game, result)
        is_new = all(_are_apart(point, other) for other in self.found)
        if is_new and verify(self._game, result, time_limit=self._time_left()):
            self.found.append(point)
