"""The search for several equilibria, against published solution sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsegnep as sg
from sparsegnep.gallery import classic_game


def points(game, count, **arguments):
    return np.array([result.x for result in sg.equilibria(game, count, **arguments)])


def test_all_four_equilibria_of_dutang():
    found = points(classic_game("four_equilibria"), 4)
    assert_allclose(found[np.argsort(found[:, 0])], [[-2, 3], [0, 1], [1, 0], [2, -2]], atol=1e-6)


def test_a_multiple_root_is_reached_exactly():
    """Only at u = 0 is the second player indifferent, and Newton's steps merely creep there."""
    result = sg.solve(classic_game("four_equilibria"), [-0.1, 1.1])
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_both_parts_of_harkers_solution_set(seed):
    variational, *others = points(classic_game("harker"), 3, seed=seed)
    assert_allclose(variational, [5, 9], atol=1e-6)
    assert others
    for u, v in others:
        assert 9 - 1e-6 <= u <= 10
        assert_allclose(u + v, 15)


@pytest.mark.parametrize("name", ["duopoly", "internet_switching"])
def test_a_game_with_one_equilibrium_gives_one(name):
    assert len(points(classic_game(name), 3, max_solves=20)) == 1


@pytest.mark.parametrize("units", [(1, 1), (1e-7, 1e6)])
def test_points_differ_in_any_units(units):
    """Two want more than their shared budget, so each split of it is an equilibrium."""
    scale = 1 / np.array(units)
    budget = sg.LinearConstraint([scale], ub=1)
    game = sg.QuadraticGame([1, 1], np.diag(scale**2), -scale, lb=0, constraints=budget)
    shares = points(game, 5) * scale
    assert_allclose(shares.sum(axis=1), np.ones(5))
    assert np.diff(np.sort(shares[:, 0])).min() > 1e-5
    assert_array_equal(points(game, 5) * scale, shares)
    assert not np.allclose(points(game, 5, seed=1) * scale, shares)


def test_starts_find_the_solutions_of_a_complementarity_problem():
    model = sg.Model()
    x = model.price(lb=0)
    model.clear(x, (x - 1) * (x - 3))
    assert_allclose(np.sort(points(model, 3)[:, 0]), [0, 1, 3], atol=1e-6)


def test_starts_leave_a_point_that_shows_no_size():
    model = sg.Model()
    first, second = model.player(), model.player()
    u, v = first.variable(), second.variable()
    first.minimize((u - v**3) ** 2)
    second.minimize((v - u) ** 2)
    assert_allclose(np.sort(points(model, 3)[:, 0]), [-1, 0, 1], atol=1e-6)


def test_no_point_without_feasibility_or_time():
    game = sg.QuadraticGame([1], [[1]], 0, lb=2, constraints=sg.LinearConstraint([[1]], ub=1))
    assert sg.equilibria(game, 2) == []
    assert sg.equilibria(classic_game("harker"), 2, time_limit=0) == []


@pytest.mark.parametrize(
    ("arguments", "named"),
    [({"count": 0}, "count"), ({"weights": [1, 2]}, "weights"), ({"tol": -1}, "tol")],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        sg.equilibria(classic_game("harker"), **{"count": 2} | arguments)
