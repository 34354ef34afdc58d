"""Running the cases of a sweep that have no record yet."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from sparsegnep.batch.isolation import run_isolated, stop_children
from sparsegnep.batch.job_array import array_share
from sparsegnep.batch.records import FAILED, gather, read_summary, record_path
from sparsegnep.batch.spec import read_spec
from sparsegnep.games.inputs import as_count
from sparsegnep.runtime.environment import default_threads
from sparsegnep.storage.atomic import require_writable
from sparsegnep.storage.text import FilePath


def run_sweep(
    spec: FilePath | Mapping[str, Any],
    out: FilePath,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    threads: int = 1,
    retry_failed: bool = False,
    progress: Callable[[int, int, str], Any] | None = None,
) -> list[dict[str, Any]]:
    """Run the cases of a sweep that are not done yet. In a Slurm array, each task runs its share.

    Args:
        spec: A TOML file, or the same as a mapping.
        out: The folder for the results.
        executor: Any `concurrent.futures.Executor` whose workers see `out`.
        workers: Without an executor, the number of local processes.
        threads: Per case.
        retry_failed: Whether to run again the cases that raised, crashed, or ran out of time or
            memory.
        progress: Called after each case with (done, total, status).

    Returns:
        The rows of the folder's results.csv, as dicts.
    """
    cases, folder, threads = read_spec(spec), Path(out).resolve(), as_count(threads, "threads")
    if workers is not None and executor is not None:
        raise ValueError("give workers or executor, not both")
    workers = (
        max(default_threads() // threads, 1) if workers is None else as_count(workers, "workers")
    )
    require_writable(record_path(folder, cases[0]))
    position, tasks = array_share(folder)
    share = list({record_path(folder, case): case for case in cases}.items())[position::tasks]
    for path, _ in share if retry_failed else ():
        if (read_summary(path) or {}).get("status") in (*FAILED, "time_limit", "out_of_memory"):
            path.unlink()
    missing = [(path, case) for path, case in share if read_summary(path) is None]
    # Each local thread only waits for its worker process.
    engine, futures = executor or ThreadPoolExecutor(workers), {}
    try:
        for path, case in missing:
            futures[engine.submit(run_isolated, case, path, threads)] = path
        for done, future in enumerate(as_completed(futures), len(share) - len(missing) + 1):
            future.result()
            if progress:
                progress(
                    done, len(share), (read_summary(futures[future]) or {}).get("status", "missing")
                )
    finally:
        for future in futures:
            future.cancel()
        stop_children(folder / "cases")
        if executor is None:
            engine.shutdown()
        rows = gather(folder, cases)
    return rows
