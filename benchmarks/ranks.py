"""One game on several MPI ranks: `python -m benchmarks.ranks` prints what travels."""

import json
import os
import pickle
import resource
import shutil
import subprocess
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from sparsegnep.networks import RoutingGame

from .limits import tight_limits
from .measures import public_data, public_roads, solved

GAMES = ("Anaheim", "Anaheim, tight", "ChicagoSketch", "ChicagoSketch, tight", "berlin-center")


class _Counted:
    """A communicator that counts its collectives, and the bytes that this rank hands to them."""

    def __init__(self, comm, counts):
        self._comm, self._counts = comm, counts

    def __getattr__(self, name):
        value = getattr(self._comm, name)
        if name in ("Dup", "Split"):
            return lambda *given: _Counted(value(*given), self._counts)
        is_collective = name.lower() in ("allgather", "allreduce", "bcast")
        return partial(self._call, name, value) if is_collective else value

    def _call(self, name, method, *given):
        sent = given[name == "Allreduce"]  # which works in place
        size = sent.nbytes if isinstance(sent, np.ndarray) else len(pickle.dumps(sent))
        kind = "roll calls" if name == "Allgather" else "arrays"
        self._counts.update({kind: 1, "bytes": size})
        return method(*given)


def _on_each_rank(title):
    from mpi4py import MPI

    name, _, tight = title.partition(", ")
    roads, counts = public_roads(name), Counter()
    limits = MPI.COMM_WORLD.bcast(tight_limits(roads, "nash") if tight else None)
    comm = _Counted(MPI.COMM_WORLD, counts)
    solved(RoutingGame(public_roads("Anaheim"), comm=comm))  # loads Numba
    counts.clear()
    started = time.perf_counter()
    result = solved(RoutingGame(roads, link_limits=limits, comm=comm))
    figures = {"seconds": time.perf_counter() - started, "iterations": result.iterations}
    figures |= {kind: count / result.iterations for kind, count in counts.items()}
    peaks = MPI.COMM_WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if not comm.rank:
        print(json.dumps(figures | {"peak bytes": 1024 * max(peaks)}))


def measure(title, ranks):
    """Time, building included; the largest rank's memory; and traffic per iteration."""
    public_data("tntp")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "benchmarks.ranks"]
    folder = Path(__file__).parents[1]
    return json.loads(subprocess.check_output([*command, title], cwd=folder))


class TwoRanks:
    """Berlin-Center on two ranks beside one."""

    timeout, unit = 1200, "ratio"

    def setup_cache(self):
        if "SPARSEGNEP_SMALLEST" in os.environ:
            raise NotImplementedError("it has no small size")
        return [measure("berlin-center", ranks) for ranks in (1, 2)]

    def track_speed_up(self, runs):
        return runs[0]["seconds"] / runs[1]["seconds"]

    def track_share_of_memory(self, runs):
        return runs[1]["peak bytes"] / runs[0]["peak bytes"]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _on_each_rank(sys.argv[1])
    else:
        for game in GAMES:
            print(game, measure(game, 2), flush=True)
