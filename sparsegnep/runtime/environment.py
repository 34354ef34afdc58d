"""What a job's environment says about threads and ranks. Light enough to import before NumPy."""

import os


def default_threads() -> int:
    """The Slurm allocation, else the CPU affinity."""
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if allocated.isdecimal() and int(allocated) > 0:
        return int(allocated)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_variables(threads: int) -> dict[str, str]:
    """Variables that keep a new process's libraries from even starting more threads."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return dict.fromkeys(names, str(threads))


def started_by_mpi() -> bool:
    """Whether this process is one of several MPI ranks."""
    sizes = (os.environ.get(name, "") for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    return any(size.isdecimal() and int(size) > 1 for size in sizes)
