"""Sums over all travellers. A result on ranks stores them, so that one rank can read it alone."""

from enum import IntEnum
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.game import result_x
from sparsegnep.kernels.sums import sums_by
from sparsegnep.networks.roads.assignment import Assignment
from sparsegnep.ranks.across import Across
from sparsegnep.ranks.waiting import wait_for_all
from sparsegnep.solver.result import Result

PATIENCE = 1.0  # seconds that a rank waits for the others before it says so


class Sum(IntEnum):
    """What a result on ranks holds of all players, beside the link flows and the aggregates."""

    CLASS_FLOWS = 0  # classes x links, without what circles at no cost
    CLASS_TOTALS = 1  # and with it
    BENEFITS = 2  # per class


class TotalledAssignment(Assignment):
    """It writes a result's `totals`, and reads them."""

    def _by_link(self, x: Vector) -> Vector:
        return sums_by(self._commodities.link, x, self._marginal.links)[: self._links]

    def _by_class(self, x: Vector) -> Vector:
        """Classes x links, in car units."""
        totals = sums_by(self._marginal.place, x, len(self._vehicles) * self._marginal.links)
        return totals.reshape(len(self._vehicles), -1)[:, : self._links]

    def _benefits(self, x: Vector) -> Vector:
        """What the elastic trips of each class are worth."""
        if not (elastic := self._marginal.elastic):
            return np.zeros(len(self._vehicles))
        vehicle_class = self._marginal.place[elastic.variables] // self._marginal.links
        return np.bincount(vehicle_class, elastic.benefit(x), len(self._vehicles))

    def _common_totals(self, x: Vector, across: Across) -> Vector:
        """The link flows, the aggregates, and then each Sum."""
        flows = self._flows(x)
        sums = self._by_class(flows).ravel(), self._by_class(x).ravel(), self._benefits(x)
        return across.total(
            np.concatenate([self._by_link(flows), self._marginal.totals @ x, *sums])
        )

    def _link_flows(self, result: Result) -> Vector:
        x = result_x(self, result)
        if result.totals is None:
            return self._by_link(self._flows(x))
        return result.totals[: self._links].copy()

    def _y(self, result: Result) -> Vector:
        x = result_x(self, result)
        if result.totals is None:
            return self._marginal.totals @ x
        return result.totals[self._links :][: self._marginal.totals.size]

    def _sum(self, kind: Sum, result: Result) -> Vector:
        """A row for each class. Only results of earlier releases need the other ranks for it."""
        x, classes = result_x(self, result), len(self._vehicles)
        first = self._links + self._marginal.totals.size
        if result.totals is None or len(result.totals) <= first:
            return np.asarray(self._over_ranks(self._own_sum(kind, x), "this method"))
        ends = classes * self._links * np.arange(1, len(Sum))
        of_kind = np.split(result.totals[first:], ends)[kind]
        return of_kind if kind is Sum.BENEFITS else of_kind.reshape(classes, -1)

    def _own_sum(self, kind: Sum, x: Vector) -> Vector:
        """This rank's term of it."""
        if kind is Sum.BENEFITS:
            return self._benefits(x)
        return self._by_class(self._flows(x) if kind is Sum.CLASS_FLOWS else x)

    def _over_ranks(self, values: Any, method: str) -> Any:
        """The sum of all ranks' values, for the user's call of this method."""
        if not self._comm:
            return values
        wait_for_all(self._comm, method, PATIENCE)
        return sum(self._comm.allgather(values))
