"""Routing games: origins and fleets that share congested roads."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.api import solve
from sparsegnep.games.game import result_x, variable_players
from sparsegnep.games.inputs import as_choice, as_number, as_vector
from sparsegnep.games.shifts import ShiftedGame
from sparsegnep.networks.labels import AT_LIMIT
from sparsegnep.networks.roads.classes import as_classes, class_index, on_network
from sparsegnep.networks.roads.cost_gradient import total_cost_question
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.networks.roads.demand_curves import demand_curves
from sparsegnep.networks.roads.link_constraints import as_link_constraints, signed_prices
from sparsegnep.networks.roads.network import RoadNetwork, as_links, graph_of
from sparsegnep.networks.roads.select_link import shares_through
from sparsegnep.networks.roads.skims import skim
from sparsegnep.networks.roads.totals import PATIENCE, Sum, TotalledAssignment
from sparsegnep.networks.roads.travellers import Group, groups_of, refuse_if_cut_off, zone_places
from sparsegnep.networks.roads.trips import trips_by_fleet, trips_within_zones
from sparsegnep.problem.patterns import read_only
from sparsegnep.ranks.team import as_communicator
from sparsegnep.ranks.waiting import wait_for_all
from sparsegnep.sensitivity.derivative import Question
from sparsegnep.solver.result import Result


class RoutingGame(TotalledAssignment):
    """Traffic that chooses its routes on congested roads.

    The players are the fleets, then the origins of the remaining cars, ascending, and then those
    of each class. Flows on links count car units.

    Args:
        roads: The network and its trips.
        behavior: With "nash" each origin minimises the total cost of its trips. With "wardrop" each
            driver takes a cheapest route.
        capacity_factor: A shared limit on each link's flow, as a multiple of its capacity.
        fleets: Players who each minimise their total cost. A fleet has cars: a share of each of the
            network's trips, or (origin, destination, demand) of its own on top of those.
        link_limits: A shared limit on each link's flow; infinite for none.
        link_constraints: Shared LinearConstraints with a column per link, such as cordons.
        charges: What a unit of flow pays on each link. They are left out of `total_cost`.
        classes: VehicleClasses beside the network's own trips, which are the class "car".
        elasticity: Makes trips demand * exp(-elasticity * (cost / reference - 1)). A number, or a
            dict by class.
        reference_costs: The costs at which the given trips are made, as `skims` returns them; a
            dict of such by class; or the path of a skims.csv. By default those on empty roads.
        comm: An mpi4py communicator. The game then holds only this rank's share of the players.
    """

    def __init__(
        self,
        roads: RoadNetwork,
        *,
        behavior: str = "nash",
        capacity_factor: float | None = None,
        fleets: Sequence[Any] | None = None,
        link_limits: Any = None,
        link_constraints: Any = (),
        charges: Any = None,
        classes: Any = (),
        elasticity: Any = None,
        reference_costs: Any = None,
        comm: Any = None,
    ) -> None:
        if not isinstance(roads, RoadNetwork):
            raise ValueError(f"roads must be a RoadNetwork, not {type(roads).__name__}")
        self.roads, self.behavior = roads, as_choice(behavior, "behavior", ("nash", "wardrop"))
        self._links, self._comm = len(roads.tail), as_communicator(comm)
        self.classes = as_classes(classes)
        self._list_travellers(trips_by_fleet(roads, () if fleets is None else fleets))
        self._curves = demand_curves(roads, self._vehicles, elasticity, reference_costs)
        self.link_limits = self._limits(capacity_factor, link_limits)
        self.link_constraints = as_link_constraints(link_constraints, self._links)
        self.charges = _as_charges(charges, self._links)
        self._build()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"charges": np.zeros(state["_links"]), "link_constraints": ()} | state)
        if "_groups" not in state:  # pickled by a release with other insides
            self.classes, self._curves = (), None
            self._list_travellers(vars(self).pop("_classes"))
            self._build()

    def _list_travellers(self, cars: Sequence[Sparse]) -> None:
        """`cars` has the trips of each fleet, and then the remaining ones."""
        self._vehicles = on_network(self.roads, self.classes, sum(cars[1:], cars[0]))
        for vehicles in self._vehicles:
            refuse_if_cut_off(self.roads, vehicles)
        self._groups = groups_of(cars, self._vehicles)

    def with_charges(self, charges: Any) -> "RoutingGame":
        """Returns the same game under other `charges`, one per link, without building it again."""
        game = copy(self)
        game.charges = _as_charges(charges, self._links)
        game._apply_charges()
        return game

    def _limits(self, capacity_factor: float | None, link_limits: Any) -> Vector:
        limits = np.full(self._links, np.inf)
        if capacity_factor is not None:
            limits = as_number(capacity_factor, "capacity_factor") * self.roads.capacity
        if link_limits is not None:
            limits = np.minimum(
                limits, as_vector(link_limits, self._links, "link_limits", infinite=True)
            )
        if (limits < 0).any():
            raise ValueError(f"link_limits[{np.argmax(limits < 0)}] is negative")
        return limits

    def link_flows(self, result: Result) -> Vector:
        """Returns the total flow on each link at `result`, in the network's order."""
        return self._link_flows(result)

    @property
    def class_names(self) -> tuple[str, ...]:
        """First that of the network's own trips, and then those of `classes`."""
        return tuple(vehicles.name for vehicles in self._vehicles)

    def _pce(self) -> Vector:
        return np.array([vehicles.pce for vehicles in self._vehicles])

    def class_flows(self, result: Result) -> Vector:
        """Returns the vehicles at `result`, classes x links, in the order of `class_names`."""
        return self._sum(Sum.CLASS_FLOWS, result) / self._pce()[:, None]

    def player_flows(self, result: Result) -> Sparse:
        """Returns the flows at `result` as a sparse array, players x links."""
        places = (variable_players(self), self._commodities.link)
        flows = self._flows(result_x(self, result))
        table = sparse.csr_array((flows, places), shape=(len(self.sizes), self._marginal.links))
        return table[:, : self._links] if self._curves else table

    def _totals(self, result: Result) -> Vector:
        return self._y(result)[: self._links]

    def link_costs(self, result: Result) -> Vector:
        """Returns each link's cost at its flow in `result`, without `tolls` or `charges`."""
        return LinkCosts(self.roads)(self._totals(result))[0]

    def total_cost(self, result: Result) -> float:
        """Returns the sum of flow times link cost at `result`. Tolls and charges are left out."""
        return float(self._totals(result) @ self.link_costs(result))

    def revenue(self, result: Result) -> float:
        """Returns what all classes pay in charges at `result`. Tolls are left out."""
        return float(self._charges_paid(result).sum())

    def _charges_paid(self, result: Result) -> Vector:
        charges = [vehicles.charges(self.charges) for vehicles in self._vehicles]
        return np.sum(charges * self._sum(Sum.CLASS_TOTALS, result), axis=1)

    def welfare(self, result: Result) -> float:
        """Returns what the trips at `result` are worth, less their costs at each value of time.

        Charges and tolls only change hands. Fixed trips count as worth 0.
        """
        costs = self._worth() @ self._sum(Sum.CLASS_TOTALS, result) @ self.link_costs(result)
        return float(self._sum(Sum.BENEFITS, result).sum() - costs)

    @property
    def zones(self) -> Vector:
        """The labels of the zones, ascending: those of the network, and all ends of trips."""
        return zone_places(self.roads, self._vehicles)[0]

    def skims(self, result: Result, along: Any = None, *, vehicle_class: Any = 0) -> Vector:
        """The cost of the cheapest route between each pair of zones.

        Routes are compared by what a driver pays: `link_costs`, with `charges` and `tolls` over
        the value of time.

        Args:
            result: A result of this game.
            along: A value per link to add up on those routes instead, such as `roads.length`.
            vehicle_class: Whose routes, by name or by place in `class_names`. By default the cars'.

        Returns:
            An array, origins x destinations, both in the order of `zones`. It is 0 within a
            zone, and infinite where there is no route.
        """
        vehicles = self._vehicles[class_index(vehicle_class, self.class_names)]
        paid = self.link_costs(result) + vehicles.charges(self.charges) / vehicles.worth
        paid += self.tolls(result) / vehicles.worth
        if not np.isfinite(paid).all():
            raise ValueError(f"result is '{result.status}', and has no costs of links")
        paid[(self.link_limits == 0) | ~vehicles.is_open] = np.inf  # any high toll would close them
        along = paid if along is None else as_vector(along, self._links, "along")
        return skim(*graph_of(self.roads), zone_places(self.roads, self._vehicles)[1], paid, along)

    def trips(self, result: Result, *, vehicle_class: Any = None) -> Vector:
        """Returns the trips that are made at `result`, origins x destinations, in vehicles.

        They are those of one `vehicle_class`, or by default of all.
        """
        x, chosen, roads = result_x(self, result), self._chosen(vehicle_class), self.roads
        table = self._by_zones(x, np.ones(len(self._commodities.arrivals)), chosen)
        given = [(roads.origin, roads.destination, roads.demand), *(c.trips for c in self.classes)]
        within = sum(trips_within_zones(roads, given[index]) for index in np.flatnonzero(chosen))
        nodes = zone_places(roads, self._vehicles)[1]
        return table + np.diag(np.append(within, np.zeros(len(nodes)))[nodes])

    def select_link(self, result: Result, links: Any, *, vehicle_class: Any = None) -> Vector:
        """The trips that use at least one of some links.

        Where routes tie, other equilibria have the same link flows but other tables.

        Args:
            result: A result of this game.
            links: Indices, or a mask.
            vehicle_class: Whose trips. By default those of all.

        Returns:
            An array of vehicles, origins x destinations, both in the order of `zones`.
        """
        x, flows = self._flows(result_x(self, result)), self._commodities
        is_selected = np.isin(flows.link, as_links(links, self._links, "links"))
        return self._by_zones(x, shares_through(flows, x, is_selected), self._chosen(vehicle_class))

    def _chosen(self, vehicle_class: Any) -> Vector:
        """Marks this class, or all."""
        classes = np.arange(len(self._vehicles))
        if vehicle_class is None:
            return classes >= 0
        return np.asarray(classes == class_index(vehicle_class, self.class_names))

    def _by_zones(self, x: Vector, share: Vector, chosen: Vector) -> Vector:
        """The vehicles of the chosen classes that arrive at each row, times its `share`."""
        flows, travellers, elastic = self._commodities, self._travellers, self._marginal.elastic
        arrivals = flows.arrivals.copy()
        if elastic:
            made = elastic.variables
            arrivals[flows.head_row[made]] = 0.0
            arrivals[flows.tail_row[made]] = x[made]
        rows = np.flatnonzero(arrivals)
        commodity = flows.row_commodity[rows]
        vehicles = (chosen / self._pce())[travellers.vehicle_class[commodity]] * arrivals[rows]
        zones, _, place = zone_places(self.roads, self._vehicles)
        pair = place[travellers.source[commodity]] * len(zones) + place[flows.row_node[rows]]
        table = np.bincount(pair, vehicles * share[rows], len(zones) ** 2)
        return np.reshape(self._over_ranks(table, "trips or select_link"), (len(zones), -1))

    def total_cost_gradient(self, result: Result) -> Vector:
        """Returns the derivative of `total_cost` by each link's charge, at a solved `result`.

        It counts how the equilibrium follows. A RuntimeWarning tells where it is one-sided.
        """
        game = ShiftedGame(self, result)
        return np.asarray(game.answer(cost_question(self, game, False), "the total cost")[0])

    def beckmann_objective(self, result: Result) -> float:
        """Returns the links' cost integrals plus charges at `result`, which Wardrop minimises.

        The worth of elastic trips is taken off. Like charges, it counts over the value of time.
        """
        paid = self._charges_paid(result) - self._sum(Sum.BENEFITS, result)
        delays = LinkCosts(self.roads).integral(self._totals(result))
        return float(delays.sum() + np.sum(paid / self._worth()))

    def tolls(self, result: Result) -> Vector:
        """Returns per link what the multipliers of all limits at `result` charge a unit of flow."""
        result_x(self, result)
        tolls = np.zeros(self._links)
        if self._limited.size:
            tolls[self._limited] = result.multipliers[1]
        for constraint, values in zip(
            self.link_constraints, self.constraint_prices(result), strict=True
        ):
            tolls += constraint.A.T @ values
        return tolls

    def constraint_prices(self, result: Result) -> tuple[Vector, ...]:
        """Returns the multipliers at `result` of each of `link_constraints`.

        They are negative where a lower limit binds.
        """
        result_x(self, result)
        multipliers = result.multipliers[len(result.multipliers) - len(self.link_constraints) :]
        return tuple(map(signed_prices, self.link_constraints, multipliers))

    def binding_links(self, result: Result) -> Vector:
        """Returns a mask of the links whose flow at `result` is at their limit."""
        flows = self.link_flows(result)
        return np.asarray(flows >= (1 - AT_LIMIT) * self.link_limits - AT_LIMIT**2 * flows.max())

    def _wasted_and_paid(self, result: Result) -> tuple[Vector, Vector]:
        """Per player: what shortest paths would save, and all that it pays or is paid."""
        x, flows, player = result_x(self, result), self._commodities, variable_players(self)
        if not len(x):
            return x, x
        tolls = self._padded(self.tolls(result))[flows.link] / (
            1.0 if result.weights is None else result.weights[player]
        )
        marginal = self.gradient(x, self._y(result)) + tolls
        wasted = np.bincount(player, marginal * x)
        wasted -= np.bincount(self._owner, flows.least_costs(marginal, x, result.multipliers[0]))
        if elastic := self._marginal.elastic:  # so that there is a scale even if nobody travels
            x = x.copy()
            x[elastic.variables] = np.maximum(x[elastic.variables], elastic.given)
        return wasted, np.bincount(player, np.abs(marginal) * x)

    def player_gaps(self, result: Result) -> Vector:
        """Returns the share of its marginal costs at `result` that each player could save.

        It would do so on shortest paths under those costs and the tolls. At an equilibrium it is 0.
        """
        wasted, paid = self._wasted_and_paid(result)
        total = max(self._over_ranks(paid.sum(), "player_gaps"), TINY)
        return np.asarray(wasted / np.where(wasted < paid, paid, total))

    def relative_gap(self, result: Result) -> float:
        """Returns what `player_gaps` does for `result`, but for all players together."""
        wasted, paid = self._wasted_and_paid(result)
        wasted, paid = self._over_ranks(np.array([wasted.sum(), paid.sum()]), "relative_gap")
        return float(wasted / max(paid, TINY))

    def price_of_anarchy(self, result: Result) -> float:
        """Returns the total cost at `result` over the least for its trips, by another solve."""
        if self._comm:
            wait_for_all(self._comm, "price_of_anarchy", PATIENCE)
        planner = planners_game(self, result if self._curves else None)
        optimum = solve(planner, options=replace(result.options, zeta=None))
        if not optimum.success:
            raise RuntimeError(f"the system optimum was not found: {optimum.message}")
        least = planner.total_cost(optimum)
        return self.total_cost(result) / least if least else 1.0


