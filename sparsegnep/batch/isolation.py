"""Running each case in a child of the engine's worker.

A worker that dies takes a whole process pool or MPI job with it, and no engine says which
case was to blame. A child that dies costs one case. It is kept for the next case.
"""

import json
import os
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from pathlib import Path

from sparsegnep.batch.records import read_summary, write_record
from sparsegnep.batch.spec import PlannedCase
from sparsegnep.runtime.environment import thread_variables

# When a scheduler ends the job, the child may go first; that is not the case's fault.
GRACE_SECONDS = 1.0


def _end(process: "subprocess.Popen[str]") -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


class _Child:
    def __init__(self, threads: int) -> None:
        environment = os.environ | thread_variables(threads)
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        command = [sys.executable, "-m", "sparsegnep.batch.worker"]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )
        self.stopped, self.out = threading.Event(), Path()
        weakref.finalize(self, _end, self.process)

    def ask(self, request: str) -> str:
        """The reply line; empty if the child died."""
        assert self.process.stdin
        assert self.process.stdout
        with suppress(OSError):
            print(request, file=self.process.stdin, flush=True)
            return str(self.process.stdout.readline())
        return ""


_local = threading.local()
_children: "weakref.WeakSet[_Child]" = weakref.WeakSet()


def run_isolated(case: PlannedCase, path: Path, threads: int) -> None:
    """Have this thread's child solve and record a case; record a crash if it dies."""
    child = getattr(_local, "child", None)
    if child is None or child.process.poll() is not None:
        child = _local.child = _Child(threads)
        _children.add(child)
    child.out = path.parent
    reply = child.ask(json.dumps([vars(case), str(path), threads], default=str))
    if reply.strip():
        raise OSError(f"{path} cannot be written: {reply.strip()}")
    if not reply:
        code = child.process.wait()
        if not child.stopped.wait(GRACE_SECONDS) and read_summary(path) is None:
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            write_record(
                path, {"status": "crashed", "message": f"The worker {how}."}, values=case.written
            )


def stop_children(folder: Path) -> None:
    """End this process's children that work for a folder, and record nothing for them."""
    for child in list(_children):
        if child.out == folder:
            child.stopped.set()
            child.process.kill()
