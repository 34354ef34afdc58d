"""Stored games and results. The samples stand for users' files: never regenerate them."""

import json
import pickle
import shutil
import zipfile
from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.batch import run_sweep, sweep
from sparsegnep.networks import RoutingGame, read_tntp
from sparsegnep.runtime import stored_state

X71 = np.array([6, 2, 5]) / 13


def test_round_trip(tmp_path):
    game = gallery.cournot_markets(12)
    result = sg.solve(game, weights=np.linspace(1, 2, 12), options=sg.Options(eta=np.float64(0.4)))
    sg.save(tmp_path / "game", game)
    sg.save(tmp_path / "result", result)
    loaded = sg.load(tmp_path / "game")
    assert np.array_equal(sg.solve(loaded, weights=result.weights).z, result.z)
    assert [item.name for item in loaded.constraints] == ["firm capacity", "market cap"]
    assert_equal(asdict(sg.load(tmp_path / "result")), asdict(result))
    with pytest.raises(ValueError, match="item"):
        sg.save(tmp_path / "game", gallery.rate_allocation(10))


def test_version_1_samples_open(samples, tmp_path, monkeypatch):
    game, result = sg.load(samples / "game_v1.npz"), sg.load(samples / "result_v1.npz")
    assert_allclose([sg.solve(game).x, sg.solve(game, result).x, result.x], [X71] * 3, atol=1e-8)
    assert (result.status, result.iterations, result.history[0].residual) == (
        "solved",
        34,
        pytest.approx(246, abs=1),
    )
    shutil.copy(samples / "checkpoint_v1.npz", tmp_path)
    steps = []
    assert_allclose(
        sg.solve(game, checkpoint=tmp_path / "checkpoint_v1.npz", callback=steps.append).x,
        X71,
        atol=1e-8,
    )
    assert steps[0].iteration == 2
    shutil.copytree(samples / "sweep_v1", tmp_path / "sweep")
    monkeypatch.setattr(sweep, "run_isolated", None)  # nothing may need to run
    assert [row["status"] for row in run_sweep(samples / "sweep.toml", tmp_path / "sweep")] == [
        "solved"
    ] * 4
    assert (tmp_path / "sweep" / "results.csv").read_bytes() == (
        samples / "sweep_v1" / "results.csv"
    ).read_bytes()


def test_version_2_samples_open(samples, tmp_path):
    """The checkpoint is on a working set, which goes on even where none would begin."""
    game = RoutingGame(read_tntp(samples / "town_net.tntp", samples / "town_trips.tntp"))
    result, steps = sg.load(samples / "result_v2.npz"), []
    assert result.options.working_set is False
    shutil.copy(samples / "checkpoint_v2.npz", tmp_path)
    resumed = sg.solve(game, checkpoint=tmp_path / "checkpoint_v2.npz", callback=steps.append)
    assert steps[0].iteration == 1
    assert "working set" in resumed.seconds
    assert resumed.success
    assert_allclose(resumed.x, result.x, atol=1e-3)


def look_alikes():
    model = sg.Model()
    first, second = model.player(), model.player()
    x, y = first.variable(), second.variable()
    first.minimize((x - 8) ** 2)
    second.minimize((y - 8) ** 2)
    first.subject_to(x + y <= 10)
    second.subject_to(x + y + (x / 400) ** 4 <= 10)
    first.subject_to(x - y <= 3)
    second.subject_to(x - y <= 3)
    return model


