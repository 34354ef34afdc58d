"""Running the command line as a batch job would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sparsegnep

COMMAND = [sys.executable, "-m", "sparsegnep"]


def environment(**variables):
    root = str(Path(sparsegnep.__file__).parents[1])
    # With more ranks than cores, one that waits must make room for the others.
    return os.environ | {"PYTHONPATH": root, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} | variables


def launcher(ranks):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not mpiexec:
        pytest.skip("there is no mpiexec")
    return [mpiexec, "-n", str(ranks)]


def start(*arguments, before=(), **variables):
    command = [*before, *COMMAND, *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment(**variables),
        start_new_session=True,
    )


def finish(process):
    output = process.communicate(timeout=240)[0]
    assert "Traceback" not in output, output
    return process.returncode


def wait_for(process, words):
    assert any(words in line for line in process.stdout), f"{words!r} was never printed"
