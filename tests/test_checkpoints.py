"""Stopping a solve and going on. SPARSEGNEP_KILLS=20 makes the longer run."""

import errno
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from processes import finish, start, wait_for

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.networks import RoutingGame
from sparsegnep.runtime import checkpoint

ROADS = gallery.road_network(8, zones=12)


@pytest.mark.parametrize(
    ("game", "arguments"),
    [
        (RoutingGame(ROADS.with_demand_scale(3), behavior="wardrop"), {"linear_solver": "krylov"}),
        (gallery.lattice_game((25, 25)), {"linear_solver": "krylov"}),
        (gallery.planted_game(60, degenerate=0.5).game, {}),
        (gallery.classic_game("partly_shared"), {}),
        (gallery.example_7_1(), {"method": "superlinear"}),
    ],
)
def test_stopping_after_every_step_changes_nothing(tmp_path, game, arguments):
    unbroken = sg.solve(game, **arguments)
    for stop in range(1, unbroken.iterations + 1):
        result = sg.solve(
            game,
            checkpoint=tmp_path / "state",
            callback=lambda step, stop=stop: step.iteration == stop,
            **arguments,
        )
        assert result.iterations == stop
    assert result.success
    assert np.array_equal(result.z, unbroken.z)
    assert repr(result.history) == repr(unbroken.history)


def test_a_foreign_or_damaged_checkpoint_is_refused_untouched(tmp_path):
    path, capacity = tmp_path / "state", ROADS.capacity.copy()
    sg.solve(RoutingGame(ROADS), checkpoint=path, max_iter=2)
    saved = path.read_bytes()
    capacity[5] *= 1.0001
    for game, arguments, content, cause in [
        (RoutingGame(replace(ROADS, capacity=capacity)), {}, saved, "another game"),
        (RoutingGame(ROADS, behavior="wardrop"), {}, saved, "another game"),
        (RoutingGame(ROADS), {"method": "linear"}, saved, "method"),
        (RoutingGame(ROADS), {}, saved[:-99], "damaged"),
        (RoutingGame(ROADS), {}, b"my thesis", "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"state: .*{cause}"):
            sg.solve(game, checkpoint=path, **arguments)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="cannot be written"):
        sg.solve(RoutingGame(ROADS), checkpoint=path / "below a file")


def test_a_full_disk_keeps_the_previous_checkpoint(tmp_path, monkeypatch):
    game, path = gallery.example_7_1(), tmp_path / "state"
    sg.solve(game, checkpoint=path, max_iter=2)
    saved = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = sg.solve(game, checkpoint=path, options=sg.Options(checkpoint_interval=0))
    assert result.success
    assert "No space left" in result.message
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [saved]


def test_the_state_is_saved_before_a_long_factorisation(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "LONG_FACTORIZATION", -1)
    exists = []
    sg.solve(
        gallery.example_7_1(),
        checkpoint=tmp_path / "state",
        callback=lambda step: exists.append((tmp_path / "state").exists()),
    )
    assert exists[0]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A command, less its folder, and the result of an unbroken run."""
    folder = tmp_path_factory.mktemp("job")
    sg.save(folder / "game.npz", gallery.cournot_markets(5000))

    def command(out):
        return (
            "solve",
            folder / "game.npz",
            "--checkpoint",
            out / "state",
            "--out",
            out,
            "--threads",
            1,
        )

    assert finish(start(*command(folder))) == 0
    return command, sg.load(folder / "result.npz")


def assert_resumes(job, out):
    command, unbroken = job
    assert finish(start(*command(out))) == 0
    resumed = sg.load(out / "result.npz")
    assert resumed.iterations == unbroken.iterations
    assert np.array_equal(resumed.x, unbroken.x)
    assert not list(out.glob(".state*"))


def test_signals_stop_save_and_exit_with_75(job, tmp_path):
    moments = [
        (signal.SIGTERM, "reading"),
        (signal.SIGTERM, "iteration"),
        (signal.SIGUSR1, "iteration"),
        (signal.SIGINT, "iteration"),
    ]
    for number, moment in moments:
        process = start(*job[0](tmp_path))
        wait_for(process, f"{moment} " if moment == "reading" else "|H|")
        process.send_signal(number)
        assert finish(process) == 75
    assert finish(start(*job[0](tmp_path), "--time-limit", 0.01)) == 75
    assert_resumes(job, tmp_path)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SPARSEGNEP_KILLS", "3"))))
def test_sigkill_at_a_random_moment(job, tmp_path, seed):
    process = start(*job[0](tmp_path), "--checkpoint-interval", 0)
    wait_for(process, "variables")
    time.sleep(np.random.default_rng(seed).uniform(0, job[1].seconds["total"]))
    process.kill()
    finish(process)
    assert_resumes(job, tmp_path)
