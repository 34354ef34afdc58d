"""Random monotone games with a planted solution, made awkward on purpose."""

import numpy as np

import sparsegnep as sg


def awkward_game(seed):
    """Return a game, its only variational equilibrium, and the unit of each variable.

    It has bad scaling, redundant rows, and active constraints without a multiplier.
    """
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 7, rng.integers(1, 7))
    n, player = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    root, skew = rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < 0.5)
    Q = root @ root.T + 0.1 * np.eye(n) + (skew - skew.T) * (player[:, None] != player)
    x = rng.normal(size=n)

    def complementary(count):
        kind = rng.choice(["inactive", "active", "degenerate"], count, p=[0.5, 0.3, 0.2])
        amount = rng.uniform(0.1, 3, count)
        return amount * (kind == "inactive"), amount * (kind == "active")

    slack, force = complementary(n)
    side = rng.choice([-1, 0, 1], n)
    lb = np.where(side < 0, x - slack, -np.inf)
    ub = np.where(side > 0, x + slack, np.where(rng.random(n) < 0.3, x + 2, np.inf))
    force = side * force
    unit = 10.0 ** rng.uniform(-3, 3, n)
    constraints = []
    for owner in [None, *range(len(sizes))]:
        count = rng.integers(0, 4)
        if not count:
            continue
        A = rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.7)
        A *= 1 if owner is None else player == owner
        A = np.vstack([A, A[0], A.sum(axis=0)])[: count + rng.integers(0, 3)]
        slack, multiplier = complementary(len(A))
        equal = rng.random(len(A)) < 0.25
        multiplier = np.where(equal, rng.normal(size=len(A)), multiplier)
        force = force + A.T @ multiplier
        weight = 10.0 ** rng.uniform(-3, 3, len(A))
        limit = weight * (A @ x + slack * ~equal)
        lower = np.where(equal, limit, -np.inf)
        constraints.append(
            sg.LinearConstraint(weight[:, None] * A / unit, lower, limit, owner=owner)
        )
    money = 10.0 ** rng.uniform(-4, 4)
    game = sg.QuadraticGame(
        sizes,
        money * Q / unit / unit[:, None],
        -money * (Q @ x + force) / unit,
        lb=lb * unit,
        ub=ub * unit,
        constraints=constraints,
    )
    return game, x * unit, unit
