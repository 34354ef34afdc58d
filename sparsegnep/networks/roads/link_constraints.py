"""Shared constraints on link flows, such as cordons, emission caps and credit schemes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import LinearConstraint, row_owners
from sparsegnep.networks.roads.files.link_data import RANGE_COLUMNS, links_in_rows, read_link_table
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import compact
from sparsegnep.storage.tables import Table
from sparsegnep.storage.text import FileError, FilePath

COLUMNS = RANGE_COLUMNS | {
    "constraint": ("name",),
    "coefficient": ("coefficients", "coeff", "weight", "factor"),
}


def as_link_constraints(given: Any, links: int) -> tuple[LinearConstraint, ...]:
    """One or several, checked."""
    items = [given] if isinstance(given, LinearConstraint) else given
    if isinstance(items, str) or not isinstance(items, Sequence):
        raise ValueError(f"link_constraints must be LinearConstraints, not {type(given).__name__}")
    for index, item in enumerate(items):
        name = f"link_constraints[{index}]"
        if not isinstance(item, LinearConstraint):
            raise ValueError(f"{name} must be a LinearConstraint, not {type(item).__name__}")
        if item.A.shape[1] != links:
            raise ValueError(f"{name} has {item.A.shape[1]} columns, but there are {links} links")
        if (row_owners(item) != SHARED).any():
            raise ValueError(f"{name} has an owner, but link flows belong to all players")
    return tuple(items)


def on_variables(constraint: LinearConstraint, index: int, totals: Sparse) -> LinearConstraint:
    """The same on x, where `totals` adds up each link's variables."""
    name = f"link_constraints[{index}]" if constraint.name is None else constraint.name
    return LinearConstraint(compact(constraint.A @ totals), constraint.lb, constraint.ub, name=name)


def signed_prices(constraint: LinearConstraint, multipliers: Vector) -> Vector:
    """Upper minus lower multiplier, also for rows with a lower limit alone."""
    return np.where(constraint.ub == np.inf, -multipliers, multipliers)


def read_link_constraints(path: FilePath, roads: RoadNetwork) -> LinearConstraint:
    """Read shared constraints on link flows, such as cordons and caps.

    Args:
        path: A table of constraint, from, to, coefficient, lower and upper. Each line adds a
            link, with its parallel ones, to the named constraint. One of a constraint's lines
            gives its limits; the others repeat them or leave them empty.
        roads: The network.

    Returns:
        A row for each name and a column for each link, as `RoutingGame` takes `link_constraints`.
    """
    table = read_link_table(path, COLUMNS, ["constraint", "from", "to"])
    labels = table.distinct_labels("constraint")
    row_of = {name: row for row, name in enumerate(dict.fromkeys(labels))}
    rows, links = np.array([row_of[label] for label in labels]), links_in_rows(table, roads)
    numbers = table.numbers(
        "coefficient",
        "lower",
        "upper",
        empty={"coefficient": 1.0, "lower": np.nan, "upper": np.nan},
    )
    seen: set[tuple[int, int]] = set()
    for line, row, link in zip(table.lines, rows, links.indices[links.indptr[:-1]], strict=True):
        if (row, link) in seen:
            raise FileError(path, line, "this link is listed twice for the same constraint")
        seen.add((row, link))
    lower, upper = (_limits(table, rows, numbers, side) for side in ("lower", "upper"))
    for name, row in row_of.items():
        unlimited = np.isnan(lower[row]) and np.isnan(upper[row])
        if unlimited or lower[row] > upper[row] or lower[row] == np.inf or upper[row] == -np.inf:
            cause = (
                "neither a lower nor an upper limit" if unlimited else "limits that nothing meets"
            )
            raise FileError(path, table.lines[labels.index(name)], f"{name!r} has {cause}")
    coefficients = numbers.get("coefficient", np.ones(len(rows)))
    if (infinite := np.isinf(coefficients)).any():
        raise FileError(path, table.lines[np.argmax(infinite)], "the coefficient is infinite")
    A = sparse.csr_array((coefficients, (rows, np.arange(len(rows))))) @ links
    lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
    return LinearConstraint(A, lower, upper, name=list(row_of))


def _limits(table: Table, rows: Vector, numbers: dict[str, Vector], side: str) -> Vector:
    """Per constraint; NaN where none is given."""
    limits = np.full(rows.max() + 1, np.nan)
    for line, row, value in zip(table.lines, rows, numbers.get(side, ()), strict=False):
        if np.isnan(limits[row]):
            limits[row] = value
        elif value != limits[row] and not np.isnan(value):
            cause = (
                f"{side} is {value:g}, but {limits[row]:g} on an earlier line of this constraint"
            )
            raise FileError(table.path, line, cause)
    return limits
