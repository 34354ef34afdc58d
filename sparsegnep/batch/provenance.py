"""What a run depended on and what it used, for its summary."""

import hashlib
import json
import math
import platform
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from sparsegnep import __version__
from sparsegnep.networks.roads.files.class_table import named_files
from sparsegnep.networks.roads.files.gmns import gmns_inputs
from sparsegnep.storage.text import FileError


def input_hash(path: str, key: str) -> str | None:
    """SHA-256 of a case's file, with those that belong to it.

    None for a pipe, which reading empties.
    """
    parts = gmns_inputs(Path(path))
    if key == "classes_file" and Path(path).is_file():
        parts = [Path(file) for file in (path, *named_files(path))]
    if parts:
        hashes = [(part.name, _file_hash(str(part))) for part in parts]
        return hashlib.sha256(json.dumps(hashes).encode()).hexdigest()
    return _file_hash(path)


def _file_hash(path: str) -> str | None:
    try:
        if Path(path).exists() and not Path(path).is_file():
            return None
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None


def versions() -> dict[str, str]:
    """Of this package, Python and the numerical libraries that are installed."""
    found = {"sparsegnep": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "qdldl", "pyamg", "casadi", "scikit-sparse"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def peak_memory() -> int | None:
    """This process's largest resident size so far, in bytes."""
    with suppress(OSError, IndexError):  # unlike getrusage, this ignores the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
    return None


def strict_json(value: Any) -> str:
    """JSON that any parser accepts: NaN and infinities become null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2, default=str) + "\n"
