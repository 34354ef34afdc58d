"""What an MPI launcher tells its processes. Light enough to import before NumPy."""

import os

SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")  # PMI is Hydra's and Slurm's


def announced_size() -> int | None:
    """PMIx gives only the rank. Under `srun --mpi=pmix`, the size is the step's number of tasks."""
    names = (*SIZES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else SIZES
    sizes = (os.environ.get(name, "") for name in names)
    return next((int(size) for size in sizes if size.isdecimal()), None)


def started_by_mpi() -> bool:
    """Whether this process is, or may be, one of several MPI ranks."""
    size = announced_size()
    return "PMIX_RANK" in os.environ if size is None else size > 1
