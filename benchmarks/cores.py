"""One game on two threads, and on several ranks: `python -m benchmarks.cores [GAME ...]`.

Each figure comes from processes of its own, which have already solved a smaller game. Times include
dealing the players and writing the formulas, but not drawing the data.
"""

import os
import pickle
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import sparsegnep as sg
from sparsegnep.flows import shifts
from sparsegnep.gallery.networks import drawn
from sparsegnep.gallery.networks.peer_trading import PeerTrading
from sparsegnep.linalg.krylov import Gmres
from sparsegnep.networks import RoutingGame
from sparsegnep.ranks import team
from sparsegnep.solver.loop import Run

from .measures import public_roads, solved

SIZES = {"grid_storage": 10**6, "feeder": 10**6, "multipath": 10**6, "near_trading": 10**6}
GAMES = (*SIZES, "berlin-center")
WIDE = ("grid_storage",)  # a cut through it crosses every hour, which is too much for ranks
WARM_UP = 150_000  # variables, at which a game loads all its kernels


class NearTrading(PeerTrading):
    """Peer trading among near neighbours alone."""

    far = 0.0


class _Roads:
    def __init__(self, name):
        self.roads = public_roads(name)


def _data(name, size):
    if name not in SIZES:
        return _Roads(name if size > WARM_UP else "ChicagoSketch")
    return NearTrading(size, 0) if name == "near_trading" else drawn(name, size, 0)


def _game(data, comm):
    """This rank's share, and the numbers of its players."""
    if isinstance(data, _Roads):
        return RoutingGame(data.roads, comm=comm), None
    own = np.flatnonzero(data.split(comm.size) == comm.rank) if comm.size > 1 else None
    return data.model(own), own


def _timed(folder, world, comm, threads):
    for name in ("small", "large"):
        data = pickle.loads((folder / name).read_bytes())
        world.Barrier()
        started = time.perf_counter()
        game, own = _game(data, comm)
        result = solved(game, comm=comm, options=sg.Options(threads=threads))
        seconds = time.perf_counter() - started
        figures = {"seconds": seconds, "x": result.x, "sizes": result.sizes, "own": own}
        del game, result
    return figures | {"peak": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}


