"""Trips in an Open Matrix file: HDF5, with matrices under /data and zone numbers under /lookup."""

import logging
import math
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.roads.files.trip_list import Places, TripList
from sparsegnep.storage.archive import LARGEST_EXPANSION
from sparsegnep.storage.extras import import_extra
from sparsegnep.storage.text import SIZE_LIMIT, FileError, FilePath

log = logging.getLogger(__name__)
DEFLATE, SHUFFLE, CHECKSUM = 1, 2, 3  # HDF5's numbers for the filters that OMX uses
MOST_CHUNKS = 50_000  # HDF5 takes some kilobytes for each that is read, however small
LONGEST_LABEL = 1000  # bytes
_NAMES = re.compile(r"(.*\.(?:omx|h5|hdf5)):([^:]*)(?::([^:]+))?", re.IGNORECASE)


def split_omx_name(name: FilePath) -> tuple[FilePath, list[str]]:
    """The file, and what follows it in "trips.omx:matrix" or "trips.omx:matrix:lookup"."""
    match = isinstance(name, str | os.PathLike) and _NAMES.fullmatch(os.fspath(name))
    return (match[1], [match[2], match[3] or ""]) if match else (name, [])


def is_hdf5(path: FilePath) -> bool:
    """Never for a pipe, which looking would empty."""
    with suppress(OSError, TypeError):
        if Path(path).is_file():
            with open(path, "rb") as file:
                return file.read(4) == b"\x89HDF"
    return False


def read_omx(
    path: FilePath, places: Places, drops_strays: bool, matrix: str = "", lookup: str = ""
) -> TripList:
    """A name is needed only where the file leaves a choice."""
    h5py = import_extra("h5py", "omx")
    try:
        with _opened(h5py, path) as file:
            matrices = _datasets(h5py, file, "data")
            if not matrices:
                raise ValueError("it has no matrix under /data")
            if not matrix and len(matrices) > 1:
                example = f"{Path(path).name}:{min(matrices)}"
                raise ValueError(f"choose a matrix, as in {example}; it has {_listed(matrices)}")
            dataset = _named(matrices, matrix or min(matrices), "matrix")
            values = _values(dataset)
            used = np.flatnonzero(values.any(axis=0) | values.any(axis=1))
            lookups = _datasets(h5py, file, "lookup")
            zones = _zones(path, lookups, lookup, dataset, used, places)
    except FileNotFoundError as error:
        raise FileError(path, None, f"cannot be read: {os.strerror(error.errno or 0)}") from None
    except ValueError as error:
        raise FileError(path, None, str(error)) from None
    except (OSError, KeyError, RuntimeError, TypeError, OverflowError, zlib.error) as error:
        hint = "if a program is writing it, close the file there first"
        raise FileError(path, None, f"damaged, or not an OMX file ({error}); {hint}") from None
    # Before a list of all trips takes memory.
    is_known = np.array([places.find(zones[place]) is not None for place in used], dtype=bool)
    if not (is_known.all() or (drops_strays and is_known.any())):
        zone = zones[used[np.argmin(is_known)]]
        raise FileError(path, None, f"zone {zone[:40]} is not {places.what}")
    ends = np.argwhere(values).astype(np.int32)
    return TripList(path, zones, ends, values[values != 0].astype(float), None)


