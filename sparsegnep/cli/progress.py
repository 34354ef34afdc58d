"""Progress: one live line on a terminal, plain flushed lines in a log."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def say(line: str) -> None:
    """Print at once, and survive a terminal that lacks the paper's symbols."""
    encoding = sys.stdout.encoding or "ascii"
    try:
        print(line.encode(encoding, "replace").decode(encoding), flush=True)
    except OSError:  # a closed pipe or a full log must not cost the result
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def progress_display(quiet: bool) -> Iterator[Callable[[str, float], None]]:
    """Yields `show(text, share done)`."""
    if quiet or not sys.stdout.isatty():
        yield lambda text, share: None if quiet else say(text)
        return
    from rich import progress

    columns = progress.SpinnerColumn(), progress.BarColumn(20), progress.TimeElapsedColumn()
    with progress.Progress(
        *columns, progress.TextColumn("{task.description}", markup=False), transient=True
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda text, share: bar.update(task, description=text, completed=share)