def _counted(folder, comm):
    """Per iteration: MPI's calls outside Krylov iterations or sweeps, those inside, and bytes."""
    steps, depth = [np.zeros(3)], [0]
    add_up, reach = team._add_up, Run.reach

    def counting(on, terms):
        calls = -(-len(terms) // team.MESSAGE)
        steps[-1] += calls * (not depth[0]), calls * bool(depth[0]), terms.nbytes
        add_up(on, terms)

    def inner(method):
        def inside(*arguments):
            depth[0] += 1
            found = method(*arguments)
            depth[0] -= 1
            return found

        return inside

    def reaching(run, state):
        steps.append(np.zeros(3))
        problems[:] = [state.point.problem]
        reach(run, state)

    problems, (game, _) = [], _game(pickle.loads((folder / "large").read_bytes()), comm)
    with (
        patch.object(team, "_add_up", counting),
        patch.object(Gmres, "solve", inner(Gmres.solve)),
        patch.object(shifts._Group, "_swept", inner(shifts._Group._swept)),
        patch.object(Run, "reach", reaching),
    ):
        result = solved(game, comm=comm)
    calls, inner_calls, sent = np.median(steps[1:-1], axis=0)
    return {
        "iterations": result.iterations,
        "products": sum(record.krylov_iterations for record in result.history),
        "interface": len(problems[0].rows.common) + len(problems[0].aggregates.common),
        "calls": calls,
        "mean calls": np.mean(steps[1:-1], axis=0)[0].round(1),
        "inner calls": inner_calls,
        "megabytes": round(sent / 1e6, 2),
        "megabytes before and after": round((steps[0][2] + steps[-1][2]) / 1e6),
    }


def work(folder, mode):
    """What each process runs."""
    from mpi4py import MPI

    warnings.simplefilter("ignore", RuntimeWarning)
    world, folder = MPI.COMM_WORLD, Path(folder)
    comm = MPI.COMM_SELF if mode == "apart" else world
    threads = 2 if mode == "threads" else 1
    figures = _counted(folder, comm) if mode == "count" else _timed(folder, world, comm, threads)
    (folder / f"figures{world.rank}").write_bytes(pickle.dumps(figures))


def _run(folder, mode, processes):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    code = f"from benchmarks.cores import work; work({str(folder)!r}, {mode!r})"
    command = [mpiexec, "-n", str(processes), sys.executable, "-m", "mpi4py", "-c", code]
    # With more ranks than cores, one that waits must make room for the others.
    crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if processes > os.cpu_count() else {}
    subprocess.run(command, cwd=Path(__file__).parents[1], env=os.environ | crowded, check=True)
    return [pickle.loads((folder / f"figures{rank}").read_bytes()) for rank in range(processes)]


def _difference(one, ranks):
    """The largest in x, as a share of the largest x; NaN where ranks have other variables."""
    if ranks[0]["own"] is None or len(one["sizes"]) != sum(len(each["sizes"]) for each in ranks):
        return np.nan
    player = np.arange(len(one["sizes"])).repeat(one["sizes"])
    gaps = (np.abs(one["x"][np.isin(player, each["own"])] - each["x"]).max() for each in ranks)
    return max(gaps) / np.abs(one["x"]).max()


def gains(name, size=None, repeat=1):
    """One thread's time over that of two solves side by side (each), two threads, and two ranks."""
    modes = {"one": 1, "apart": 2, "threads": 1} | ({} if name in WIDE else {"ranks": 2})
    with tempfile.TemporaryDirectory() as folder:
        for file, count in (("small", WARM_UP), ("large", size or SIZES.get(name, np.inf))):
            Path(folder, file).write_bytes(pickle.dumps(_data(name, count)))
        runs = [
            {mode: _run(Path(folder), mode, n) for mode, n in modes.items()} for _ in range(repeat)
        ]
    seconds = {
        mode: min(max(each["seconds"] for each in run[mode]) for run in runs) for mode in modes
    }
    (one,), (threads,) = runs[0]["one"], runs[0]["threads"]
    assert np.array_equal(one["x"], threads["x"])
    found = {
        "seconds": seconds["one"],
        "gigabytes": one["peak"] / 1e9,
        "side by side": 2 * seconds["one"] / seconds["apart"],
        "threads": seconds["one"] / seconds["threads"],
    }
    if ranks := runs[0].get("ranks"):
        found["ranks"] = seconds["one"] / seconds["ranks"]
        found["share of memory"] = max(each["peak"] for each in ranks) / one["peak"]
        found["difference"] = _difference(one, ranks)
    return found


def traffic(name, size, ranks=(2, 4, 8)):
    """What the first rank counts, for each number of ranks. Figures per iteration are medians."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "large").write_bytes(pickle.dumps(_data(name, size)))
        return {count: _run(Path(folder), "count", count)[0] for count in ranks}


def _require_full_size():
    if "SPARSEGNEP_SMALLEST" in os.environ:
        raise NotImplementedError("it has no small size")


class ThreadsAndRanks:
    """Each gain is a share of what two solves side by side gain in the same run."""

    params, param_names, timeout, unit = [GAMES], ["game"], 7200, "ratio"

    def setup_cache(self):
        _require_full_size()
        return {name: gains(name) for name in GAMES}

    def track_gain_of_two_threads(self, found, game):
        return found[game]["threads"] / found[game]["side by side"]

    def track_gain_of_two_ranks(self, found, game):
        return found[game].get("ranks", np.nan) / found[game]["side by side"]

    def track_share_of_memory_on_a_rank(self, found, game):
        return found[game].get("share of memory", np.nan)


class Traffic:
    """Per iteration."""

    params = [["near_trading", "multipath"], [250_000, 10**6], [2, 4, 8]]
    param_names, timeout = ["game", "size", "ranks"], 7200

    def setup_cache(self):
        _require_full_size()
        return {
            (game, size): traffic(game, size) for game in self.params[0] for size in self.params[1]
        }

    def track_calls(self, found, game, size, ranks):
        return found[game, size][ranks]["calls"]

    def track_megabytes(self, found, game, size, ranks):
        return found[game, size][ranks]["megabytes"]

    def track_newton_iterations(self, found, game, size, ranks):
        return found[game, size][ranks]["iterations"]


if __name__ == "__main__":
    from benchmarks import cores  # so that the data are pickled under that name

    for game in sys.argv[1:] or GAMES:
        print(game, {key: f"{value:.3g}" for key, value in cores.gains(game).items()}, flush=True)
