"""Telling the user when a call that needs all ranks has been made by only some."""

import logging
import time
from typing import Any

log = logging.getLogger(__name__)
PAUSE = 1e-4  # seconds between two looks, so that a rank on the same core can get on


def wait_for_all(comm: Any, what: str, patience: float) -> None:
    """Return once all ranks have come here, with a warning if that takes `patience` seconds.

    It cannot raise instead, since the others may only be slow.
    """
    arrival, warn_at = comm.Ibarrier(), time.monotonic() + patience
    while not arrival.Test():
        if time.monotonic() > warn_at:
            log.warning("rank %d is waiting: all ranks must call %s together", comm.rank, what)
            warn_at = float("inf")
        time.sleep(PAUSE)
