"""Games of flows, written as a user would write them."""

import numpy as np
from scipy import sparse

import sparsegnep as sg


def as_quadratic(game):
    """A routing game whose powers are all 1."""
    zero = np.zeros(len(game.lb))
    y = game._aggregates(zero)
    Q, U = game.jacobian(zero, y)
    return sg.QuadraticGame(
        game.sizes,
        Q,
        game.gradient(zero, y),
        lb=0,
        constraints=game.constraints,
        aggregate=(U, game._aggregate),
    )


def random_flow_parts(seed, players=4, nodes=12, links=40):
    """The arguments of a QuadraticGame with a unique equilibrium, and every awkward feature.

    Links are parallel, loops, dead ends, out of reach or closed. Rows come in any order and
    with either sign, one may be left out, and a player has one source or one sink.
    """
    rng, ring = np.random.default_rng(seed), np.arange(nodes - 2)
    tail = np.append(ring, rng.integers(nodes - 1, size=links - len(ring)))
    head = np.append(np.roll(ring, 1), rng.choice([*ring, nodes - 1], links - len(ring)))
    incidence = np.eye(nodes)[:, head] - np.eye(nodes)[:, tail]
    blocks, demands = [], []
    for _ in range(players):
        demand, (hub, *others) = np.zeros(nodes), rng.choice(ring, 4, replace=False)
        demand[others] = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1, 3)
        demand[hub] = -demand.sum()
        rows, sign = rng.permutation(nodes)[rng.integers(2) :], rng.choice([-1, 1])
        blocks.append(sign * incidence[rows])
        demands.append(sign * demand[rows])
    slope, demand = rng.uniform(0.02, 0.3, links), np.concatenate(demands)
    closed = (rng.random((players, links)) < 0.1) & (np.arange(links) >= len(ring))
    B = sparse.hstack([sparse.eye_array(links)] * players)
    owner = np.repeat(np.arange(players), [len(block) for block in blocks])
    return {
        "sizes": [links] * players,
        "Q": sparse.diags_array(np.tile(slope, players)),
        "c": np.tile(rng.uniform(0.5, 3, links), players),
        "lb": 0,
        "ub": np.where(closed, 0, np.inf).ravel(),
        "constraints": [
            sg.LinearConstraint(sparse.block_diag(blocks), demand, demand, owner=owner)
        ],
        "aggregate": (B.T @ sparse.diags_array(slope), B),
    }
