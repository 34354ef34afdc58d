"""The optional parts of a case: DC lines, and the user's own constraints."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import leave_room
from sparsegnep.networks.grids.files.case_table import CaseTable
from sparsegnep.networks.grids.files.generators import POLYNOMIAL, cost_data
from sparsegnep.networks.grids.grid import DcLines, UserRows


def read_dc_lines(tables: Mapping[str, CaseTable], buses: Vector, connected: Vector) -> DcLines:
    """As MATPOWER's toggle_dcline, in which a negative limit holds at the far end."""
    table = tables["dcline"]
    line = table.array(17, used=(0, 1, 2, 9, 10, 15, 16))
    start, end = (table.bus_positions(line[:, column], buses) for column in (0, 1))
    running = (line[:, 2] > 0) & connected[start] & connected[end]
    fixed_loss, loss = line.T[15:17]
    is_sound = np.isfinite(line[:, 15:17]).all(axis=1) & (loss < 1)
    table.require(~running | is_sound, "needs finite losses, and a share LOSS1 below 1")
    fixed_loss, loss = np.where(running, [fixed_loss, loss], 0.0)
    lb, ub = np.where(line.T[9:11] < 0, (line.T[9:11] + fixed_loss) / (1 - loss), line.T[9:11])
    table.require(~running | leave_room(lb, ub), "has Pmin above Pmax")
    costs = _dc_costs(tables["dclinecost"], running) if "dclinecost" in tables else 0 * loss
    return DcLines(start, end, running, lb, ub, fixed_loss, loss, costs)


def _dc_costs(table: CaseTable, running: Vector) -> Vector:
    if len(table) != len(running):
        raise table.error(f"dclinecost has {len(table)} rows, but dcline has {len(running)}")
    costs, rows = np.zeros(len(table)), table.rows()
    for index in np.flatnonzero(running).tolist():
        try:
            *higher, costs[index], _ = [0.0, *cost_data(rows[index])]
            if rows[index][0] != POLYNOMIAL or any(higher):
                raise ValueError("is not linear, which the cost of a DC line must be")
        except ValueError as error:
            raise table.row_error(index, str(error)) from None
    return costs


def read_user_rows(
    tables: Mapping[str, CaseTable], connected: Vector, generators: int, base: float
) -> UserRows:
    """l <= A x <= u, where x is the angles and outputs in per unit, or those of the AC model."""
    table, buses = tables["A"], len(connected)
    A = sparse.csc_array(table.array(1)) if table.sparse is None else table.sparse
    if not np.isfinite(A.data).all():
        raise table.error("mpc.A must hold finite numbers")
    if A.shape[1] == 2 * (buses + generators):
        kept = np.r_[:buses, 2 * buses : 2 * buses + generators]
        if A[:, kept].count_nonzero() < A.count_nonzero():
            raise table.error("mpc.A constrains voltages or reactive power, which a DC grid lacks")
        A = A[:, kept]
    if A.shape[1] != buses + generators:
        raise table.error(
            f"mpc.A has {A.shape[1]} columns, but needs one for each bus and generator, "
            f"{buses + generators} in all, or twice that; further variables are not supported"
        )
    given = {name: tables[name].values for name in "lu" if name in tables}
    if {len(values) for values in given.values()} != {A.shape[0]}:
        raise table.error(f"mpc.l and mpc.u need an entry for each of mpc.A's {A.shape[0]} rows")
    unlimited = np.full(A.shape[0], np.inf)
    lb, ub = given.get("l", -unlimited), given.get("u", unlimited)
    if not (is_sound := leave_room(lb, ub)).all():
        raise table.error(f"nothing meets mpc.l and mpc.u in row {np.argmin(is_sound) + 1}")
    by_angles = A[:, :buses] @ sparse.diags_array(1.0 * connected)
    return UserRows(by_angles.tocsr(), A[:, buses:].tocsr() / base, lb, ub)
