"""Recomputing a step's residual from the assembled JH."""

import numpy as np

import sparsegnep as sg


def one_copy_per_player(game):
    """The same quadratic game with each shared row given to every player in it."""
    player = np.repeat(np.arange(len(game.sizes)), game.sizes)
    constraints = []
    for item in game.constraints:
        if (item._owner >= 0).all():
            constraints.append(item)
            continue
        rows, columns = item.A.nonzero()
        rows, owners = np.unique([rows, player[columns]], axis=1)
        constraints.append(
            sg.LinearConstraint(item.A[rows], item.lb[rows], item.ub[rows], owner=owners)
        )
    return sg.QuadraticGame(
        game.sizes,
        game.Q,
        game.c,
        lb=game.lb,
        ub=game.ub,
        constraints=constraints,
        aggregate=(game.U, game.B),
    )


def newton_residual(system, n, step):
    """ρ = JH d + H - σμa and H, and the square roots of their rows' multiplicities."""
    H, m = system.residual(step.z), len(system.multiplicity)
    counts, a = np.ones(len(H)), np.zeros(len(H))
    counts[n : n + 2 * m], a[n : n + 2 * m] = np.tile(system.multiplicity, 2), 1
    mu = (a * counts) @ H / (a @ counts)
    return system.jacobian(step.z) @ step.direction + H - step.sigma * mu * a, H, np.sqrt(counts)


def steps_of(game, **arguments):
    steps = []
    return sg.solve(game, callback=steps.append, **arguments), steps
