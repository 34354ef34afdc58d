"""The ranks that a launcher has started."""

from typing import Any

from sparsegnep.ranks.launch import announced_sizes
from sparsegnep.storage.extras import import_extra


def world() -> Any:
    """Their communicator. Ranks that cannot find each other would each do all the work."""
    comm, sizes = import_extra("mpi4py.MPI", "mpi").COMM_WORLD, announced_sizes()
    if sizes and comm.size not in sizes:
        raise ValueError(
            f"the launcher started {max(sizes)} ranks, but MPI finds {comm.size}; "
            "use the launcher of the MPI library that mpi4py has loaded"
        )
    return comm
