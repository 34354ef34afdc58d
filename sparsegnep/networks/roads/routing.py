"""Routing games: origins and fleets that share congested roads."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Sparse, Vector
from sparsegnep.api import solve
from sparsegnep.games.constraints import Balances, LinearConstraint
from sparsegnep.games.game import (
    Game,
    LazyNames,
    Share,
    declare_separable,
    player_name,
    result_x,
    variable_players,
)
from sparsegnep.games.inputs import as_choice, as_number, as_vector
from sparsegnep.games.shifts import ShiftedGame
from sparsegnep.kernels.products import sums_by
from sparsegnep.networks.labels import AT_LIMIT
from sparsegnep.networks.roads.commodities import build_commodities
from sparsegnep.networks.roads.cost_gradient import total_cost_question
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.networks.roads.link_constraints import (
    as_link_constraints,
    on_variables,
    signed_prices,
)
from sparsegnep.networks.roads.marginal_costs import MarginalCosts
from sparsegnep.networks.roads.network import RoadNetwork, node_indices, node_names
from sparsegnep.networks.roads.reach import on_cycles
from sparsegnep.networks.roads.sharing import commodity_sizes, digest, own_players
from sparsegnep.networks.roads.skims import skim, zones_and_nodes
from sparsegnep.networks.roads.trips import TripNames, trips_by_class
from sparsegnep.problem.patterns import read_only
from sparsegnep.problem.tallies import Tallies
from sparsegnep.ranks.across import Across
from sparsegnep.ranks.team import as_communicator
from sparsegnep.sensitivity.derivative import Question
from sparsegnep.solver.result import Result


class RoutingGame(Game):
    """Traffic that chooses its routes on congested roads.

    The players are the fleets, then the origins of the remaining traffic, ascending.

    Args:
        roads: The network and its trips.
        behavior: With "nash" each origin minimises the total cost of its trips. With "wardrop" each
            driver takes a cheapest route.
        capacity_factor: A shared limit on each link's flow, as a multiple of its capacity.
        fleets: Players who each minimise their total cost. A fleet is a share of every trip, or
            (origin, destination, demand) of its own on top of the network's trips.
        link_limits: A shared limit on each link's flow; infinite for none.
        link_constraints: Shared LinearConstraints with a column per link, such as cordons.
        charges: What a unit of flow pays on each link. They are left out of `total_cost`.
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
        comm: Any = None,
    ) -> None:
        if not isinstance(roads, RoadNetwork):
            raise ValueError(f"roads must be a RoadNetwork, not {type(roads).__name__}")
        self.roads, self.behavior = roads, as_choice(behavior, "behavior", ("nash", "wardrop"))
        self._links, self._comm = len(roads.tail), as_communicator(comm)
        self._classes = trips_by_class(roads, () if fleets is None else fleets)
        self.link_limits = self._limits(capacity_factor, link_limits)
        self.link_constraints = as_link_constraints(link_constraints, self._links)
        self.charges = _as_charges(charges, self._links)
        self._build()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"charges": np.zeros(state["_links"])} | state)
        if "link_constraints" not in state:  # pickled by a release with other insides
            self.link_constraints = ()
            self._build()

    def _build(self) -> None:
        roads, behavior = self.roads, self.behavior
        self._link_costs, self._fleets = LinkCosts(roads), len(self._classes) - 1
        starts = [np.flatnonzero(np.diff(trips.indptr)) for trips in self._classes]
        source = np.concatenate(starts)
        trips = sparse.vstack(
            [trips[rows] for trips, rows in zip(self._classes, starts, strict=True)], format="csr"
        )
        commodities_per_player = [len(rows) for rows in starts[:-1]] + [1] * len(starts[-1])
        players = np.arange(len(commodities_per_player))
        owner, graph, self._first_variable = (
            np.repeat(players, commodities_per_player),
            self._graph(),
            0,
        )
        if self._comm:
            sizes = np.bincount(owner, commodity_sizes(*graph, source, trips))
            share = own_players(sizes, self._comm.rank, self._comm.size)
            players, self._first_variable = players[share], int(sizes[: share.start].sum())
            own = np.isin(owner, players)
            source, trips, owner = source[own], trips[own], owner[own] - share.start
        fleets = players[players < self._fleets]
        origins, names = starts[-1][players[len(fleets) :] - self._fleets], node_names(roads)
        self.origins = roads.nodes[origins]
        self._commodities, self._owner = build_commodities(*graph, source, trips), owner
        sizes = np.bincount(owner, self._commodities.counts).astype(int)
        self._marginal = self._marginal_costs(fleets, sizes)
        own_costs = type(self).gradient is RoutingGame.gradient  # a subclass may have others
        super().__init__(
            sizes,
            lb=0.0,
            constraints=self._constraints(names[source], names),
            aggregate=self._marginal.totals,
            convex=True,
            price_takers=(players >= self._fleets) & (behavior == "wardrop"),
            player_names=[f"fleet {index + 1}" for index in fleets]
            + [f"origin {origin}" for origin in names[origins]],
            affine=self._link_costs.affine and own_costs,
        )
        if own_costs:
            declare_separable(self, self._marginal.of)

    def with_charges(self, charges: Any) -> "RoutingGame":
        """Returns the same game under other `charges`, one per link, without building it again."""
        game = copy(self)
        game.charges = _as_charges(charges, self._links)
        game._marginal = self._marginal.under(game.charges)
        if type(self).gradient is RoutingGame.gradient:
            declare_separable(game, game._marginal.of)
        return game

    def _graph(self) -> tuple[Vector, Vector, Vector]:
        """The links' ends, and the nodes that may be passed."""
        roads = self.roads
        tail, head = (node_indices(roads, getattr(roads, end), end) for end in ("tail", "head"))
        return tail, head, ~np.isin(roads.nodes, roads.no_through)

    def _share(self) -> Share | None:
        if type(self).gradient is not RoutingGame.gradient:
            return None
        roads, behavior = self.roads, [self.behavior == "nash"]
        delays = roads.free_flow_time, roads.capacity, roads.b, roads.power, roads.fixed_cost
        rows = [part for item in self.link_constraints for part in (item.A, item.lb, item.ub)]
        data = *self._graph(), *delays, *self._classes, behavior, self.link_limits, *rows
        data += (self.charges,) * bool(self.charges.any())
        return Share(digest(data), self._first_variable)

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

    def _marginal_costs(self, fleets: Vector, sizes: Vector) -> MarginalCosts:
        link, totals = self._commodities.link, (self._fleets + 1) * self._links
        fleet = np.repeat(fleets.astype(np.int32) + 1, sizes[: len(fleets)])
        fleet_total = fleet * self._links + link[: len(fleet)]
        tallies, is_nash = Tallies(link, fleet_total, totals), self.behavior == "nash"
        return MarginalCosts(self._link_costs, tallies, is_nash, None).under(self.charges)

    def _constraints(self, origin: Vector, nodes: Vector) -> list[LinearConstraint]:
        flows, roads = self._commodities, self.roads
        names = TripNames(origin, nodes, flows.row_counts, flows.row_node, flows.arrivals)
        owner = np.repeat(self._owner.astype(np.int32), flows.row_counts)
        constraints: list[LinearConstraint] = [
            Balances(flows.tail_row, flows.head_row, flows.arrivals, owner, names)
        ]
        self._limited = limited = np.flatnonzero(np.isfinite(self.link_limits))
        if not (limited.size or self.link_constraints):
            return constraints
        totals = self._marginal.totals.matrix().tocsr()[: self._links]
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
        link, player = (
            self._commodities.link[index],
            np.searchsorted(np.cumsum(self.sizes), index, side="right"),
        )
        ends = f"{self.roads.tail[link]} -> {self.roads.head[link]}"
        return f"the flow of {player_name(self, int(player))} on link {ends}"

    def gradient(self, x: Vector, y: Vector) -> Any:
        return self._marginal.gradient(x, y)

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self._marginal.jacobian(x, y)

    def costs(self, x: Vector, y: Vector) -> Any:
        cost = self._marginal.with_charges(self._link_costs(y[: self._links])[0])
        paid = cost[self._commodities.link]
        paid *= x
        return np.add.reduceat(paid, np.cumsum(self.sizes) - self.sizes)

    def _flows(self, x: Vector) -> Vector:
        free = self._link_costs.free & (self.charges == 0)
        for constraint in self.link_constraints:  # which may need the flow that circles
            free[constraint.A.indices] = False
        free = on_cycles(*self._graph(), free)
        return self._commodities.without_free_cycles(x, free) if free.any() else x

    def _own_link_flows(self, x: Vector) -> Vector:
        return sums_by(self._commodities.link, self._flows(x), self._links)

    def _common_totals(self, x: Vector, across: Across) -> Vector:
        """The link flows, then the aggregates."""
        return across.total(np.append(self._own_link_flows(x), self._marginal.totals @ x))

    def _y(self, result: Result) -> Vector:
        x = result_x(self, result)
        return self._marginal.totals @ x if result.totals is None else result.totals[self._links :]

    def _over_ranks(self, number: float) -> float:
        return float(sum(self._comm.allgather(number)) if self._comm else number)

    def link_flows(self, result: Result) -> Vector:
        """Returns the total flow on each link at `result`, in the network's order."""
        x = result_x(self, result)
        if result.totals is not None:
            return result.totals[: self._links].copy()
        return self._own_link_flows(x)

    def player_flows(self, result: Result) -> Sparse:
        """Returns the flows at `result` as a sparse array, players x links."""
        places = (variable_players(self), self._commodities.link)
        flows = self._flows(result_x(self, result))
        return sparse.csr_array((flows, places), shape=(len(self.sizes), self._links))

    def _totals(self, result: Result) -> Vector:
        return self._y(result)[: self._links]

    def link_costs(self, result: Result) -> Vector:
        """Returns each link's cost at its flow in `result`, without `tolls` or `charges`."""
        return self._link_costs(self._totals(result))[0].copy()

    def total_cost(self, result: Result) -> float:
        """Returns the sum of flow times link cost at `result`. Tolls and charges are left out."""
        return float(self._totals(result) @ self.link_costs(result))

    @property
    def zones(self) -> Vector:
        """The labels of the zones, ascending: those of the network, and all ends of trips."""
        return zones_and_nodes(self.roads, _all_trips(self))[0]

    def skims(self, result: Result, along: Any = None) -> Vector:
        """The cost of the cheapest route between each pair of zones.

        Routes are compared by what a driver pays: `link_costs`, with `charges` and `tolls`.

        Args:
            result: A result of this game.
            along: A value per link to add up on those routes instead, such as `roads.length`.

        Returns:
            An array, origins x destinations, both in the order of `zones`. It is 0 within a
            zone, and infinite where there is no route.
        """
        paid = self.link_costs(result) + self.charges + self.tolls(result)
        if not np.isfinite(paid).all():
            raise ValueError(f"result is '{result.status}', and has no costs of links")
        paid[self.link_limits == 0] = np.inf  # any high toll would close them
        along = paid if along is None else as_vector(along, self._links, "along")
        return skim(*self._graph(), zones_and_nodes(self.roads, _all_trips(self))[1], paid, along)

    def total_cost_gradient(self, result: Result) -> Vector:
        """Returns the derivative of `total_cost` by each link's charge, at a solved `result`.

        It counts how the equilibrium follows. A RuntimeWarning tells where it is one-sided.
        """
        game = ShiftedGame(self, result)
        return np.asarray(game.answer(cost_question(self, game), "the total cost")[0])

    def beckmann_objective(self, result: Result) -> float:
        """Returns the links' cost integrals plus charges at `result`, which Wardrop minimises."""
        flows = self._totals(result)
        return float(self._link_costs.integral(flows).sum() + self.charges @ flows)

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
        tolls = self.tolls(result)[flows.link] / (
            1.0 if result.weights is None else result.weights[player]
        )
        marginal = self.gradient(x, self._y(result)) + tolls
        wasted = np.bincount(player, marginal * x)
        wasted -= np.bincount(self._owner, flows.least_costs(marginal, x, result.multipliers[0]))
        return wasted, np.bincount(player, np.abs(marginal) * x)

    def player_gaps(self, result: Result) -> Vector:
        """Returns the share of its marginal costs at `result` that each player could save.

        It would do so on shortest paths under those costs and the tolls. At an equilibrium it is 0.
        """
        wasted, paid = self._wasted_and_paid(result)
        total = max(self._over_ranks(paid.sum()), TINY)
        return np.asarray(wasted / np.where(wasted < paid, paid, total))

    def relative_gap(self, result: Result) -> float:
        """Returns what `player_gaps` does for `result`, but for all players together."""
        wasted, paid = self._wasted_and_paid(result)
        return self._over_ranks(wasted.sum()) / max(self._over_ranks(paid.sum()), TINY)

    def price_of_anarchy(self, result: Result) -> float:
        """Returns the total cost at `result` over the least possible, which takes another solve."""
        planner = planners_game(self)
        optimum = solve(planner, options=replace(result.options, zeta=None))
        if not optimum.success:
            raise RuntimeError(f"the system optimum was not found: {optimum.message}")
        least = planner.total_cost(optimum)
        return self.total_cost(result) / least if least else 1.0


def _as_charges(charges: Any, links: int) -> Vector:
    return read_only(as_vector(0 if charges is None else charges, links, "charges"))


def _all_trips(game: RoutingGame) -> Sparse:
    return sum(game._classes[1:], game._classes[0])


def cost_question(game: RoutingGame, solved: ShiftedGame) -> Question:
    """How its total cost moves with the charges."""
    return total_cost_question(solved, game._marginal)


def planners_game(game: RoutingGame) -> RoutingGame:
    """One player routes all trips, without charges, and so reaches the system optimum."""
    trips, nodes = sparse.coo_array(_all_trips(game)), game.roads.nodes
    roads = replace(
        game.roads, origin=nodes[trips.row], destination=nodes[trips.col], demand=trips.data
    )
    return RoutingGame(
        roads,
        fleets=[1.0],
        link_limits=game.link_limits,
        link_constraints=game.link_constraints,
        comm=game._comm,
    )
