"""Sparse Jacobians of expressions, in as few sweeps over their graphs as possible."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.expressions import column, numbered, pick, sparse_expression
from sparsegnep.games.symbolic.heartbeat import beat
from sparsegnep.problem.patterns import entry_rows

LONGER = 10  # times the median row; if all rows are long, none is set apart
LONG_ROW = 100  # entries: each costs CasADi a sweep of its own
FEW_ROWS = 32  # up to which finding the pattern first costs more than it can save
HANDLED = 1_000_000  # symbols that CasADi lists in a fraction of a second; each batch lists all
WASTE = 3  # times the sweeps: the most that batches may take, should they share their graph


@dataclass(frozen=True)
class Slopes:
    """The entries of a Jacobian, in any order."""

    rows: Vector
    columns: Vector
    values: Expression
    shape: tuple[int, int]

    def matrix(self) -> Expression:
        """As a sparse SX matrix."""
        order = np.arange(len(self.rows))
        pattern = sparse.csc_array((order, (self.rows, self.columns)), self.shape)
        return sparse_expression(pattern, pick(self.values, pattern.data))

    def selected(self, entries: Vector) -> "Slopes":
        """Only these entries, in this order."""
        values = pick(self.values, entries)
        return Slopes(self.rows[entries], self.columns[entries], values, self.shape)


def slopes(outputs: Expression, inputs: Expression) -> Slopes:
    """The derivative of a dense column by a column of symbols."""
    rows, columns, values = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)], []
    for batch in _batches(outputs, inputs):
        beat()
        part = outputs if len(batch) == outputs.numel() else pick(outputs, batch)
        matrix = ca.jacobian(part, inputs)
        pattern = numbered(matrix.sparsity())
        rows.append(batch[pattern.indices])
        columns.append(entry_rows(pattern))
        values.append(ca.vec(matrix.nz[:]))
    shape = outputs.numel(), inputs.numel()
    return Slopes(np.concatenate(rows), np.concatenate(columns), column(values), shape)


def _batches(outputs: Expression, inputs: Expression) -> list[Vector]:
    """Rows to differentiate together. Long ones go apart: beside a long column both are slow."""
    if not inputs.numel() or outputs.is_constant():
        return []
    if outputs.numel() <= FEW_ROWS:
        return [np.arange(outputs.numel())]
    pattern = numbered(ca.jacobian_sparsity(outputs, inputs)).tocsr()
    lengths = np.diff(pattern.indptr)
    if not pattern.nnz:
        return []
    long = lengths > max(LONG_ROW, LONGER * np.median(lengths[lengths > 0]))
    kinds = np.flatnonzero(~long & (lengths > 0)), np.flatnonzero(long)
    return [batch for rows in kinds if len(rows) for batch in _split(pattern, rows)]


def _split(pattern: Sparse, rows: Vector) -> list[Vector]:
    """Each sweep visits the whole graph. Players who all meet need many, unless taken apart."""
    whole = _sweeps(pattern[rows])
    count = min(whole, HANDLED // pattern.shape[1])
    if count <= WASTE:
        return [rows]
    batches = np.array_split(rows, count)
    return batches if sum(_sweeps(pattern[b]) for b in batches) <= WASTE * whole else [rows]


def _sweeps(pattern: Sparse) -> int:
    """At least so many, forwards or backwards."""
    return int(min(np.diff(pattern.indptr).max(), np.bincount(pattern.indices).max()))
