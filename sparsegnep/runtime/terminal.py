"""Printing that never costs a result. Light enough to import before NumPy."""

import os
import sys


def say(line: str) -> None:
    """Print at once, and survive a terminal that lacks the paper's symbols."""
    encoding = sys.stdout.encoding or "ascii"
    try:
        print(line.encode(encoding, "replace").decode(encoding), flush=True)
    except OSError:  # a closed pipe or a full log must not cost the result
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
