"""When Numba is loaded, and where its results are kept."""

import subprocess
import sys

from processes import environment

KERNEL = """
from sparsegnep.kernels.compiler import kernel

@kernel
def total(values):
    return values[0] + values[1]
"""
PROGRAM = """
import numpy as np, own
for kind in np.random.default_rng().permutation(["f8", "i4", "u1"]):
    assert own.total(np.array([2, 3], kind)) == 5
"""


def outputs(code, folder, processes=1, **variables):
    command, variables = [sys.executable, "-B", "-c", code], environment(**variables)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    running = [
        subprocess.Popen(command, cwd=folder, env=variables, **streams) for _ in range(processes)
    ]
    printed = [process.communicate(timeout=240)[0] for process in running]
    assert not any(process.returncode for process in running), printed
    return printed


def test_small_games_need_no_numba(tmp_path):
    code = """
import sys, sparsegnep as sg
games = sg.gallery.example_7_1(), sg.gallery.cournot_markets(3000)
games += (sg.networks.RoutingGame(sg.gallery.road_network(6, zones=8)),)
print(all(sg.solve(game).success for game in games), "numba" in sys.modules)
"""
    assert outputs(code, tmp_path) == ["True False\n"]


def test_processes_that_start_at_once_share_a_cache(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert "later runs will find them ready" in "".join(outputs(PROGRAM, tmp_path, 4, **cache))
    assert outputs(PROGRAM, tmp_path, **cache) == [""]
    for file in (tmp_path / "cache").rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:20])
    assert "set NUMBA_CACHE_DIR to an empty folder" in outputs(PROGRAM, tmp_path, **cache)[0]


def test_nothing_need_be_writable(tmp_path):
    """A file in place of each folder stops even the superuser."""
    (tmp_path / "own.py").write_text(KERNEL)
    (blocked := tmp_path / "__pycache__").touch()
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    (printed,) = outputs(PROGRAM, tmp_path, **places)
    assert printed.count("no cache can be used") == 1
