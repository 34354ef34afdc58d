"""The grid operator's variables, flows then angles, and the physics that ties them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.game import LazyNames
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.problem.patterns import diagonal_matrix, scaled


class Transmission:
    """Flows are variables of their own, so a branch of zero reactance needs no special case."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.branches = grid, np.flatnonzero(grid.branch_in_service)
        live, buses, count = self.branches, len(grid.bus), len(self.branches)
        ends = np.concatenate([grid.branch_from[live], grid.branch_to[live]])
        self.incidence: Sparse = sparse.csr_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)),
            shape=(count, buses),
        )
        tied = abs(self.incidence[grid.conducts[live]])
        self.island = csgraph.connected_components(tied.T @ tied, directed=False)[1]
        order = np.argsort(~grid.is_reference, kind="stable")
        self.reference = order[np.unique(self.island[order], return_index=True)[1]]
        # In units of a typical branch, angles are numbers of the size of flows.
        reactance = np.abs(grid.reactance[live])
        self._unit = float(np.median(reactance[reactance > 0])) if reactance.any() else 1.0
        angle = np.full(buses, np.inf)
        angle[self.reference] = 0.0
        self.ub = np.concatenate([grid.rating[live], angle])
        self.size = len(self.ub)

    def constraints(self, before: int, operator: int) -> list[LinearConstraint]:
        """Kirchhoff's voltage law and the angle limits, after `before` variables of the firms."""
        grid, live = self._grid, self.branches
        conducts, shift, count = grid.conducts[live].astype(float), grid.shift[live], len(live)
        ends = (grid.bus[grid.branch_from[live]], grid.bus[grid.branch_to[live]])
        law = sparse.hstack(
            [
                sparse.csr_array((count, before)),
                diagonal_matrix(-grid.reactance[live] / self._unit),
                scaled(self.incidence, conducts),
            ]
        )
        offset = conducts * shift / self._unit
        names = LazyNames("the flow law of branch {} -> {}", *ends)
        # Where the rating is the tighter limit, the angle limit would only add rows.
        rating = np.where(grid.reactance[live] == 0, 0.0, grid.rating[live])
        swing = np.where(conducts > 0, np.abs(grid.reactance[live]) * rating, np.inf)
        lb = np.where(shift - swing >= grid.angle_lb[live], -np.inf, grid.angle_lb[live])
        ub = np.where(shift + swing <= grid.angle_ub[live], np.inf, grid.angle_ub[live])
        differences = sparse.hstack([sparse.csr_array((count, before + count)), self.incidence])
        limits = LazyNames("the angle limit of branch {} -> {}", *ends)
        return [
            LinearConstraint(law, offset, offset, owner=operator, name=names),
            LinearConstraint(differences, lb / self._unit, ub / self._unit, name=limits),
        ]
