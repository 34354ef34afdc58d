"""One game on several MPI ranks, against the same game on one. The ranks run rank_checks.py."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processes import environment, finish, launcher, start, wait_for
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.cli.main import main
from sparsegnep.linalg import partitioning
from sparsegnep.networks.roads.sharing import own_players
from sparsegnep.ranks import launch

ANSWERS = "cournot paper vehicles several_families unlike_ranks formulas planted_games"
VERDICTS = "order_statistics saddles verification awkward_games roads"
STOPS = "refusals failures checkpoints idle_signal"
CITY = ["demo", "--side", 12, "--zones", 24, "--capacity-factor", 1.2]
PAUSING = """
import os, sys, time
from sparsegnep.cli.main import main
from sparsegnep.runtime import checkpoint_parts
from mpi4py import MPI

write, saves = checkpoint_parts.write_archive, []
def pausing(path, kind, header, arrays):
    saves.append(kind)
    if MPI.COMM_WORLD.rank == 1 and len(saves) == 4:
        print("pausing", os.getpid(), flush=True)
        time.sleep(1)
    write(path, kind, header, arrays)
checkpoint_parts.write_archive = pausing
sys.exit(main(sys.argv[1:]))
"""
NETWORK = """
import os, sys
import numpy as np
from mpi4py import MPI
import sparsegnep as sg

comm = MPI.COMM_WORLD
model, pids = sg.gallery.network_game("multipath", 3000, comm=comm), comm.allgather(os.getpid())
def tell(step):
    if not comm.rank:
        print(step.iteration, *pids, flush=True)
