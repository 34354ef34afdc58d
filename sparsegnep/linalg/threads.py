"""Keeping BLAS and OpenMP within a job's allocation."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from sparsegnep.linalg.cholmod import cholmod_problem


@cache
def _libraries() -> Any:
    cholmod_problem()  # loads CHOLMOD's own BLAS and OpenMP, so that they are found too
    return ThreadpoolController()


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Limit the numerical libraries, and restore their settings afterwards."""
    with ExitStack() as stack:
        stack.enter_context(_libraries().limit(limits=threads))
        # CHOLMOD asks OpenMP for four threads whatever the limit; allowing no parallel
        # level at all stops that.
        for controller in _libraries().select(user_api="openmp").lib_controllers:
            library = controller.dynlib
            if hasattr(library, "omp_set_max_active_levels"):
                stack.callback(
                    library.omp_set_max_active_levels, library.omp_get_max_active_levels()
                )
                library.omp_set_max_active_levels(0)
        yield
