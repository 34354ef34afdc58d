"""The entry point. It takes over signals and threads before NumPy is imported."""

import logging
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from sparsegnep.cli.exit_codes import BAD_INPUT, NOT_SOLVED
from sparsegnep.cli.parser import build_parser
from sparsegnep.runtime.environment import default_threads, thread_variables
from sparsegnep.runtime.signals import StopSignals
from sparsegnep.storage.extras import MissingExtra


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    started = time.perf_counter()
    with StopSignals(scheduler=True) as signals:
        flags = vars(build_parser().parse_args(arguments))
        if "numpy" not in sys.modules:
            os.environ.update(thread_variables(max(flags.get("threads", default_threads()), 1)))
        log, handler = logging.getLogger("sparsegnep"), logging.StreamHandler()
        handler.setFormatter(logging.Formatter("sparsegnep: %(message)s"))
        level = log.level
        log.addHandler(handler)
        log.setLevel(logging.WARNING if flags.get("quiet") else logging.INFO)
        try:
            module = "sweeping" if flags["command"] == "sweep" else "solving"
            return int(import_module(f"sparsegnep.cli.{module}").run(flags, signals, started))
        except (ValueError, MissingExtra) as error:
            log.error("error: %s", error)
            return BAD_INPUT
        except (OSError, MemoryError) as error:
            log.error("error: %s", str(error) or "out of memory")
            return NOT_SOLVED
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
