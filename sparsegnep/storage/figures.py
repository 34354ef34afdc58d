"""Matplotlib figures that touch no global state."""

from typing import Any

from sparsegnep.storage.extras import import_extra


def new_figure(width: float, height: float) -> Any:
    """A figure of this size in inches, without pyplot or a display."""
    return import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
