"""The sweep command."""

from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sparsegnep.batch import run_sweep
from sparsegnep.cli.exit_codes import NOT_SOLVED, RESUMABLE, SOLVED
from sparsegnep.cli.progress import progress_display
from sparsegnep.ranks.launch import started_by_mpi
from sparsegnep.ranks.world import world
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.runtime.terminal import say
from sparsegnep.storage.extras import import_extra


def run(flags: dict[str, Any], signals: StopSignals, started: float) -> int:
    """Run the sweep. Cases left to other array tasks do not count as failures."""
    arguments: dict[str, Any] = {
        key: flags[key] for key in ("workers", "threads", "retry_failed") if key in flags
    }
    with ExitStack() as stack:
        if flags.get("engine", "mpi" if started_by_mpi() else "local") == "mpi":
            world()
            signals.restore()  # a waiting rank cannot stop cleanly, and has nothing to save
            arguments["executor"] = stack.enter_context(
                import_extra("mpi4py.futures", "mpi").MPICommExecutor()
            )
            if arguments["executor"] is None:  # a worker rank, whose work is done
                return SOLVED
        show = stack.enter_context(progress_display(flags.get("quiet", False)))

        def progress(done: int, total: int, status: str) -> None:
            show(f"case {done} of {total}: {status}", done / total)

        try:
            with signals.armed():
                rows = run_sweep(flags["spec"], flags["out"], progress=progress, **arguments)
        except KeyboardInterrupt:
            say(f"Stopped by {signals.received}. Run the same command to go on.")
            return RESUMABLE
    counts = Counter(row["status"] for row in rows)
    say(
        ", ".join(f"{count} {status}" for status, count in counts.items())
        + f": {Path(flags['out']) / 'results.csv'}"
    )
    return SOLVED if counts.keys() <= {"solved", "missing"} else NOT_SOLVED
