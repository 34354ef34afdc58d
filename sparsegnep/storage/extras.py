"""Importing optional packages."""

from importlib import import_module
from typing import Any


class MissingExtra(ImportError):
    """An optional package is not installed."""


def import_extra(module: str, extra: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py without an MPI library raises the latter
        package = module.split(".")[0]
        raise MissingExtra(
            f"this needs {package} ({error}); run: pip install {package} "
            f"(or, in a checkout, pip install '.[{extra}]')"
        ) from error
