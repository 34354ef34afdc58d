"""Progress: one live line on a terminal, plain flushed lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sparsegnep.runtime.terminal import say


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
