"""Radio links that interfere with each other."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_choice, as_count

if TYPE_CHECKING:
    from sparsegnep.games.model import Model

NOISE = 0.1  # at each receiver on each carrier, before any interference


@dataclass(frozen=True, eq=False)
class Channels:
    """The data of `power_control`."""

    own_gain: Vector  # users × carriers
    cross_gain: Vector  # receivers × senders × carriers; zero from a user to itself
    target_rate: Vector  # per user


def draw_channels(users: int, carriers: int, seed: int) -> Channels:
    """Gains that fade at random, and fall with the cube of the distance."""
    users, carriers = as_count(users, "users"), as_count(carriers, "carriers")
    rng = np.random.default_rng(as_count(seed, "seed", 0))
    places = rng.uniform(0, 6 * np.sqrt(users), (users, 2))  # the same density at every size
    # Other senders are at least three times as far as one's own, which limits interference.
    distance = np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 3)
    np.fill_diagonal(distance, 1)
    gain = rng.exponential(size=(users, users, carriers)) * distance[:, :, None] ** -3.0
    own = np.eye(users, dtype=bool)
    return Channels(
        own_gain=gain[own],
        cross_gain=np.where(own[:, :, None], 0.0, gain),
        target_rate=rng.uniform(0.5, 1.5, users) * carriers,
    )


def power_control(
    users: int = 5, carriers: int = 8, *, goal: str = "power", seed: int = 0
) -> "Model":
    """Radio links spread their power over common carriers, and hear each other as noise.

    Args:
        users: The number of links.
        carriers: Their number. On few of them, the target rates may be out of reach.
        goal: With "power", each user seeks the least power that reaches its target rate, a
            constraint that depends on all the others. With "rate", each seeks the highest rate from
            a total power of `carriers`.
        seed: It draws the gains and the targets.

    Returns:
        A Model, whose x holds the powers: `x.reshape(users, carriers)`.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    goal = as_choice(goal, "goal", ("power", "rate"))
    channels, model = draw_channels(users, carriers, seed), Model()
    links = model.players(users, "user")
    power = links.variable(carriers, lb=0, name="power")
    gain_to_others = links.data(channels.cross_gain.transpose(1, 0, 2))
    interference = links.sum(gain_to_others * ca.repmat(power.T, users))  # receivers × carriers
    noise = NOISE + links.data(interference)
    rate = ca.sum1(ca.log(1 + links.data(channels.own_gain) * power / noise))
    if goal == "power":
        links.minimize(ca.sum1(power))
        links.subject_to(rate >= links.data(channels.target_rate), name="rate")
    else:
        links.maximize(rate)
        links.subject_to(ca.sum1(power) <= carriers, name="budget")
    return model
