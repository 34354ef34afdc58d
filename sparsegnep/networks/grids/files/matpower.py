"""From the tables of a MATPOWER case to a Grid."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_choice, as_flag
from sparsegnep.networks.grids.files.additions import read_dc_lines, read_user_rows
from sparsegnep.networks.grids.files.case_table import CaseTable
from sparsegnep.networks.grids.files.generators import generators
from sparsegnep.networks.grids.files.m_file import read_m_file
from sparsegnep.networks.grids.files.mat_file import is_mat_file, read_mat_file
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.storage.text import FileError, FilePath, read_bytes, read_text

log = logging.getLogger(__name__)
REFERENCE, ISOLATED = 3, 4  # bus types
REQUIRED = ("baseMVA", "bus", "gen", "branch", "gencost")
DC_LINES, USER_ROWS = ("dcline", "dclinecost"), ("A", "l", "u")
# Descriptions, and what MATPOWER adds to a case that it has solved
_HARMLESS = re.compile(
    r"version|areas|gentype|genfuel|\w*names?|source\w*|description|dclinecost"
    r"|success|et|f|x|mu|om|var|lin|nl[nei]|qdc|cost|raw|order|iterations|internal"
)


def _branches(
    table: CaseTable, buses: Vector, connected: Vector, base: float, dc_model: str
) -> dict[str, Any]:
    branch = table.array(11, used=(0, 1, 2, 3, 5, 8, 9, 10, 11, 12))
    start, end = (table.bus_positions(branch[:, column], buses) for column in (0, 1))
    r, x, rating, tap, shift, status = branch[:, [2, 3, 5, 8, 9, 10]].T
    table.require(
        np.isfinite(branch[:, [2, 3, 8, 9]]).all(axis=1), "has an infinite r, x, tap or shift"
    )
    table.require(rating >= 0, "has a negative rating")
    lb, ub = branch[:, 11:13].T if branch.shape[1] >= 13 else np.zeros((2, len(branch)))
    table.require(lb <= ub, "has its angle limits in the wrong order")
    unlimited = (lb == 0) & (ub == 0)
    if dc_model == "matpower":
        conducts, reactance = np.ones(len(x), dtype=bool), x * np.where(tap == 0, 1, tap)
    else:
        conducts, shift = (x != 0) | (r == 0), np.zeros(len(x))
        reactance = (r**2 + x**2) / np.where(x == 0, 1, x)
    return {
        "branch_from": start,
        "branch_to": end,
        "branch_in_service": (status > 0) & connected[start] & connected[end],
        "conducts": conducts,
        "reactance": reactance / base,
        "shift": np.radians(shift),
        "rating": np.where(rating == 0, np.inf, rating),
        "angle_lb": np.where(unlimited | (lb <= -360), -np.inf, np.radians(lb)),
        "angle_ub": np.where(unlimited | (ub >= 360), np.inf, np.radians(ub)),
    }


def _has_version_1(tables: dict[str, CaseTable]) -> bool:
    """Without a version, MATPOWER goes by the generators' columns; it matters only with results."""
    if "version" in tables:
        return tables["version"].text == "1"
    gen, branch = (tables[name].lengths.max(initial=0) for name in ("gen", "branch"))
    return bool(gen < 21 and branch > 13)


def _tables(path: FilePath, dc_lines: bool) -> dict[str, CaseTable]:
    """Those that are read. The others are refused or named, unless they change nothing."""
    numeric = {*map(str.lower, REQUIRED), *USER_ROWS, *(DC_LINES if dc_lines else ())}
    if is_mat_file(data := read_bytes(path)):
        tables = read_mat_file(path, data, numeric)
    elif Path(path).suffix.lower() == ".mat" and b"mpc." not in data:
        raise FileError(path, None, "this is no .mat file of MATLAB 5 to 7; save the case with -v7")
    else:
        tables = read_m_file(path, read_text(path, data=data), numeric)
    for name in REQUIRED:
        if name.lower() not in tables:
            raise FileError(path, None, f"the case has no mpc.{name}")
    if _has_version_1(tables):  # in which results follow a branch's 11 columns
        branch = tables["branch"]
        branch.values, branch.lengths = branch.array(11)[:, :11].ravel(), np.full(len(branch), 11)
    given = {name: table for name, table in tables.items() if not table.is_empty}
    if "N" in given:
        raise given["N"].error("mpc.N adds costs that belong to no firm; remove it to go on")
    if "dcline" in given and not dc_lines:
        message = "%s: mpc.dcline is ignored, as MATPOWER does by default; %s applies it"
        log.warning(message, path, "dc_lines=True (--dc-lines)")
    read = {*numeric, "dcline"} - (set() if "A" in given else set(USER_ROWS))
    if unused := [name for name in given if name not in read and not _HARMLESS.fullmatch(name)]:
        log.warning("%s: not applying %s", path, ", ".join(f"mpc.{name}" for name in unused[:20]))
    return {name.lower(): tables[name.lower()] for name in REQUIRED} | given


def read_matpower(
    case_file: FilePath, *, dc_model: str = "matpower", dc_lines: bool = False
) -> Grid:
    """Read a MATPOWER case. Logged warnings name any part of it that is not applied.

    Args:
        case_file: A .m file, which is never executed, or a .mat file.
        dc_model: How a branch's flow follows from its angles: "matpower" or "pglib".
        dc_lines: Whether to apply mpc.dcline. MATPOWER by default does not.

    Returns:
        The grid, for `MarketGame`.
    """
    as_choice(dc_model, "dc_model", ("matpower", "pglib"))
    tables = _tables(case_file, as_flag(dc_lines, "dc_lines"))
    if len(given := tables["basemva"].values) != 1 or not 0 < (base := given[0]) < np.inf:
        raise tables["basemva"].error("baseMVA must be one positive number")
    table = tables["bus"]
    bus = table.array(5, used=(0, 1, 2, 4))
    ids, kind = bus[:, 0], bus[:, 1]
    angle = np.where(kind == REFERENCE, bus[:, 8] if bus.shape[1] > 8 else 0.0, 0.0)
    table.require(np.isfinite(bus[:, [0, 1, 2, 4]]).all(axis=1), "has an infinite entry")
    table.require(np.isfinite(angle), "is a reference bus without a finite angle")
    table.require((ids == np.round(ids)) & (np.abs(ids) < 2**53), "has no whole number as its id")
    table.require(np.isin(kind, (1, 2, REFERENCE, ISOLATED)), "has a type other than 1 to 4")
    table.require(
        np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1]), "repeats an id"
    )
    connected = kind != ISOLATED
    has_dc_lines, count = dc_lines and "dcline" in tables, len(tables["gen"])
    return Grid(
        bus=ids.astype(np.int64),
        load=bus[:, 2] * connected,
        shunt=bus[:, 4] * connected,
        is_reference=kind == REFERENCE,
        reference_angle=np.radians(angle),
        **generators(tables["gen"], tables["gencost"], ids, connected),
        **_branches(tables["branch"], ids, connected, base, dc_model),
        dc_lines=read_dc_lines(tables, ids, connected) if has_dc_lines else None,
        user_rows=read_user_rows(tables, connected, count, base) if "A" in tables else None,
    )
