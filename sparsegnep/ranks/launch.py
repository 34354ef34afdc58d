"""What an MPI launcher tells its processes. Light enough to import before NumPy."""

import os

SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")  # PMI is Hydra's and Slurm's


def announced_sizes() -> set[int]:
    """The numbers of ranks that launchers have named; one may run inside another.

    PMIx gives only the rank. Under `srun --mpi=pmix`, the size is the step's number of tasks.
    Through a port, PMI names none, so that any in the environment are of an outer launcher.
    """
    if "PMI_PORT" in os.environ:
        return set()
    names = (*SIZES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else SIZES
    sizes = (os.environ.get(name, "") for name in names)
    return {int(size) for size in sizes if size.isdecimal()}


def started_by_mpi() -> bool:
    """Whether this process is, or may be, one of several MPI ranks."""
    if sizes := announced_sizes():
        return max(sizes) > 1
    return "PMIX_RANK" in os.environ or "PMI_PORT" in os.environ