def _as_charges(charges: Any, links: int) -> Vector:
    return read_only(as_vector(0 if charges is None else charges, links, "charges"))


def is_judged_by_welfare(game: RoutingGame) -> bool:
    """Whether the total cost alone would miss values of time, or trips that are given up."""
    return bool(game.classes or game._curves)


def cost_question(game: RoutingGame, solved: ShiftedGame, of_welfare: bool) -> Question:
    """How its total cost, or its loss of welfare, moves with the charges."""
    pays = np.array([vehicles.own_charges is None for vehicles in game._vehicles])
    valued = game._padded(game._worth() @ game._by_class(solved.result.x)) if of_welfare else None
    return total_cost_question(solved, game._marginal, pays, valued)


def congestion_charges(game: RoutingGame, class_flows: Vector) -> Vector:
    """Per link, what one more car unit costs all these vehicles."""
    slope = LinkCosts(game.roads)(game._pce() @ class_flows)[1]
    return np.asarray(slope * ((game._worth() * game._pce()) @ class_flows))


def planners_game(game: RoutingGame, trips_of: Result | None = None) -> RoutingGame:
    """One player routes all trips, or those made at a result, and so reaches the system optimum.

    It pays no charges, and values the time of all car units alike, which keeps its cost convex.
    """
    planner, nodes = RoutingGame.__new__(RoutingGame), zone_places(game.roads, game._vehicles)[1]
    for name in ("roads", "classes", "link_limits", "link_constraints", "_links", "_comm"):
        setattr(planner, name, getattr(game, name))
    planner.behavior, planner.charges = "nash", np.zeros(game._links)
    planner._curves = game._curves if trips_of is None else None
    planner._vehicles = [item._replace(worth=1.0, own_charges=None) for item in game._vehicles]
    groups = []
    for index, vehicles in enumerate(game._vehicles):
        trips = vehicles.trips
        if trips_of is not None:
            made = game.trips(trips_of, vehicle_class=index)
            start, end = np.nonzero(made - np.diag(made.diagonal()))
            trips = sparse.csr_array((made[start, end], (nodes[start], nodes[end])), trips.shape)
        groups.append(Group(index, 0, trips))
    planner._groups = groups
    planner._build()
    return planner
