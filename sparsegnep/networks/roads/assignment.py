"""Traffic assignment as a Game: its players, constraints and costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import Balances, LinearConstraint
from sparsegnep.games.game import Game, LazyNames, Share, declare_separable, player_name
from sparsegnep.networks.roads.classes import Vehicles
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.networks.roads.demand_curves import DemandCurves
from sparsegnep.networks.roads.elastic_demand import ElasticTrips, with_staying_home
from sparsegnep.networks.roads.link_constraints import on_variables
from sparsegnep.networks.roads.marginal_costs import MarginalCosts
from sparsegnep.networks.roads.network import RoadNetwork, graph_of, node_names
from sparsegnep.networks.roads.reach import on_cycles
from sparsegnep.networks.roads.sharing import digest, own_players
from sparsegnep.networks.roads.travellers import Group, Travellers
from sparsegnep.networks.roads.trips import TripNames
from sparsegnep.problem.patterns import entry_rows, read_only
from sparsegnep.problem.tallies import Tallies


class Assignment(Game):
    """A subclass sets the attributes below, and then calls `_build`."""

    roads: RoadNetwork
    behavior: str
    link_limits: Vector
    link_constraints: tuple[LinearConstraint, ...]
    charges: Vector
    _links: int
    _vehicles: Sequence[Vehicles]
    _groups: Sequence[Group]
    _curves: DemandCurves | None

    def _build(self) -> None:
        roads, names = self.roads, node_names(self.roads)
        self._fleets = max(group.fleet for group in self._groups) + 1
        self._travellers = travellers = self._own_travellers()
        players, first, self._owner = np.unique(
            travellers.player, return_index=True, return_inverse=True
        )
        fleets, alone = players[players < self._fleets], first[players >= self._fleets]
        self.origins = roads.nodes[travellers.source[alone]]
        self._commodities, elastic = travellers.commodities(roads, self._vehicles), None
        if self._curves:
            elastic = self._make_elastic(self._curves)
        sizes = np.bincount(self._owner, self._commodities.counts).astype(int)
        self._marginal = self._marginal_costs(fleets, sizes, elastic)
        prefixes = ["", *(f"{vehicles.name} " for vehicles in self._vehicles[1:])]
        prefix = np.array(prefixes, dtype=object)[travellers.vehicle_class]
        origins = [f"{prefix[index]}origin {names[travellers.source[index]]}" for index in alone]
        super().__init__(
            sizes,
            lb=0.0,
            constraints=self._constraints(prefix, names),
            aggregate=self._marginal.totals,
            convex=True,
            price_takers=(players >= self._fleets) & (self.behavior == "wardrop"),
            player_names=[f"fleet {index + 1}" for index in fleets] + origins,
            affine=self._marginal.link_costs.affine and self._has_own_costs() and not elastic,
        )
        self._apply_charges()

    def _has_own_costs(self) -> bool:
        """A user's subclass may have others."""
        return type(self).gradient is Assignment.gradient

    def _own_travellers(self) -> Travellers:
        """All of them, or this rank's share."""
        travellers, self._first_variable = Travellers.of_groups(self._groups, self._vehicles), 0
        if not self._comm:
            return travellers
        sizes = travellers.sizes(self.roads, self._vehicles)
        if self._curves:
            commodity = entry_rows(travellers.trips)
            ends = travellers.source[commodity], travellers.trips.indices
            elasticity, _ = self._curves.at(travellers.vehicle_class[commodity], *ends)
            sizes += 2 * np.bincount(commodity[elasticity > 0], minlength=len(sizes))
        sizes = np.bincount(travellers.player, sizes)
        share = own_players(sizes, self._comm.rank, self._comm.size)
        self._first_variable = int(sizes[: share.start].sum())
        return travellers.among(
            (travellers.player >= share.start) & (travellers.player < share.stop)
        )

    def _make_elastic(self, curves: DemandCurves) -> ElasticTrips:
        """The start has the given trips, for which the solver has yet to find routes."""
        flows, travellers = self._commodities, self._travellers
        rows = np.flatnonzero(flows.arrivals)
        commodity = flows.row_commodity[rows]
        vehicle_class = travellers.vehicle_class[commodity]
        elasticity, reference = curves.at(
            vehicle_class, travellers.source[commodity], flows.row_node[rows]
        )
        reference *= self._worth()[vehicle_class]
        rows, reference = rows[elasticity > 0], reference[elasticity > 0]
        self._commodities, elastic = with_staying_home(
            flows, rows, elasticity[elasticity > 0], reference, self._links
        )
        self._start = np.zeros(len(self._commodities.link))
        self._start[elastic.variables] = elastic.given
        self._start[elastic.variables + 1] = elastic.most - elastic.given
        return elastic

    def _worth(self) -> Vector:
        return np.array([vehicles.worth for vehicles in self._vehicles])

    def _marginal_costs(
        self, fleets: Vector, sizes: Vector, elastic: ElasticTrips | None
    ) -> MarginalCosts:
        link_costs = LinkCosts(self.roads, free_links=int(elastic is not None))
        link, links = self._commodities.link, len(link_costs.free)
        fleet = np.repeat(fleets.astype(np.int32) + 1, sizes[: len(fleets)])
        tallies = Tallies(link, fleet * links + link[: len(fleet)], (self._fleets + 1) * links)
        place, is_nash = link, self.behavior == "nash"
        if len(self._vehicles) > 1:
            first_place = links * self._travellers.vehicle_class.astype(np.int32)
            place = link + np.repeat(first_place, self._commodities.counts)
        return MarginalCosts(link_costs, tallies, is_nash, self._worth(), place, elastic)

    def _padded(self, of_links: Vector) -> Vector:
        """With a last entry of 0 for the arcs off the roads, if there are any."""
        return np.append(of_links, np.zeros(self._marginal.links - self._links))

    def _apply_charges(self) -> None:
        table = [self._padded(vehicles.charges(self.charges)) for vehicles in self._vehicles]
        self._marginal = self._marginal.under(read_only(np.array(table)))
        if self._has_own_costs():
            declare_separable(self, self._marginal.of)

    def _share(self) -> Share | None:
        if not self._has_own_costs():
            return None
        roads, behavior = self.roads, [self.behavior == "nash"]
        delays = roads.free_flow_time, roads.capacity, roads.b, roads.power, roads.fixed_cost
        rows = [part for item in self.link_constraints for part in (item.A, item.lb, item.ub)]
        trips = [group.trips for group in self._groups]
        data = [*graph_of(roads), *delays, *trips, behavior, self.link_limits, *rows]
        data += [self.charges] * bool(self.charges.any())
        for index, item in enumerate(self._vehicles):
            if index or not item.is_open.all():
                data += [[item.pce, item.worth], item.charges(self.charges), item.is_open]
        if self._curves:
            data += [self._curves.elasticity, *self._curves.reference]
        return Share(digest(data), self._first_variable)

    def _constraints(self, prefix: Vector, nodes: Vector) -> list[LinearConstraint]:
        flows, roads, origin = self._commodities, self.roads, nodes[self._travellers.source]
        names = TripNames(prefix, origin, nodes, flows.row_counts, flows.row_node, flows.arrivals)
        owner = np.repeat(self._owner.astype(np.int32), flows.row_counts)
        balances = Balances(flows.tail_row, flows.head_row, flows.arrivals, owner, names)
        constraints: list[LinearConstraint] = [balances]
        self._limited = limited = np.flatnonzero(np.isfinite(self.link_limits))
        if not (limited.size or self.link_constraints):
            return constraints
        # Classes that weigh the same toll differently make the game far from monotone.
        balances.needs_working_sets = len({item.worth for item in self._vehicles}) > 1
        totals: Sparse = self._marginal.totals.matrix().tocsr()[: self._links]
        if limited.size:
            links = LazyNames(
                "the capacity of link {} -> {}", roads.tail[limited], roads.head[limited]
            )
            constraints.append(
                LinearConstraint(totals[limited], ub=self.link_limits[limited], name=links)
            )
        return constraints + [
            on_variables(item, index, totals) for index, item in enumerate(self.link_constraints)
        ]

    def _variable_name(self, index: int) -> str:
        flows, roads = self._commodities, self.roads
        player = player_name(self, int(np.searchsorted(np.cumsum(self.sizes), index, side="right")))
        if (link := flows.link[index]) < self._links:
            return f"the flow of {player} on link {roads.tail[link]} -> {roads.head[link]}"
        end = node_names(roads)[flows.row_node[flows.head_row[index]]]
        kind = "given up" if flows.tail_row[index] < 0 else "made"
        return f"the trips of {player} to {end} that are {kind}"

    def gradient(self, x: Vector, y: Vector) -> Any:
        return self._marginal.gradient(x, y)

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self._marginal.jacobian(x, y)

    def costs(self, x: Vector, y: Vector) -> Any:
        return np.add.reduceat(self._marginal.costs(x, y), np.cumsum(self.sizes) - self.sizes)

    def _flows(self, x: Vector) -> Vector:
        """Without what circles on links that cost nothing."""
        free, graph = self._marginal.link_costs.free[: self._links].copy(), graph_of(self.roads)
        for constraint in self.link_constraints:  # which may need the flow that circles
            free[constraint.A.indices] = False
        circles = [
            self._padded(on_cycles(*graph, free & (vehicles.charges(self.charges) == 0))) > 0
            for vehicles in self._vehicles
        ]
        if not np.any(circles):
            return x
        return self._commodities.without_free_cycles(x, np.take(circles, self._marginal.place))
