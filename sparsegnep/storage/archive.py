"""Versioned .npz files: plain arrays and one JSON header, never a pickle."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sparsegnep.annotations import Vector
from sparsegnep.storage.atomic import replacing
from sparsegnep.storage.text import FileError, FilePath

# The newest version of each format. Readers must go on opening all earlier ones.
VERSIONS = {"game": 1, "result": 3, "checkpoint": 4, "checkpoint index": 1}
SIZE_LIMIT = 64 * 2**30  # bytes, unpacked
LARGEST_EXPANSION = 1100  # what deflate can reach at best
_DAMAGE = (
    *(ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, EOFError),
    *(OSError, RuntimeError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error),
)


def write_archive(
    path: FilePath, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Vector]
) -> None:
    """Write atomically."""
    whole = {"format": f"sparsegnep {kind}", "version": VERSIONS[kind], **header}
    text = json.dumps(whole, default=lambda number: number.item())  # NumPy scalars
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)  # type: ignore[arg-type]


def _read_array(file: IO[bytes], size: int) -> Vector:
    """The declared shape must match the stored bytes before anything is allocated."""
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != size - file.tell():
        raise ValueError("an array is not numeric, or not of its declared size")
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


@contextmanager
def reading_archive(
    path: FilePath, *kinds: str
) -> Iterator[tuple[str, dict[str, Any], dict[str, Vector]]]:
    """The kind, header and arrays. Whatever is missing or wrong inside is blamed on the file."""
    wanted = " or ".join(kinds)
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > min(SIZE_LIMIT, LARGEST_EXPANSION * file.seek(0, 2)):
                raise FileError(
                    path, None, f"it declares {unpacked:,} bytes, which is past the limit"
                )
            arrays = {}
            for member in archive.infolist():
                with archive.open(member) as stream:
                    arrays[member.filename.removesuffix(".npy")] = _read_array(
                        stream, member.file_size
                    )
        header = json.loads(arrays.pop("header").tobytes())
        kind = header["format"].removeprefix("sparsegnep ")
        if kind not in kinds:
            raise FileError(path, None, f"this is a {kind}, not a {wanted}")
        if not 1 <= header["version"] <= VERSIONS[kind]:
            raise FileError(
                path, None, f"format version {header['version']} needs a newer sparsegnep"
            )
        yield kind, header, arrays
    except FileError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None
    except _DAMAGE as error:
        cause = f"{type(error).__name__}: {error}"
        raise FileError(path, None, f"damaged, or not a sparsegnep {wanted} ({cause})") from error
