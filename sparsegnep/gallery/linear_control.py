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
    """An open-loop linear-quadratic game: `players` pull one system towards their own targets.

    The system has `states` entries and runs for `horizon` steps. Each player has two inputs per
    step, and all share a limit of 1 on the sum of each. `seed` draws the effect of the inputs,
    the costs and the initial state.

    Player i's part of x begins with its inputs:
    `result.strategies[i][: 2 * horizon].reshape(horizon, 2)`.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    horizon = as_count(horizon, "horizon")
    system, model = draw_linear_system(players, states, seed), Model()
    controllers = [model.player() for _ in range(players)]
    inputs = [
        ca.reshape(player.variable(INPUTS * horizon, name="inputs"), INPUTS, horizon)
        for player in controllers
    ]
    push = sum(effect @ own for effect, own in zip(system.input_effect, inputs, strict=True))
    for player, own_inputs, weight, target in zip(
        controllers, inputs, system.weight, system.target, strict=True
    ):
        # Each player has its own copy of the states. Shared dynamics would have one common
        # multiplier, though the players value the states differently: that is another game.
        path = ca.reshape(player.variable(states * horizon, name="states"), states, horizon)
        previous = ca.horzcat(system.initial_state, path[:, :-1])
        defect = path - system.transition @ previous - push
        player.subject_to(ca.vec(defect) == 0, name=f"dynamics of {player.name}")
        player.minimize(ca.sum2(ca.DM(weight).T @ (path - target) ** 2) + ca.sumsqr(own_inputs))
    model.subject_to(ca.vec(sum(inputs)) <= INPUT_LIMIT, name="input limit")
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

    Each wants the solution near its own target, and all share an upper bound on it. The grid has
    `side` × `side` inner points, at least 2 × 2. `seed` draws the heights of the targets.

    The players hold the south-west, north-west, south-east and north-east quadrants; with an odd
    `side`, the middle lines count as south and west. Player i's part of x, `result.strategies[i]`,
    begins with the source at its points: row by row from the south, each row from the west.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    plate, model = draw_plate(side, seed), Model()
    laplacian = ca.DM(sparse.csc_matrix(plate.laplacian))  # CasADi takes no sparse arrays
    players = [model.player(f"quadrant {index}") for index in range(4)]
    sources, responses = [], []
    for player, quadrant in zip(players, plate.quadrants, strict=True):
        source = player.variable(
            quadrant.shape[1], lb=-SOURCE_LIMIT, ub=SOURCE_LIMIT, name="source"
        )
        # The equation is linear, so each player can own the part of the state that it causes.
        response = player.variable(side**2, name="response")
        player.subject_to(
            laplacian @ response == ca.DM(sparse.csc_matrix(quadrant)) @ source,
            name=f"equation of {player.name}",
        )
        sources.append(source)
        responses.append(response)
    state = sum(responses)
    model.subject_to(state <= STATE_LIMIT, name="state limit")
    for player, source, target in zip(players, sources, plate.target, strict=True):
        squares = ca.sumsqr(state - target) + SOURCE_WEIGHT * ca.sumsqr(source)
        player.minimize(plate.spacing**2 / 2 * squares)  # an integral, whatever the grid
    return model
