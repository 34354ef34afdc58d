"""Games from the literature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from benchmarks.suites.cases import RIGHT
from benchmarks.suites.literature import classic_runs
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


@pytest.mark.usefixtures("data")
def test_all_runs_of_the_collection():
    iterations = []
    for name, build in classic_runs().items():
        case = build()
        result = sg.solve(case.game, case.x0)
        assert case.grade(result) == RIGHT, name
        assert sg.verify(case.game, result.x), name
        assert not sg.verify(case.game, result.x + 0.05 * (1 + np.abs(result.x))), name
        iterations.append(result.iterations)
    assert len(iterations) == 45
    assert np.median(iterations) <= 15
    assert max(iterations) < 40
