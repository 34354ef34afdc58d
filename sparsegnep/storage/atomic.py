"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sparsegnep.storage.text import FileError, FilePath


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    target = Path(path).resolve()
    scratch = _scratch(target)
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = os.fspath(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as file:
        file.write(text.encode())


def remove_leftovers(path: FilePath) -> None:
    """Delete what a killed writer of `path` left behind."""
    target = Path(path).resolve()
    for entry in target.parent.iterdir():
        if entry.name.startswith(f".{target.name}.") and entry.suffix == ".partial":
            entry.unlink(missing_ok=True)


def require_writable(path: FilePath) -> None:
    """Make the file's folder and try a write in it, before any time is spent."""
    target = Path(path).resolve()
    try:
        if target.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch(target)
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise FileError(path, None, f"cannot be written: {error.strerror or error}") from None
