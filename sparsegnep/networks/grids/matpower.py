"""From the tables of a MATPOWER case to a Grid."""

import logging
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_choice
from sparsegnep.networks.grids.case_file import CaseTable, read_case_tables
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.storage.tables import read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)

REFERENCE, ISOLATED = 3, 4  # bus types
PIECEWISE, POLYNOMIAL = 1, 2  # cost models
HIGHEST_DEGREE = 10  # of a cost; real ones have 3 at most, so more means a damaged row
ROUNDED = 1e-4  # of the steepest: how far a slope may fall because a file rounds its points
Block = tuple[float, float, list[float]]  # bounds, and cost coefficients from the lowest


def _positions(table: CaseTable, ids: Vector, buses: Vector) -> Vector:
    table.require(np.isin(ids, buses), "names a bus that does not exist")
    order = np.argsort(buses)
    return np.asarray(order[np.searchsorted(buses[order], ids)])


def _cost_blocks(row: list[float], lb: float, ub: float) -> list[Block]:
    """Raises ValueError with the cause if the row is no valid cost."""
    if len(row) < 5 or row[0] not in (PIECEWISE, POLYNOMIAL) or not np.isfinite(row).all():
        raise ValueError("needs finite numbers: the model (1 or 2), startup, shutdown, N and data")
    count = int(row[3]) * (2 if row[0] == PIECEWISE else 1)
    if row[3] != int(row[3]) or not 1 <= count <= len(row) - 4 or any(row[4 + count :]):
        raise ValueError(
            f"does not have the N = {row[3]:g} coefficients or points that it declares"
        )
    data = row[4 : 4 + count]
    if row[0] == POLYNOMIAL:
        if count > HIGHEST_DEGREE + 1:
            raise ValueError(f"has a degree above {HIGHEST_DEGREE}")
        return [(lb, ub, data[::-1])]
    output, cost = np.array(data[::2]), np.array(data[1::2])
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise ValueError("needs at least two points, with rising output")
    slopes = np.diff(cost) / np.diff(output)
    if (np.diff(slopes) < -ROUNDED * np.abs(slopes).max()).any():
        raise ValueError("is not convex: its slope falls")
    # The first block carries the output up to the first kink; the others add to it.
    kinks = output[1:-1]
    first = int((kinks <= lb).sum())
    edges = [lb, *kinks[(kinks > lb) & (kinks < ub)], ub]
    blocks = [(lb, edges[1], [cost[first] - slopes[first] * output[first], slopes[first]])]
    return blocks + [
        (0.0, edges[k + 1] - edges[k], [0.0, slopes[first + k]]) for k in range(1, len(edges) - 1)
    ]


def _generators(
    table: CaseTable, costs: CaseTable, buses: Vector, connected: Vector
) -> dict[str, Any]:
    gen = table.array(10)
    position, ub, lb = _positions(table, gen[:, 0], buses), gen[:, 8], gen[:, 9]
    running = (gen[:, 7] > 0) & connected[position]
    table.require(~running | ((lb <= ub) & (lb < np.inf) & (ub > -np.inf)), "has Pmin above Pmax")
    if not running.any():
        raise FileError(table.path, table.line, "no generator is in service")
    if len(costs.rows) not in (len(gen), 2 * len(gen)):
        raise FileError(
            costs.path, costs.line, f"gencost has {len(costs.rows)} rows, but gen has {len(gen)}"
        )
    blocks: list[Block] = []
    owners: list[int] = []
    for index in np.flatnonzero(running):
        try:
            parts = _cost_blocks(costs.rows[index], lb[index], ub[index])
        except ValueError as error:
            raise FileError(costs.path, costs.lines[index], f"this gencost row {error}") from None
        blocks += parts
        owners += [int(index)] * len(parts)
    width = max(3, *(len(block[2]) for block in blocks))
    return {
        "generator_bus": position,
        "generator_in_service": running,
        "generator_capacity": ub,
        "block_generator": np.array(owners),
        "block_lb": np.array([block[0] for block in blocks]),
        "block_ub": np.array([block[1] for block in blocks]),
        "block_cost": np.array([block[2] + [0.0] * (width - len(block[2])) for block in blocks]),
    }


def _branches(
    table: CaseTable, buses: Vector, connected: Vector, base: float, dc_model: str
) -> dict[str, Any]:
    branch = table.array(11)
    start, end = (_positions(table, branch[:, column], buses) for column in (0, 1))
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


def read_matpower(case_file: FilePath, *, dc_model: str = "matpower") -> Grid:
    """Read a version 2 case. `dc_model` is "matpower" or "pglib"; see docs/markets.md."""
    as_choice(dc_model, "dc_model", ("matpower", "pglib"))
    tables = read_case_tables(case_file)
    for name in ("baseMVA", "bus", "gen", "branch", "gencost"):
        if name.lower() not in tables:
            raise FileError(case_file, None, f"the case has no mpc.{name}")
    if "dcline" in tables and tables["dcline"].rows:
        log.warning("%s: mpc.dcline is ignored, as MATPOWER does by default", case_file)
    base = tables["basemva"].array(1)
    if base.size != 1 or not 0 < base[0, 0] < np.inf:
        raise FileError(case_file, tables["basemva"].line, "baseMVA must be one positive number")
    table = tables["bus"]
    bus = table.array(5)
    ids, kind = bus[:, 0], bus[:, 1]
    table.require(np.isfinite(bus[:, :5]).all(axis=1), "has an infinite entry")
    table.require((ids == np.round(ids)) & (np.abs(ids) < 2**53), "has no whole number as its id")
    table.require(np.isin(kind, (1, 2, REFERENCE, ISOLATED)), "has a type other than 1 to 4")
    table.require(
        np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1]), "repeats an id"
    )
    connected = kind != ISOLATED
    return Grid(
        bus=ids.astype(np.int64),
        load=bus[:, 2] * connected,
        shunt=bus[:, 4] * connected,
        is_reference=kind == REFERENCE,
        **_generators(tables["gen"], tables["gencost"], ids, connected),
        **_branches(tables["branch"], ids, connected, float(base[0, 0]), dc_model),
    )


def read_ownership(path: FilePath, grid: Grid) -> list[str]:
    """Each generator's firm, from a table of `generator` (row of mpc.gen, from 1) and `firm`."""
    table = read_table(path, {"generator": ("gen",), "firm": ("owner",)}, ["generator", "firm"])
    firms = [""] * len(grid.generator_bus)
    for line, number, firm in zip(
        table.lines,
        table.numbers("generator")["generator"],
        table.distinct_labels("firm"),
        strict=True,
    ):
        if number != int(number) or not 1 <= number <= len(firms):
            raise FileError(
                path, line, f"generator is {number:g}, but must be one of 1 to {len(firms)}"
            )
        if firms[int(number) - 1] not in ("", firm):
            raise FileError(path, line, f"generator {number:g} already has another owner")
        firms[int(number) - 1] = firm
    unowned = grid.generator_in_service & (np.array(firms) == "")
    if unowned.any():
        raise FileError(
            path, None, f"generator {np.argmax(unowned) + 1} is in service but has no firm"
        )
    return firms
