"""A process that solves the cases it is sent, one JSON line each, and records them."""

import json
import os
import sys
import threading
import time
from pathlib import Path
from queue import SimpleQueue

from sparsegnep.batch.cases import KINDS
from sparsegnep.batch.cases.case import solver_arguments
from sparsegnep.batch.provenance import versions
from sparsegnep.batch.records import write_record
from sparsegnep.batch.spec import PlannedCase


def run_case(planned: PlannedCase, path: Path, threads: int, libraries: dict[str, str]) -> None:
    """Solve one case and write its record, also if it fails."""
    started = time.perf_counter()
    try:
        case = KINDS[planned.kind](planned.values)
        result = case.solve(**solver_arguments({"options.threads": threads} | planned.values))
        summary = case.summary(result) | {"message": "" if result.success else result.message}
    except Exception as error:  # one bad case must not stop the others
        summary = {"status": "error", "message": f"{type(error).__name__}: {error}"}
    if summary["status"] != "interrupted":
        write_record(
            path,
            summary,
            values=planned.written,
            seconds=time.perf_counter() - started,
            versions=libraries,
        )


def main() -> None:
    """Serve until the parent closes the pipe or dies."""
    # A user's function may print or read, so the pipes move out of its way.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    queue: SimpleQueue[str] = SimpleQueue()

    def listen() -> None:
        for line in requests:
            queue.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    libraries = versions()
    while True:
        planned, path, threads = json.loads(queue.get())
        try:
            run_case(PlannedCase(**planned), Path(path), threads, libraries)
            reply = ""
        except OSError as error:
            reply = str(error).replace("\n", " ")
        sys.stdout.flush()
        print(reply, file=replies, flush=True)


if __name__ == "__main__":
    main()
