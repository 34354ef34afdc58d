"""A case's generators, their costs and their owners."""

import logging
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import leave_room
from sparsegnep.networks.grids.files.case_table import CaseTable
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.storage.tables import read_table
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
PIECEWISE, POLYNOMIAL = 1, 2  # cost models
HIGHEST_DEGREE = 10  # of a cost; real ones have 3 at most, so more means a damaged row
ROUNDED = 1e-4  # of the steepest: how far a slope may fall because a file rounds its points
Block = tuple[float, float, list[float]]  # bounds, and cost coefficients from the lowest


def cost_data(row: Vector) -> list[float]:
    """A cost's coefficients or points, without padding. Raises ValueError if it is unsound."""
    if len(row) < 5 or row[0] not in (PIECEWISE, POLYNOMIAL) or not np.isfinite(row[3]):
        raise ValueError("needs the model (1 or 2), startup, shutdown, N and data")
    count = int(row[3]) * (2 if row[0] == PIECEWISE else 1)
    if row[3] != int(row[3]) or not 1 <= count <= len(row) - 4:
        raise ValueError(
            f"does not have the N = {row[3]:g} coefficients or points that it declares"
        )
    if not np.isfinite(data := row[4 : 4 + count]).all():
        raise ValueError("needs finite numbers")
    return list(data.tolist())


def _cost_blocks(model: float, data: list[float], lb: float, ub: float) -> list[Block]:
    if model == POLYNOMIAL:
        if len(data) > HIGHEST_DEGREE + 1:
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


def generators(
    table: CaseTable, costs: CaseTable, buses: Vector, connected: Vector
) -> dict[str, Any]:
    """Their fields of a Grid."""
    gen = table.array(10, used=(0, 7, 8, 9))
    position, ub, lb = table.bus_positions(gen[:, 0], buses), gen[:, 8], gen[:, 9]
    running = (gen[:, 7] > 0) & connected[position]
    table.require(~running | leave_room(lb, ub), "has Pmin above Pmax")
    if not running.any():
        raise table.error("no generator is in service")
    if len(costs) not in (len(gen), 2 * len(gen)):
        raise costs.error(f"gencost has {len(costs)} rows, but gen has {len(gen)}")
    rows, blocks, owners, padded = costs.rows(), list[Block](), list[int](), list[int]()
    for index in np.flatnonzero(running).tolist():
        try:
            data = cost_data(row := rows[index])
            parts = _cost_blocks(row[0], data, lb[index], ub[index])
        except ValueError as error:
            raise costs.row_error(index, str(error)) from None
        blocks += parts
        owners += [index] * len(parts)
        padded += [index] if (np.abs(row[4 + len(data) :]) > 0).any() else []
    if padded:
        cause = "has more numbers than its N declares. As in MATPOWER, they are ignored"
        log.warning("%s (rows like it: %d)", costs.row_error(padded[0], cause), len(padded))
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


def read_ownership(path: FilePath, grid: Grid) -> list[str]:
    """Read who owns each generator.

    Args:
        path: A table of `generator`, which is its row of mpc.gen from 1, and `firm`.
        grid: The case that it belongs to.

    Returns:
        Each generator's firm, as `MarketGame` takes `firms`.
    """
    table = read_table(path, {"generator": ("gen",), "firm": ("owner",)}, ["generator", "firm"])
    table.warn_of_ignored()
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
