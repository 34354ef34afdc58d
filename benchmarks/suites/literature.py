"""Small games and complementarity problems from the literature."""

import json
import runpy
from functools import partial

import casadi as ca
import numpy as np

import sparsegnep as sg

from ..measures import public_data
from .cases import Case


def _as_model(problem, parse):
    model = sg.Model()
    players = [model.player() for _ in problem["sizes"]]
    limits = zip(problem["lower"], problem["upper"], strict=True)
    owners = np.repeat(players, problem["sizes"])
    x = ca.vertcat(
        *(owner.variable(lb=lb, ub=ub) for owner, (lb, ub) in zip(owners, limits, strict=True))
    )
    for player, cost in zip(players, problem["objectives"], strict=True):
        player.minimize(parse([cost], x))
    held = zip(
        [*players, model],
        [*problem["own"], problem["shared"]],
        [*problem["own_eq"], problem["shared_eq"]],
        strict=True,
    )
    for holder, inequalities, equalities in held:
        holder.subject_to(parse(inequalities, x) <= 0)
        holder.subject_to(parse(equalities, x) == 0)
    return model


def _classic(problem, start):
    checker = runpy.run_path(public_data("classic") / "check.py")

    def accepts(x):
        known = not problem["unique"] or np.allclose(x, problem["solution"], atol=1e-6)
        return known and checker["check"](problem, x, variational=True).ok

    return Case(_as_model(problem, checker["parse"]), accepts, start)


def classic_runs():
    paths = sorted(public_data("classic").glob("*.json"))
    problems = {path.stem: json.loads(path.read_text()) for path in paths}
    return {
        f"{name}/{index}": partial(_classic, problem, start)
        for name, problem in problems.items()
        for index, start in enumerate(problem["starts"])
    }


class KojimaShindo(sg.Game):
    """0 <= x ⊥ F(x) >= 0. Each variable is a player, whose cost has that derivative."""

    SOLUTIONS = np.array([[1, 0, 3, 0], [np.sqrt(6) / 2, 0, 0, 0.5]])

    def __init__(self):
        super().__init__([1] * 4, lb=0)

    def gradient(self, x, y):
        a, b, c, d = x
        return [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]

    def jacobian(self, x, y):
        a, b = x[:2]
        return [
            [6 * a + 2 * b, 2 * a + 4 * b, 1, 3],
            [4 * a + 1, 2 * b, 10, 2],
            [6 * a + b, a + 4 * b, 2, 9],
            [2 * a, 6 * b, 2, 3],
        ]


def _kojima_shindo(seed):
    """Starts fill [0, 100]⁴, and every other one is nearer to 0 by up to three digits."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, 100, 4) * 10 ** (-3 * rng.random() * (seed % 2))

    def accepts(x):
        return np.abs(x - KojimaShindo.SOLUTIONS).max(axis=1).min() < 1e-5

    return Case(KojimaShindo(), accepts, start)


def kojima_shindo_starts():
    return {f"start {seed}": partial(_kojima_shindo, seed) for seed in range(100)}
