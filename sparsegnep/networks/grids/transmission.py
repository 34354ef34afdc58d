"""The grid operator's variables, and the physics that ties them."""

from dataclasses import fields

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.game import LazyNames
from sparsegnep.networks.grids.grid import DcLines, Grid
from sparsegnep.problem.patterns import diagonal_matrix, scaled

_NONE = np.empty(0, dtype=int)
NO_DC_LINES = DcLines(**{field.name: _NONE for field in fields(DcLines)})


def _islands(joining: Sparse) -> Vector:
    return np.asarray(csgraph.connected_components(joining.T @ joining, directed=False)[1])


class Transmission:
    """The branches' flows, the angles, then the flows into DC lines.

    Flows are variables of their own, so a branch of zero reactance needs no special case.
    Angles count from the first reference bus of their island.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self.branches = grid, np.flatnonzero(grid.branch_in_service)
        live, buses, count = self.branches, len(grid.bus), len(self.branches)
        ends = np.concatenate([grid.branch_from[live], grid.branch_to[live]])
        self.incidence: Sparse = sparse.csr_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)),
            shape=(count, buses),
        )
        tied = abs(self.incidence[grid.conducts[live]])
        self.island = _islands(tied)
        order = np.argsort(~grid.is_reference, kind="stable")
        self.reference = order[np.unique(self.island[order], return_index=True)[1]]
        # In units of a typical branch, angles are numbers of the size of flows.
        reactance = np.abs(grid.reactance[live])
        self._unit = float(np.median(reactance[reactance > 0])) if reactance.any() else 1.0
        dc = grid.dc_lines or NO_DC_LINES
        self.dc_lines = on = np.flatnonzero(dc.in_service)
        places = np.tile(np.arange(len(on)), 2), np.append(dc.start[on], dc.end[on])
        signs = np.append(np.ones(len(on)), dc.loss[on] - 1)
        self._dc_incidence = sparse.csr_array((signs, places), shape=(len(on), buses))
        self.region = _islands(sparse.vstack([tied, abs(self._dc_incidence)]))  # joined by any line
        self.fixed_losses = np.bincount(dc.end[on], dc.fixed_loss[on], buses)
        self.is_lossy, self.dc_costs = bool(dc.loss[on].any()), dc.cost[on]
        given = np.where(grid.is_reference, grid.reference_angle, 0.0)
        self._origin = given[self.reference[self.island]]
        angle, is_fixed = (given - self._origin) / self._unit, self._fixed_angles()
        rating = grid.rating[live]
        self.lb = np.concatenate([-rating, np.where(is_fixed, angle, -np.inf), dc.lb[on]])
        self.ub = np.concatenate([rating, np.where(is_fixed, angle, np.inf), dc.ub[on]])
        self.size = len(self.ub)

    def _fixed_angles(self) -> Vector:
        """Those of reference buses; and one in any other island, unless the user's rows read it."""
        is_fixed, rows = self._grid.is_reference.copy(), self._grid.user_rows
        read = self.island[rows.by_angles.nonzero()[1]] if rows else []
        is_fixed[np.delete(self.reference, read)] = True
        return is_fixed

    def _widened(self, rows: Sparse, before: int, first: int) -> Sparse:
        """From the operator's variables that begin at `first`, to all variables."""
        rows = sparse.hstack(
            [sparse.csr_array((rows.shape[0], before + first)), rows], format="csr"
        )
        rows.resize((rows.shape[0], before + self.size))
        return rows

    def sent(self, before: int) -> Sparse:
        """What leaves each bus, but for fixed losses."""
        angles = sparse.csr_array((len(self.island),) * 2)
        by_variables = sparse.hstack([self.incidence.T, angles, self._dc_incidence.T])
        return self._widened(by_variables, before, 0)

    def angle_per_flow(self) -> Vector:
        """Per branch in service: the difference of its angle variables that one more MW makes."""
        return np.asarray((self._grid.reactance * self._grid.conducts)[self.branches] / self._unit)

    def user_constraint(self, outputs: Sparse) -> LinearConstraint | None:
        """`outputs` gives each generator's from all variables."""
        if (rows := self._grid.user_rows) is None:
            return None
        before, offset = outputs.shape[1] - self.size, rows.by_angles @ self._origin
        A = self._widened(self._unit * rows.by_angles, before, len(self.branches))
        names = LazyNames("row {} of mpc.A", range(1, len(offset) + 1))
        A += rows.by_outputs @ outputs
        return LinearConstraint(A, rows.lb - offset, rows.ub - offset, name=names)

    def constraints(self, before: int) -> list[LinearConstraint]:
        """Kirchhoff's voltage law and the angle limits, after `before` other variables."""
        grid, live = self._grid, self.branches
        conducts, shift, count = grid.conducts[live].astype(float), grid.shift[live], len(live)
        ends = (grid.bus[grid.branch_from[live]], grid.bus[grid.branch_to[live]])
        law = sparse.hstack(
            [diagonal_matrix(-grid.reactance[live] / self._unit), scaled(self.incidence, conducts)]
        )
        law = self._widened(law, before, 0)
        offset = conducts * shift / self._unit
        names = LazyNames("the flow law of branch {} -> {}", *ends)
        # Where the rating is the tighter limit, the angle limit would only add rows.
        rating = np.where(grid.reactance[live] == 0, 0.0, grid.rating[live])
        swing = np.where(conducts > 0, np.abs(grid.reactance[live]) * rating, np.inf)
        lb = np.where(shift - swing >= grid.angle_lb[live], -np.inf, grid.angle_lb[live])
        ub = np.where(shift + swing <= grid.angle_ub[live], np.inf, grid.angle_ub[live])
        differences = self._widened(self.incidence, before, count)
        limits = LazyNames("the angle limit of branch {} -> {}", *ends)
        return [
            LinearConstraint(law, offset, offset, name=names),
            LinearConstraint(differences, lb / self._unit, ub / self._unit, name=limits),
        ]
