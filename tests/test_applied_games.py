"""The gallery's games from applications, against checks that do not use the solver."""

import applied_checks
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsegnep as sg
from benchmarks.formulas import ChargingCallbacks
from sparsegnep import gallery

SEED = 1  # not the default, so that a game which ignored its seed would fail
TOLERANCE = 1e-5
CASES = [
    ("charging_game", (8, 24), {}),
    ("charging_game", (8, 24), {"price_takers": True}),
    ("gas_market", (6, 3, 2), {"clearing": "shared"}),
    ("gas_market", (6, 3, 2), {"clearing": "price"}),
    ("gas_market", (6, 3, 2), {"clearing": "auctioneer"}),
    ("dynamic_game", (3, 4, 8), {}),
    ("poisson_game", (8,), {}),
    ("poisson_game", (7,), {}),  # quadrants of unequal size
    ("power_control", (4, 6), {"goal": "power"}),
    ("power_control", (4, 6), {"goal": "rate"}),
    ("contest", (10,), {}),
    ("contest", (10,), {"kelly": True}),
    ("crossing_vehicles", (3, 12), {}),
]


def passes(errors):
    return all(error < TOLERANCE for error in errors)


@pytest.mark.parametrize(("name", "sizes", "options"), CASES, ids=str)
def test_the_solution_is_an_equilibrium(name, sizes, options):
    model = getattr(gallery, name)(*sizes, **options, seed=SEED)
    x0 = gallery.coasting_start(*sizes, seed=SEED) if name == "crossing_vehicles" else None
    result = sg.solve(model, x0)
    assert result.success, result.message
    assert sg.verify(model, result.x)

    check = getattr(applied_checks, f"check_{name}")
    variant = {} if name == "gas_market" else options  # all clearings are one market
    errors = check(*sizes, SEED, result.x, **variant)
    assert passes(errors), errors
    assert not passes(check(*sizes, SEED, 1.01 * result.x, **variant))


@pytest.mark.parametrize("price_takers", [False, True])
def test_taking_the_price_changes_the_equilibrium(price_takers):
    x = sg.solve(gallery.charging_game(8, 24, price_takers=price_takers, seed=SEED)).x
    errors = applied_checks.check_charging_game(8, 24, SEED, x, price_takers=not price_takers)
    assert errors.violation < TOLERANCE < errors.optimality


def test_a_coasting_vehicle_obeys_its_dynamics():
    start = gallery.coasting_start(1, 6, seed=SEED)
    inputs, states = np.split(start, [12])
    assert not inputs.any()
    initial_state = gallery.crossing.draw_journeys(1, SEED).initial_state[0]
    assert_allclose(states.reshape(6, 4)[:, :2], applied_checks.drive(initial_state, inputs).T)


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        ("charging_game", "vehicles", 0),
        ("charging_game", "slots", 3),
        ("charging_game", "price_takers", "no"),
        ("gas_market", "nodes", 1),
        ("gas_market", "seasons", 1.5),
        ("gas_market", "clearing", "auction"),
        ("dynamic_game", "states", "4"),
        ("dynamic_game", "horizon", 0),
        ("poisson_game", "side", 1),
        ("power_control", "carriers", -1),
        ("power_control", "goal", None),
        ("contest", "players", 1),
        ("contest", "kelly", 1),
        ("contest", "seed", -1),
        ("crossing_vehicles", "vehicles", True),
        ("coasting_start", "horizon", 0),
        ("coasting_start", "seed", None),
    ],
)
def test_bad_input_is_named(name, argument, value):
    with pytest.raises(ValueError, match=f"^{argument} must be"):
        getattr(gallery, name)(**{argument: value})


def test_many_links_keep_the_curvature_of_their_rates():
    """A rate is convex in the others' powers, which must not count as a concave constraint."""
    result = sg.solve(gallery.power_control(60, 32), max_iter=30)
    assert result.success
    assert passes(applied_checks.check_power_control(60, 32, 0, result.x))


def test_a_cap_on_a_crowd_does_not_block_the_steps():
    """Its multiplier has to balance every vehicle's cost, however many there are."""
    result = sg.solve(ChargingCallbacks(15_000), max_iter=18)
    assert result.success
    assert result.multipliers[1].max() > 0
