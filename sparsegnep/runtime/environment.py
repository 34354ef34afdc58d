"""What a job's environment says about threads. Light enough to import before NumPy."""

import os


def default_threads(ranks: int = 1) -> int:
    """The Slurm allocation, else the CPU affinity, which so many ranks may share."""
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if allocated.isdecimal() and int(allocated) > 0:
        return int(allocated)
    if hasattr(os, "sched_getaffinity"):
        return max(len(os.sched_getaffinity(0)) // ranks, 1)
    return max((os.cpu_count() or 1) // ranks, 1)


def thread_variables(threads: int) -> dict[str, str]:
    """Variables that keep a new process's libraries from even starting more threads."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return dict.fromkeys(names, str(threads))
