"""What a job's environment says about threads. Light enough to import before NumPy."""

import os


def default_threads(ranks: int = 1) -> int:
    """One for each core of the CPU affinity, which so many ranks share; at most Slurm's number."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    threads, allocated = max(cores // ranks, 1), os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(threads, int(allocated)) if allocated.isdecimal() and int(allocated) else threads


def thread_variables(threads: int) -> dict[str, str]:
    """Variables that keep a new process's libraries from even starting more threads."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return dict.fromkeys(names, str(threads))
