"""Vehicles that plan their paths around each other."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_count

if TYPE_CHECKING:
    from sparsegnep.games.model import Model

INPUTS = 2  # rate of turn, acceleration
STATES = 4  # east, north, heading, speed
INPUT_LIMIT = 2.0  # in either direction
SAFE_DISTANCE = 1.0
DURATION = 5.0  # fixed, so that a longer horizon refines the same manoeuvre
DELAY_WEIGHT = 0.1  # the cost of being far from the destination on the way, relative to the end


@dataclass(frozen=True, eq=False)
class Journeys:
    """The data of `crossing_vehicles`."""

    initial_state: Vector  # vehicles × states
    destination: Vector  # vehicles × 2


def draw_journeys(vehicles: int, seed: int) -> Journeys:
    """Vehicles on a rough circle, which head roughly for its centre."""
    vehicles = as_count(vehicles, "vehicles")
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    angle = 2 * np.pi * (np.arange(vehicles) + rng.uniform(-0.2, 0.2, vehicles)) / vehicles
    place = rng.uniform(4, 6, (vehicles, 1)) * np.column_stack([np.cos(angle), np.sin(angle)])
    heading = angle + np.pi + rng.uniform(-0.2, 0.2, vehicles)
    speed = rng.uniform(1, 2, vehicles)
    return Journeys(np.column_stack([place, heading, speed]), destination=-place)


def crossing_vehicles(vehicles: int = 3, horizon: int = 20, *, seed: int = 0) -> "Model":
    """Unicycles start on a circle and cross to its far side, at least 1 apart from each other.

    The game is not convex: its equilibria are local, and which is found depends on the start.
    `coasting_start` gives one.

    Args:
        vehicles: Their number.
        horizon: The number of Euler steps, over a fixed time.
        seed: It draws the initial states, which fix the positions after the first step. With about
            20 vehicles or more, or very few steps, those may be too close, and the game infeasible.

    Returns:
        A Model. Vehicle i's part of x begins with its rate of turn and its acceleration at each
        step: `result.strategies[i][: 2 * horizon].reshape(horizon, 2)`.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    horizon = as_count(horizon, "horizon")
    journeys, model, paths = draw_journeys(vehicles, seed), Model(), []
    for index, destination in enumerate(journeys.destination):
        player = model.player(f"vehicle {index}")
        inputs = player.variable(INPUTS * horizon, lb=-INPUT_LIMIT, ub=INPUT_LIMIT, name="inputs")
        states = ca.reshape(player.variable(STATES * horizon, name="states"), STATES, horizon)
        previous = ca.horzcat(journeys.initial_state[index], states[:, :-1])
        heading, speed = previous[2, :], previous[3, :]
        change = ca.vertcat(
            speed * ca.cos(heading), speed * ca.sin(heading), ca.reshape(inputs, INPUTS, horizon)
        )
        defect = states - previous - DURATION / horizon * change
        player.subject_to(ca.vec(defect) == 0, name=f"dynamics of {player.name}")
        path = states[:2, :]
        on_the_way = DELAY_WEIGHT * ca.sumsqr(path - destination) + ca.sumsqr(inputs)
        player.minimize(on_the_way / horizon + ca.sumsqr(path[:, -1] - destination))
        paths.append(path)
    for first, second in combinations(range(vehicles), 2):
        model.subject_to(
            ca.sum1((paths[first] - paths[second]) ** 2).T >= SAFE_DISTANCE**2,
            name=f"distance of vehicles {first} and {second}",
        )
    return model


def coasting_start(vehicles: int = 3, horizon: int = 20, *, seed: int = 0) -> Vector:
    """A start for `crossing_vehicles`, in which no vehicle steers or brakes.

    Args:
        vehicles: As for that game.
        horizon: As for that game.
        seed: As for that game.

    Returns:
        An x0. It obeys the dynamics, but the vehicles may collide.
    """
    horizon = as_count(horizon, "horizon")
    times, parts = DURATION / horizon * np.arange(1, horizon + 1), []
    for state in draw_journeys(vehicles, seed).initial_state:
        heading, speed = state[2:]
        change = [speed * np.cos(heading), speed * np.sin(heading), 0, 0]
        parts += [np.zeros(INPUTS * horizon), (state + np.outer(times, change)).ravel()]
    return np.concatenate(parts)