options = sg.Options(checkpoint_interval=1e-9)
result = sg.solve(model, checkpoint="state.npz", callback=tell, options=options)
np.save(f"z{comm.rank}", result.z)
"""


def run_checks(ranks, checks, folder, script="rank_checks.py"):
    script = Path(__file__).with_name(script)
    command = [*launcher(ranks), sys.executable, "-m", "mpi4py", script, *checks.split()]
    done = subprocess.run(
        command, cwd=folder, env=environment(), capture_output=True, text=True, timeout=280
    )
    assert done.stdout.count("passed") == len(checks.split()), done.stdout + done.stderr


@pytest.mark.parametrize(
    ("ranks", "checks"), [(2, ANSWERS), (2, VERDICTS), (3, STOPS), (4, "cournot paper vehicles")]
)
def test_on_ranks(ranks, checks, tmp_path):
    run_checks(ranks, checks, tmp_path)


@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (2, "network_games nested_sums a_variance weights few_messages stored_checkpoints"),
        (2, "few_messages_on_roads nothing_is_kept responses_apart the_same_iterates"),
        (2, "unforeseen_sums a_guess_that_clears"),
        (3, "planted_networks awkward_networks prices large_matrices failed_saves a_lonely_call"),
    ],
)
def test_networks_on_ranks(ranks, checks, tmp_path):
    run_checks(ranks, checks, tmp_path, "rank_network_checks.py")


def test_anaheim(data, tmp_path):
    run_checks(2, "anaheim", tmp_path)


def column(folder, table, name):
    with (folder / f"{table}.csv").open(encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def same_outputs(folder, reference):
    assert column(folder, "players", "player") == column(reference, "players", "player")
    for table, name in (("links", "flow"), ("players", "cost")):
        values = (np.array(column(f, table, name), dtype=float) for f in (folder, reference))
        assert_allclose(*values, rtol=1e-5, atol=0.05)
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    assert main([*map(str, CITY), "--out", str(folder)]) == 0
    return folder


@pytest.mark.parametrize("flags", [[], ["-pmi-port"]])
def test_the_command_solves_one_game(flags, alone, tmp_path):
    """Also inside a Slurm step of one task."""
    mpiexec, *ranks = launcher(2)
    if flags and "HYDRA" not in subprocess.check_output([mpiexec, "--version"], text=True):
        pytest.skip("only MPICH's launcher has a port")
    before = [mpiexec, *flags, *ranks]
    process = start(*CITY, "--out", tmp_path, "--threads", 2, before=before, PMI_SIZE="1")
    output = process.communicate(timeout=240)[0]
    assert (process.returncode, output.count("solved: ")) == (0, 1), output
    summary = same_outputs(tmp_path, alone)
    assert (summary["ranks"], summary["players"]) == (2, 24)


@pytest.mark.parametrize(
    ("flags", "code"),
    [
        (["--side", 4, "--zones", 2], 0),  # more ranks than players
        (["--side", 1], 2),
        (["--side", 4, "--zones", 5, "--capacity-factor", 0.01], 1),
        (["--time-limit", 0.001, "--checkpoint", "state.npz"], 75),
    ],
)
def test_exit_codes(flags, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert finish(start("demo", *flags, "--out", "out", before=launcher(3))) == code


@pytest.mark.parametrize(
    ("number", "resuming"), [(signal.SIGKILL, 2), (signal.SIGKILL, 1), (signal.SIGTERM, 3)]
)
def test_one_rank_is_stopped_during_a_save(number, resuming, alone, tmp_path):
    """The first rank has written its part of the fourth save, and the second has not."""
    flags = [*CITY, "--checkpoint", tmp_path / "state.npz", "--out", tmp_path]
    command = [*launcher(2), sys.executable, "-c", PAUSING, *flags, "--checkpoint-interval", 1e-9]
    process = subprocess.Popen(
        map(str, command), stdout=subprocess.PIPE, text=True, env=environment()
    )
    pid = next(line for line in process.stdout if line.startswith("pausing")).split()[1]
    os.kill(int(pid), number)
    assert (finish(process) == 75) == (number == signal.SIGTERM)
    process = start(*flags, before=launcher(resuming))
    wait_for(process, f"at iteration {2 if number == signal.SIGKILL else 3}")
    assert finish(process) == 0
    same_outputs(tmp_path, alone)
    assert len(list(tmp_path.glob("state.npz.parts/*"))) == resuming * (resuming > 1)


def start_network(folder):
    command = [*launcher(3), sys.executable, "-c", NETWORK]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=environment(), cwd=folder
    )


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """Its folder, and the moment of each step."""
    process = start_network(folder := tmp_path_factory.mktemp("undisturbed"))
    moments = [time.perf_counter() for _ in process.stdout]
    assert finish(process) == 0
    return folder, moments


@pytest.mark.parametrize("seed", range(int(os.environ.get("SPARSEGNEP_KILLS", "1"))))
def test_one_rank_is_killed_at_a_random_moment(seed, undisturbed, tmp_path):
    (reference, moments), rng = undisturbed, np.random.default_rng(seed)
    process, last = start_network(tmp_path), rng.integers(len(moments) - 5)
    _, *pids = next(line for line in process.stdout if line.startswith(f"{last} ")).split()
    time.sleep(rng.uniform(0, np.median(np.diff(moments))))
    os.kill(int(rng.choice(pids)), signal.SIGKILL)
    assert finish(process) != 0
    process = start_network(tmp_path)
    assert int(next(process.stdout).split()[0]) >= last
    assert finish(process) == 0
    for name in ("z0.npy", "z1.npy", "z2.npy"):
        assert np.array_equal(np.load(tmp_path / name), np.load(reference / name))


def test_ranks_go_on_from_one_process(tmp_path):
    """This game is too small for a working set."""
    flags = ["demo", "--side", 5, "--zones", 6, "--checkpoint", tmp_path / "state.npz"]
    assert finish(start(*flags, "--max-iter", 3)) == 1
    assert finish(start(*flags, "--demand-scale", 2, before=launcher(2))) == 2
    assert finish(start(*flags, before=launcher(2))) == 0


def test_players_are_dealt_by_size():
    rng = np.random.default_rng(0)
    for _ in range(200):
        sizes, ranks = rng.integers(1, 100, rng.integers(1, 30)), int(rng.integers(1, 9))
        shares = [sizes[own_players(sizes, rank, ranks)] for rank in range(ranks)]
        assert np.array_equal(np.concatenate(shares), sizes)
        assert sum(map(np.any, shares)) == min(ranks, len(sizes))
        assert max(map(sum, shares)) <= sizes.sum() / ranks + 1.5 * sizes.max()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, False),
        ({"PMI_SIZE": "1"}, False),
        ({"PMI_SIZE": "2"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "3", "PMIX_RANK": "0"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "1", "PMIX_RANK": "0"}, False),
        ({"PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "4"}, True),
        ({"PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"PMIX_RANK": "0"}, True),
        ({"SLURM_STEP_NUM_TASKS": "4"}, False),
        ({"PMI_SIZE": "1", "OMPI_COMM_WORLD_SIZE": "2"}, True),
        ({"PMI_SIZE": "1", "PMI_PORT": "node:1"}, True),
    ],
)
def test_launchers(variables, expected, monkeypatch):
    monkeypatch.setattr(launch.os, "environ", variables)
    assert launch.started_by_mpi() == expected


def test_a_launcher_of_another_library_is_refused():
    process = start("demo", OMPI_COMM_WORLD_SIZE="2")
    wait_for(process, "the launcher started 2 ranks, but MPI finds 1")
    assert finish(process) == 2


@pytest.mark.parametrize("has_metis", [True, False])
@pytest.mark.parametrize("many", [10, 10**5])
def test_a_grid_is_dealt_in_equal_shares_with_a_short_border(has_metis, many, monkeypatch):
    """Its squares are the players, in a random order. All also touch one row."""
    monkeypatch.setattr(partitioning, "MANY", many)
    if not has_metis:
        monkeypatch.setattr(partitioning, "metis", lambda: None)
    side, rng = 60, np.random.default_rng(0)
    steps, same = (
        sparse.diags_array([1.0, 1.0], offsets=[0, -1], shape=(side, side - 1)),
        np.eye(side),
    )
    touches = sparse.hstack(
        [sparse.kron(steps, same), sparse.kron(same, steps), np.ones((side**2, 1))]
    )
    touches, sizes = touches.tocsr()[rng.permutation(side**2)], rng.integers(1, 5, side**2)
    for ranks in (2, 5):
        rank = sg.partition(touches, ranks, sizes=sizes)
        assert np.bincount(rank, sizes).max() < 1.05 * sizes.sum() / ranks
        holders = (touches.T @ np.eye(ranks)[rank] > 0).sum(axis=1)
        assert (holders > 1).sum() < (1.5 if has_metis else 3) * side * (ranks - 1)


def test_partition_of_few_or_unconnected_players():
    assert sg.partition(np.ones((2, 1)), 3).tolist() == [0, 1]
    assert np.bincount(sg.partition(np.zeros((9, 4)), 3)).tolist() == [3, 3, 3]
    assert not sg.partition(np.eye(4), 1).any()
    with pytest.raises(ValueError, match="sizes must be positive"):
        sg.partition(np.eye(2), 2, sizes=[1, 0])
    with pytest.raises(ValueError, match="touches must be a matrix"):
        sg.partition([1, 2], 2)
    with pytest.raises(ValueError, match="ranks"):
        sg.partition(np.eye(2), 0)


def test_comm_is_checked():
    with pytest.raises(ValueError, match="comm must be an mpi4py communicator"):
        sg.solve(gallery.example_7_1(), comm=4)
