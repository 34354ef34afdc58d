"""Players who steer one linear system: over time, or over a square."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import as_count

if TYPE_CHECKING:
    from sparsegnep.games.model import Model

INPUTS = 2  # per player and step of the dynamic game
INPUT_LIMIT = 1.0  # on each input, summed over the players
SOURCE_WEIGHT = 1e-4  # the cost of a source, relative to that of missing the target
SOURCE_LIMIT = 30.0  # in either direction
STATE_LIMIT = 0.3  # below the peak of every target, so that it binds


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """The data of `dynamic_game`."""

    transition: Vector  # states × states
    input_effect: Vector  # players × states × inputs
    weight: Vector  # players × states
    target: Vector  # players × states
    initial_state: Vector


def draw_linear_system(players: int, states: int, seed: int) -> LinearSystem:
    """A chain of damped states, each coupled to its two neighbours."""
    players, states = as_count(players, "players"), as_count(states, "states")
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    return LinearSystem(
        transition=0.95 * np.eye(states) + 0.1 * (np.eye(states, k=1) - np.eye(states, k=-1)),
        # The root keeps the players' joint effect the same, however many they are.
        input_effect=0.3 * rng.normal(size=(players, states, INPUTS)) / np.sqrt(players),
        weight=rng.uniform(0.5, 1.5, (players, states)),
        target=rng.normal(size=(players, states)),
        initial_state=2 * rng.normal(size=states),
    )


def dynamic_game(players: int = 3, states: int = 4, horizon: int = 10, *, seed: int = 0) -> "Model":
    """An open-loop linear-quadratic game: the players pull one system towards their own targets.

    Args:
        players: Their number. Each has two inputs per step, and all share a limit of 1 on the sum
            of each.
        states: The number of the system's entries.
        horizon: The number of steps.
        seed: It draws the effect of the inputs, the costs and the initial state.

    Returns:
        A Model. Player i's inputs are `result.strategies[i].reshape(horizon, 2)`. The state ends x.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    horizon = as_count(horizon, "horizon")
    system, model = draw_linear_system(players, states, seed), Model()
    controllers = model.players(players, "player")
    inputs = controllers.variable((horizon, INPUTS), name="inputs")
    push = controllers.sum(controllers.data(system.input_effect) @ inputs.T)
    path = model.state((states, horizon), name="path")
    previous = ca.horzcat(system.initial_state, path[:, :-1])
    model.define(path, path == system.transition @ previous + push)
    errors = ca.sum2((path - controllers.data(system.target)) ** 2)
    controllers.minimize(ca.dot(controllers.data(system.weight), errors) + ca.sumsqr(inputs))
    model.subject_to(controllers.sum(inputs) <= INPUT_LIMIT, name="input limit")
    return model


@dataclass(frozen=True, eq=False)
class Plate:
    """The data of `poisson_game`, on the inner points of a grid over the unit square."""

    spacing: float
    laplacian: Sparse  # points × points: minus the Laplacian, with zero on the boundary
    quadrants: list[Sparse]  # per player, points × own points: 1 where each source acts
    target: Vector  # players × points


def draw_plate(side: int, seed: int) -> Plate:
    """Each player's target is a bump of random height over its own quadrant."""
    side, rng = as_count(side, "side", 2), np.random.default_rng(as_count(seed, "seed", 0))
    spacing = 1 / (side + 1)
    ticks = spacing * np.arange(1, side + 1)
    east, north = np.tile(ticks, side), np.repeat(ticks, side)
    owner = 2 * (east > 0.5) + (north > 0.5)
    bumps = [
        np.exp(-8 * ((east - peak_east) ** 2 + (north - peak_north) ** 2))
        for peak_east in (0.3, 0.7)
        for peak_north in (0.3, 0.7)
    ]
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    at_point = sparse.eye_array(side**2, format="csc")
    return Plate(
        spacing=spacing,
        laplacian=sparse.kronsum(line, line, format="csc") / spacing**2,
        quadrants=[at_point[:, owner == player] for player in range(4)],
        target=rng.uniform(0.5, 1.5, (4, 1)) * np.array(bumps),
    )


def poisson_game(side: int = 16, *, seed: int = 0) -> "Model":
    """Four players each control the source of a Poisson equation on one quadrant of a square.

    Each wants the solution near its own target, and all share an upper bound on it.

    Args:
        side: The grid has side × side inner points, at least 2 × 2.
        seed: It draws the heights of the targets.

    Returns:
        A Model. The players hold the south-west, north-west, south-east and north-east quadrants;
        with an odd `side`, the middle lines count as south and west. `result.strategies[i]` is the
        source at player i's points: row by row from the south, each row from the west.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    plate, model = draw_plate(side, seed), Model()
    state, heating = model.state(side**2, ub=STATE_LIMIT, name="state"), 0
    for index, (quadrant, target) in enumerate(zip(plate.quadrants, plate.target, strict=True)):
        player = model.player(f"quadrant {index}")
        source = player.variable(
            quadrant.shape[1], lb=-SOURCE_LIMIT, ub=SOURCE_LIMIT, name="source"
        )
        squares = ca.sumsqr(state - target) + SOURCE_WEIGHT * ca.sumsqr(source)
        player.minimize(plate.spacing**2 / 2 * squares)  # an integral, whatever the grid
        heating += ca.DM(sparse.csc_matrix(quadrant)) @ source  # CasADi takes no sparse arrays
    model.define(state, ca.DM(sparse.csc_matrix(plate.laplacian)) @ state == heating)
    return model
