"""A checkpoint in one file per rank, which an index names once all of them are on disk."""

import uuid
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.ranks.across import Across
from sparsegnep.runtime.stored_state import Arrays, Header
from sparsegnep.storage.archive import reading_archive, write_archive
from sparsegnep.storage.text import FileError, FilePath

INDEX = "checkpoint index"


def _folder(path: FilePath) -> Path:
    target = Path(path).resolve()
    return target.with_name(f"{target.name}.parts")


def part_files(path: FilePath, index: Header) -> list[Path]:
    """Those that an index names."""
    save = uuid.UUID(index["save"]).hex
    return [_folder(path) / f"{save}.{rank}.npz" for rank in range(len(index["variables"]))]


def write_parts(path: FilePath, header: Header, arrays: Arrays, across: Across) -> None:
    """Whenever a rank dies, the index names a complete save: the last one, or this."""
    saves, variables = zip(*across.gathered((uuid.uuid4().hex, len(arrays["x"]))), strict=True)
    index: dict[str, Any] = {key: header[key] for key in ("method", "whole_game")}
    index |= {"save": saves[0], "variables": variables}
    files = part_files(path, index)
    with across.together():
        if not across.rank:  # a job that keeps dying must not fill the disk
            with suppress(FileError):  # an index that cannot be read just now may name any save
                remove_parts(path, keep=_named_save(path))
    with across.together():
        _folder(path).mkdir(exist_ok=True)
        write_archive(files[across.rank], "checkpoint", header, arrays)
    with across.together():
        if not across.rank:
            write_archive(path, INDEX, index, {})
            remove_parts(path, keep=saves[0])


def _named_save(path: FilePath) -> str:
    """The save that the index names, if there is an index."""
    if not (Path(path).exists() and _folder(path).exists()):
        return ""
    with reading_archive(path, "checkpoint", INDEX) as (kind, header, _):
        return uuid.UUID(header["save"]).hex if kind == INDEX else ""


def remove_parts(path: FilePath, keep: str = "") -> None:
    """Delete those of all other saves, finished or not."""
    for file in _folder(path).glob(f"*{'[0-9a-f]' * 32}.*.npz*"):
        if not (keep and keep in file.name):
            file.unlink(missing_ok=True)
    with suppress(OSError):
        _folder(path).rmdir()


def regrouped(files: list[Path], variables: list[int], wanted: slice) -> tuple[Header, Arrays]:
    """A range of the whole x, and any tolls, from parts that were cut elsewhere."""
    pieces: list[Vector] = []
    for file, (start, stop) in zip(files, pairwise(np.cumsum([0, *variables])), strict=True):
        if start < wanted.stop and wanted.start < stop:
            with reading_archive(file, "checkpoint") as (_, header, arrays):
                if arrays["x"].shape != (stop - start,):
                    raise ValueError("x is not of the size that the index gives")
                pieces.append(
                    arrays["x"][max(wanted.start - start, 0) : wanted.stop - start].copy()
                )
    kept = {name: arrays[name] for name in ("tolls",) if name in arrays}
    return header, kept | {"x": np.concatenate(pieces)}
