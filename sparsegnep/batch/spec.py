"""Sweep specifications: from TOML to a list of cases."""

import hashlib
import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from sparsegnep.batch.cases import KINDS
from sparsegnep.batch.cases.case import input_files, solver_arguments
from sparsegnep.batch.provenance import input_hash
from sparsegnep.games.inputs import as_choice
from sparsegnep.storage.text import FileError, FilePath, read_text

SPEC_VERSION = 1
MOST_CASES = 1_000_000  # each gets a folder, so more is a slip of the pen


@dataclass(frozen=True)
class PlannedCase:
    """`key` changes when a value or the content of an input file does."""

    kind: str
    written: dict[str, Any]
    values: dict[str, Any]  # the same with absolute paths
    key: str


def _flattened(table: Any, name: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{name} must be a table")
    flat = {key: value for key, value in table.items() if key != "options"}
    if "options" in table:
        flat |= {
            f"options.{key}": value
            for key, value in _flattened(table["options"], "options").items()
        }
    return flat


def _combinations(spec: Mapping[str, Any]) -> list[dict[str, Any]]:
    base, grid = _flattened(spec.get("base", {}), "base"), _flattened(spec.get("grid", {}), "grid")
    listed = spec.get("case", [{}])
    if not isinstance(listed, list) or not listed:
        raise ValueError("case must be a list of tables: write [[case]]")
    for key, choices in grid.items():
        if not isinstance(choices, list) or not choices:
            raise ValueError(f"grid.{key} must be a list of at least one value")
    if len(listed) * math.prod(map(len, grid.values())) > MOST_CASES:
        raise ValueError(f"the sweep has more than {MOST_CASES:,} cases")
    cases = [_flattened(case, "case") for case in listed]
    if both := {key for case in cases for key in case} & grid.keys():
        raise ValueError(f"{min(both)} is set in both grid and a case")
    return [
        base | case | dict(zip(grid, chosen, strict=True))
        for case in cases
        for chosen in product(*grid.values())
    ]


def _plan(spec: Mapping[str, Any], folder: Path) -> list[PlannedCase]:
    if unknown := spec.keys() - {"version", "kind", "base", "grid", "case"}:
        raise ValueError(
            f"unknown key {min(unknown)!r}; values belong under [base], [grid] or [[case]]"
        )
    if spec.get("version", 1) not in range(1, SPEC_VERSION + 1):
        raise ValueError(
            f"version {spec['version']!r} is not the number 1; is it for a newer sparsegnep?"
        )
    kind, hashed, planned = as_choice(spec.get("kind"), "kind", tuple(KINDS)), cache(input_hash), []
    for written in _combinations(spec):
        if missing := [key for key in KINDS[kind].required if key not in written]:
            raise ValueError(f"kind {kind!r} needs {missing[0]}")
        if strange := [key for key in written if not KINDS[kind].takes(key, written)]:
            raise ValueError(f"unknown key {strange[0]!r} for kind {kind!r}")
        solver_arguments(written)
        files = input_files(written)
        values = written | {key: str(folder / str(written[key])) for key in files}
        contents = {
            key: [hashed(str(folder / path), key), str(written[key])[len(path) :]]
            for key, path in files.items()
        }
        identity = json.dumps([kind, written | contents], sort_keys=True, default=str)
        planned.append(
            PlannedCase(kind, written, values, hashlib.sha256(identity.encode()).hexdigest()[:24])
        )
    return planned


def read_spec(spec: FilePath | Mapping[str, Any]) -> list[PlannedCase]:
    """All cases in order. Paths count from the file's folder, or from here for a mapping."""
    if isinstance(spec, Mapping):
        return _plan(json.loads(json.dumps(spec, default=_plain)), Path.cwd())
    try:
        return _plan(tomllib.loads(read_text(spec)), Path(spec).resolve().parent)
    except FileError:
        raise
    except ValueError as error:
        raise FileError(spec, None, str(error)) from None


def _plain(value: Any) -> Any:
    """Arrays and ranges as lists, paths as text."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range | Path):
        return list(value) if isinstance(value, range) else str(value)
    raise ValueError(f"spec cannot hold a {type(value).__name__}; use numbers, text and lists")
