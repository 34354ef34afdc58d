"""How much more memory this process may take."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

KILOBYTE, GIGABYTE = 1024, 1e9  # bytes, the first as the kernel counts
LIBRARY_BYTES = 4e8  # of addresses: the most that a library, LLVM, maps when it is first used
# The files with a control group's limit and use, and the line of memory.stat with its file
# cache, which counts as used but is given back on demand.
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def _figure(path: Path, label: str = "") -> int:
    """The number after `label` in a file of the kernel's; OSError or ValueError if none."""
    words = path.read_text().split()
    return int(words[words.index(label) + 1] if label else "".join(words[:1]))


def _room_in_control_groups(root: Path) -> Iterator[int]:
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, cache = _VERSION_1 if controllers else _VERSION_2
        mount, inner = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
        # A job's limit is usually on a parent of its step's group.
        for folder in (mount / level for level in (inner, *inner.parents)):
            used = 0
            with suppress(OSError, ValueError):
                used = _figure(folder / usage)
                used -= _figure(folder / "memory.stat", cache)
            with suppress(OSError, ValueError):
                yield _figure(folder / limit) - used


def return_freed_memory() -> None:
    """Give the holes in the C library's heap back to the system, where glibc allows that."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def available_memory(root: Path = Path("/")) -> float:
    """Bytes that can still be allocated without swapping or passing a job's limit."""
    room = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        room.append(KILOBYTE * _figure(root / "proc/meminfo", "MemAvailable:"))
    with suppress(OSError, ValueError):
        room.extend(_room_in_control_groups(root))
    return max(min(*room, free_addresses(root)), 0)


def free_addresses(root: Path = Path("/")) -> float:
    """The bytes that a cap on the address space (`ulimit -v`) leaves; infinite without one."""
    with suppress(ImportError):
        import resource

        if (room := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            with suppress(OSError, ValueError):
                room -= KILOBYTE * _figure(root / "proc/self/status", "VmSize:")
            return room
    return float("inf")


def require_addresses(size: float, what: str) -> None:
    """Raise MemoryError unless a cap leaves so many bytes, for code that would hang or abort."""
    if (room := free_addresses()) < size:
        needed, free = size / GIGABYTE, max(room, 0) / GIGABYTE
        raise MemoryError(
            f"{what} needs about {needed:.3g} GB of addresses, but {free:.3g} GB is free"
        )


@contextmanager
def failed_allocations() -> Iterator[None]:
    """Close to such a cap, raise MemoryError for the errors in which libraries wrap theirs."""
    try:
        yield
    except (RuntimeError, OSError, ImportError) as error:
        if free_addresses() > LIBRARY_BYTES:
            raise
        raise MemoryError(f"the address space is all but used up ({error})") from error