@pytest.mark.parametrize(
    ("name", "game", "method"),
    [
        ("v2_whole", gallery.example_7_1, "accelerated"),
        ("v2_paper", gallery.example_7_1, "superlinear"),
        ("v2_merged", lambda: gallery.classic_game("partly_shared"), "accelerated"),
        ("v2_look_alikes", look_alikes, "accelerated"),
        ("v3", gallery.example_7_1, "accelerated"),
    ],
)
@pytest.mark.parametrize("later_method", [0, 1])
def test_checkpoints_go_on_from_their_iterate(
    samples, tmp_path, monkeypatch, name, game, method, later_method
):
    monkeypatch.setattr(stored_state, "REVISION", stored_state.REVISION + later_method)
    path, steps = shutil.copy(samples / f"checkpoint_{name}.npz", tmp_path), []
    with np.load(path) as arrays:
        x, history = arrays["x"], json.loads(arrays["header"].tobytes())["history"]
    result = sg.solve(game(), checkpoint=path, method=method, callback=steps.append)
    assert result.success
    assert steps[0].iteration == 3
    assert np.array_equal(steps[0].x, x)
    assert [record.residual for record in result.history[:4]] == [
        record["residual"] for record in history
    ]


@pytest.mark.parametrize("name", ["kept", "held", "tail_row", "head_row", "demand"])
def test_a_damaged_working_set_is_refused(samples, tmp_path, name):
    game = RoutingGame(read_tntp(samples / "town_net.tntp", samples / "town_trips.tntp"))
    with np.load(samples / "checkpoint_v2.npz") as arrays:
        damaged = {f"working.{name}": arrays[f"working.{name}"][:-1] + 99}
        np.savez(tmp_path / "bad.npz", **dict(arrays) | damaged)
    with pytest.raises(ValueError, match=r"bad\.npz.*damaged"):
        sg.solve(game, checkpoint=tmp_path / "bad.npz")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"c": np.array([print], dtype=object)}, "not numeric"),
        ({"Q.indices": np.array([0, 1, 0, 99, 2])}, "damaged"),
        ({"sizes": np.array([10**12])}, "sizes"),
        (
            {
                "header": np.frombuffer(
                    json.dumps({"format": "sparsegnep game", "version": 2}).encode(), np.uint8
                )
            },
            "newer",
        ),
    ],
)
def test_bad_contents_are_refused(samples, tmp_path, change, cause):
    with np.load(samples / "game_v1.npz") as arrays:
        np.savez(tmp_path / "bad.npz", **dict(arrays) | change)
    with pytest.raises(ValueError, match=f"bad.npz.*{cause}"):
        sg.load(tmp_path / "bad.npz")


def test_a_declared_shape_allocates_nothing(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "bad.npz", "w") as archive,
        archive.open("c.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        )
    with pytest.raises(ValueError, match="declared size"):
        sg.load(tmp_path / "bad.npz")


def test_damaged_archives_are_refused_or_unharmed(samples, tmp_path):
    original, rng, refused = (samples / "result_v1.npz").read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(original), size=200):
        (tmp_path / "r.npz").write_bytes(
            original[:place] + bytes([original[place] ^ 0x41]) + original[place + 1 :]
        )
        try:
            assert_equal(
                asdict(sg.load(tmp_path / "r.npz")), asdict(sg.load(samples / "result_v1.npz"))
            )
        except ValueError:
            refused += 1
    assert refused > 150


def test_pickles_of_the_first_release(samples):
    """Each game comes with the result that it had then."""
    games = pickle.loads((samples / "games_v1.pickle").read_bytes())
    assert len(games) == 5
    for game, then in games:
        result = sg.solve(pickle.loads(pickle.dumps(game)))
        assert result.success
        assert_allclose(result.costs, then.costs, rtol=1e-5, atol=1e-6)
        assert sg.verify(game, then.x)


def test_what_two_ranks_stored(samples, tmp_path):
    game = RoutingGame(read_tntp(samples / "town_net.tntp", samples / "town_trips.tntp"))
    shutil.copytree(samples / "ranks_v1", tmp_path, dirs_exist_ok=True)
    steps, of_first_rank = [], sg.load(tmp_path / "result_v3.npz")
    resumed = sg.solve(game, checkpoint=tmp_path / "state.npz", callback=steps.append)
    assert steps[0].iteration == 2
    flows = game.link_flows(resumed)
    assert_allclose(of_first_rank.totals[: len(flows)], flows, atol=1e-3)
