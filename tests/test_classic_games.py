"""Games from the literature."""

import json
import runpy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from sparsegnep import gallery

PUBLISHED = {
    "degenerate": [0, 11, 8],
    "duopoly": [16 / 3, 16 / 3],
    "harker": [5, 9],
    "internet_switching": [0.09] * 10,
    "nabetani": [4 / 11, 7 / 11],
    "oligopoly": [10.403848, 13.035883, 15.407391, 17.381550, 18.771328],
    "river_basin": [21.144796, 16.027853, 2.725963],
    "rosen": [1, 0],
    "shared_budget": [0.75, 0.25],
}


@pytest.mark.parametrize("name", gallery.CLASSIC_GAMES)
def test_gallery(name):
    model = gallery.classic_game(name)
    result = sg.solve(model)
    assert result.success
    assert sg.verify(model, result.x)
    assert not sg.verify(model, result.x - 0.03 * (1 + np.abs(result.x)))
    if name == "partly_shared":
        share = np.clip(result.x[0], 1 / 2, 2 / 3)
        assert_allclose(result.x, [share, 1 - share, 1.5 * share], atol=1e-6)
    elif name == "four_equilibria":  # x⁴ is so flat that the tolerance leaves three digits
        assert np.abs(result.x - [[2, -2], [-2, 3], [0, 1], [1, 0]]).max(axis=1).min() < 3e-3
    else:
        assert_allclose(result.x, PUBLISHED[name], atol=1e-6)


def as_model(problem, parse):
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


def test_all_runs_of_the_collection(data):
    checker, iterations = runpy.run_path(data / "classic" / "check.py"), []
    for path in sorted((data / "classic").glob("*.json")):
        problem = json.loads(path.read_text())
        model = as_model(problem, checker["parse"])
        for start in problem["starts"]:
            result = sg.solve(model, start)
            assert result.success, path.name
            assert checker["check"](problem, result.x, variational=True).ok, path.name
            assert sg.verify(model, result.x), path.name
            assert not sg.verify(model, result.x + 0.05 * (1 + np.abs(result.x))), path.name
            if problem["unique"]:
                assert_allclose(result.x, problem["solution"], atol=1e-6, err_msg=path.name)
            iterations.append(result.iterations)
    assert len(iterations) == 45
    assert np.median(iterations) <= 15
