"""Small smooth games, each built around a strict local equilibrium. There may be others."""

from functools import partial

import casadi as ca
import numpy as np

import sparsegnep as sg

from .cases import Case

# By kind: how strongly the others pull, whether players are nonconvex, and whether their own
# constraints depend on the others.
KINDS = {
    "monotone": (0.3, False, False),
    "non-monotone": (3.0, False, False),
    "nonconvex": (0.5, True, False),
    "coupled constraints": (0.5, False, True),
    "all at once": (1.5, True, True),
}
# Each is 0 at 0: convex with no slope there, and then bent with a slope of 1.
BOWLS = (
    lambda t: t**4 / 4,
    lambda t: ca.exp(t) - 1 - t,
    lambda t: ca.log(ca.cosh(t)),
    lambda t: ca.sqrt(1 + t**2) - 1,
)
BENDS = (lambda t: t, ca.tanh, ca.sin, lambda t: t + 0.3 * t**2)


def _pick(rng, functions):
    return functions[rng.integers(len(functions))]


def _influence(rng, size, others):
    """What the others' distance from the equilibrium adds to `size` slopes or limits."""
    weights = rng.normal(size=(size, others.numel())) / np.sqrt(others.numel())
    return weights @ _pick(rng, BENDS)(others)


def _cost(rng, own, others, pull, nonconvex):
    """In the distances from the equilibrium, where it has no slope and curves upwards."""
    size = own.numel()
    root, mixed = rng.normal(size=(2, size, size)) / np.sqrt(size)
    cost = 0.5 * ca.sumsqr(root @ own) + 0.25 * ca.sumsqr(own)
    cost += ca.sum1(_pick(rng, BOWLS)(mixed @ own)) + pull * own.T @ _influence(rng, size, others)
    if nonconvex:
        across = rng.normal(size=(2, size)) @ own
        cost += rng.uniform(0.5, 2) * (1 - ca.cos(2 * across[0]))
        cost += rng.uniform(0.2, 1) * across[1] ** 2 * (across[1] - rng.uniform(1, 2)) ** 2
    return cost


def _rows(rng, holder, moved, count, curvature, shift=lambda: 0):
    """Add rows, some active at the equilibrium; return the force of their multipliers there."""
    force = np.zeros(moved.numel())
    for _ in range(count):
        slope, kind = rng.normal(size=moved.numel()), rng.choice(3, p=[0.5, 0.35, 0.15])
        row = ca.dot(slope, moved) + shift()
        if kind == 2 and moved.numel() > count:
            holder.subject_to(row + min(curvature, 0) * ca.sumsqr(moved) == 0)
        else:
            slack = rng.uniform(0.3, 2) * (kind == 1)
            holder.subject_to(row + curvature * ca.sumsqr(moved) <= slack)
        force += slope * rng.uniform(0.2, 1) * (kind != 1)
    return force


def smooth_game(kind, seed):
    """The model, and its planted equilibrium."""
    pull, nonconvex, coupled = KINDS[kind]
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    sizes = rng.integers(1, 6, rng.integers(2, 6))
    n, owner = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    planted, on_bound = rng.normal(size=n), rng.random(n) < 0.15
    below, above = np.where(rng.random((2, n)) < 0.7, rng.uniform(0.5, 5, (2, n)), np.inf)
    lb, ub = planted - np.where(on_bound, 0, below), planted + above

    model = sg.Model()
    players = [model.player() for _ in sizes]
    blocks = [np.flatnonzero(owner == index).tolist() for index in range(len(sizes))]
    x = [p.variable(len(i), lb=lb[i], ub=ub[i]) for p, i in zip(players, blocks, strict=True)]
    moved = ca.vertcat(*x) - planted
    force = _rows(rng, model, moved, rng.integers(3), rng.uniform(0, 0.2))
    force -= on_bound * rng.uniform(0.2, 2, n)
    for player, block in zip(players, blocks, strict=True):
        own, others = moved[block], moved[np.setdiff1d(range(n), block).tolist()]
        count = rng.integers(coupled, min(len(block), 2) + 1)
        # Two concave rows with multipliers up to 1 leave the cost's curvature of 0.5 positive.
        curvature = rng.uniform(-0.1 * nonconvex, 0.3)
        shift = partial(_influence, rng, 1, others) if coupled else lambda: 0
        own_force = force[block] + _rows(rng, player, own, count, curvature, shift)
        cost = _cost(rng, own, others, pull, nonconvex) - ca.dot(own_force, own)
        # Another unit of money would upset the common multipliers of shared rows.
        player.minimize(cost if force.any() else 10 ** rng.uniform(-1, 1) * cost)
    return model, planted


def _case(kind, seed):
    model, planted = smooth_game(kind, seed)
    away = np.random.default_rng(seed).uniform(-3, 3, len(planted))
    return Case(model, lambda x: bool(sg.verify(model, x)), planted + away if seed % 2 else None)


def smooth_games(seeds=range(50)):
    return {f"{kind}/{seed}": partial(_case, kind, seed) for seed in seeds for kind in KINDS}