def _opened(h5py: Any, path: FilePath) -> Any:
    """Without a lock, which some file systems lack, unless this process holds one already."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


def _datasets(h5py: Any, file: Any, group: str) -> dict[str, Any]:
    """Links, which may lead to other files, are not followed."""

    def member(parent: Any, name: str) -> Any:
        return parent[name] if isinstance(parent.get(name, getlink=True), h5py.HardLink) else None

    if not isinstance(parent := member(file, group), h5py.Group):
        return {}
    members = {str(name): member(parent, name) for name in parent}
    return {name: item for name, item in members.items() if isinstance(item, h5py.Dataset)}


def _listed(datasets: dict[str, Any]) -> str:
    return ", ".join(sorted(datasets)[:30]) or "none"


def _named(datasets: dict[str, Any], name: str, kind: str) -> Any:
    if name not in datasets:
        raise ValueError(f"it has no {kind} {name!r}, but {_listed(datasets)}")
    return datasets[name]


def _require_bounded(dataset: Any) -> None:
    """HDF5 allocates what a file declares, and unpacks a chunk for as long as it goes on."""
    name, entry, settings = (
        dataset.name,
        max(dataset.dtype.itemsize, 8),
        dataset.id.get_create_plist(),
    )
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name} is stored in other files")
    chunk = math.prod(dataset.chunks or ()) * entry
    if max(math.prod(dataset.shape) * entry, chunk) > SIZE_LIMIT:
        raise ValueError(f"unpacked, {name} is larger than the limit of {SIZE_LIMIT >> 20} MiB")
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    if filters != [known for known in (SHUFFLE, DEFLATE, CHECKSUM) if known in filters]:
        raise ValueError(f"{name} is not compressed with zlib, as OMX requires")
    if not dataset.chunks:
        return
    counts = (-(-size // part) for size, part in zip(dataset.shape, dataset.chunks, strict=True))
    if math.prod(counts) > MOST_CHUNKS:
        raise ValueError(f"{name} has more than {MOST_CHUNKS:,} chunks; save it with larger ones")
    stored: list[Any] = []
    dataset.id.chunk_iter(stored.append)
    for piece in stored:
        size = piece.size
        is_packed = DEFLATE in filters and not piece.filter_mask >> filters.index(DEFLATE) & 1
        if is_packed and size <= SIZE_LIMIT < size * LARGEST_EXPANSION:
            packed = dataset.id.read_direct_chunk(piece.chunk_offset)[1]
            size = len(zlib.decompressobj().decompress(packed, SIZE_LIMIT + 1))
        if size > SIZE_LIMIT:
            raise ValueError(f"a chunk of {name} unpacks past the limit of {SIZE_LIMIT >> 20} MiB")


def _values(dataset: Any) -> Vector:
    if dataset.ndim != 2 or len(set(dataset.shape)) != 1 or dataset.dtype.kind not in "iuf":
        raise ValueError(f"{dataset.name} is no square matrix of numbers")
    _require_bounded(dataset)
    values = dataset[()]
    if "NA" in dataset.attrs and dataset.attrs.get_id("NA").dtype.kind in "iuf":
        for missing in np.ravel(dataset.attrs["NA"])[:1]:
            values[np.isnan(values) if np.isnan(missing) else values == missing] = 0
    return np.asarray(values)


def _labels(dataset: Any) -> list[str]:
    _require_bounded(dataset)
    if dataset.dtype.kind in "iuf":
        return [str(number).removesuffix(".0") for number in dataset[()].tolist()]
    labels = []
    for text in dataset:  # one by one, since each may be as long as the file
        if not isinstance(text, bytes) or len(text) > LONGEST_LABEL:
            raise ValueError(f"{dataset.name} holds neither numbers nor short labels")
        labels.append(text.decode().strip())
    return labels


def _zones(
    path: FilePath, lookups: dict[str, Any], name: str, matrix: Any, used: Vector, places: Places
) -> list[str]:
    """Other lookups give each zone's district or name, so the network's zones decide."""
    count = matrix.shape[0]
    if not (lookups or name):
        log.warning("%s has no lookup; taking its zones as 1 to %d", path, count)
        return [str(zone + 1) for zone in range(count)]
    lookups = {name: _named(lookups, name, "lookup")} if name else lookups
    found: dict[bool, dict[tuple[str, ...], str]] = {True: {}, False: {}}  # by whether they fit
    for title, item in lookups.items():
        if item.shape == (count,) and len({*(labels := _labels(item))}) == count:
            fits = all(places.find(labels[zone]) is not None for zone in used)
            if len(found[fits]) < 2:
                found[fits].setdefault(tuple(labels), title)
    if not (best := found[True] or found[False]):
        raise ValueError(f"no lookup ({_listed(lookups)}) has {count} different zones")
    if len(found[True]) > 1:
        example = f"{Path(path).name}:{matrix.name.rpartition('/')[2]}:{min(best.values())}"
        raise ValueError(f"choose a lookup, as in {example}; it has {_listed(lookups)}")
    zones, title = next(iter(best.items()))
    if found[True] and found[False]:
        message = "%s: taking the lookup %r as the zones; not all of %r are in the network"
        log.warning(message, path, title, min(found[False].values()))
    return list(zones)
