"""Planted solutions. SPARSEGNEP_RANDOM_GAMES=500 makes the longer run."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_games import awkward_game

import sparsegnep as sg
from sparsegnep import gallery


@pytest.mark.parametrize("seed", range(int(os.environ.get("SPARSEGNEP_RANDOM_GAMES", "40"))))
def test_awkward_monotone_games(seed):
    game, x, unit = awkward_game(seed)
    result = sg.solve(game)
    assert result.success, result.message
    assert_allclose(result.x / unit, x / unit, atol=1e-4)
    assert sg.verify(game, result.x, variational=True)
    nudge = 0.1 * unit * np.random.default_rng(seed).choice([-1, 1], len(x))
    assert not sg.verify(game, result.x + nudge, variational=True)


@pytest.mark.parametrize("degenerate", [0.0, 0.5])
def test_planted_gallery_game(degenerate):
    planted = gallery.planted_game(300, degenerate=degenerate)
    assert_allclose(sg.solve(planted.game).x, planted.x, atol=1e-6)
