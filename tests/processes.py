"""Running the command line as a batch job would."""

import os
import subprocess
import sys
from pathlib import Path

import sparsegnep

COMMAND = [sys.executable, "-m", "sparsegnep"]


def environment(**variables):
    return os.environ | {"PYTHONPATH": str(Path(sparsegnep.__file__).parents[1])} | variables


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
