"""Printing that never costs a result. Light enough to import before NumPy."""

import os
import sys
import time
from collections.abc import Callable

PAUSE = 2.0  # seconds


def say(line: str) -> None:
    """Print at once, and survive a terminal that lacks the paper's symbols."""
    encoding = sys.stdout.encoding or "ascii"
    try:
        print(line.encode(encoding, "replace").decode(encoding), flush=True)
    except OSError:  # a closed pipe or a full log must not cost the result
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def paced(show: Callable[[str], None]) -> Callable[[str], None]:
    """Passes on the stages of long work, but none within PAUSE of the last or of the start."""
    shown = time.monotonic()

    def report(stage: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= PAUSE:
            shown = time.monotonic()
            show(stage)

    return report
