"""Keeping BLAS and OpenMP within a job's allocation."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller(cholmod_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so do it again only when CHOLMOD adds some."""
    return ThreadpoolController()


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Limit the libraries loaded so far, and restore their settings afterwards."""
    with _controller("sksparse.cholmod" in sys.modules).limit(limits=threads):
        yield
