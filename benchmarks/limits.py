"""Routing under shared limits that bind, and under heavy congestion."""

from dataclasses import replace

import numpy as np

import sparsegnep as sg
from sparsegnep.networks import MarketGame, RoutingGame, read_matpower

from .measures import ONE_CORE, _Solves, public_data, public_roads, seconds, sizes, solved

BEHAVIORS = ["nash", "wardrop"]
LEAST_FACTOR = {"Anaheim": 1.8897, "Winnipeg": 1965.0}  # by bisection, to 0.1%


def link_flows(roads, **arguments):
    game = RoutingGame(roads, **arguments)
    return game.link_flows(solved(game))


def tight_limits(roads, behavior):
    """On busy links that the system optimum relieves: a tenth of the way back from there."""
    free, best = link_flows(roads, behavior=behavior), link_flows(roads, fleets=[1.0])
    relieved = (best < 0.98 * free) & (free > np.median(free))
    return np.where(relieved, best + 0.1 * (free - best), np.inf)


def worst_error(game, result):
    """Of the gap to shortest paths under the tolls, the violations, and toll times slack."""
    flows, limited = game.link_flows(result), np.isfinite(game.link_limits)
    values, limits = [flows[limited]], [game.link_limits[limited]]
    for constraint in game.link_constraints:
        values.append(constraint.A @ flows)
        limits.append(constraint.ub)
    slack, limits = np.concatenate(limits) - np.concatenate(values), np.concatenate(limits)
    unearned = np.concatenate(result.multipliers[1:]) @ np.abs(slack) / game.total_cost(result)
    return max(abs(game.relative_gap(result)), np.max(-slack / limits), unearned)


class _Limited(_Solves):
    def track_worst_error(self, *parameters):
        return worst_error(self.game, solved(self.game))

    def track_time_over_that_without_limits(self, *parameters):
        free = RoutingGame(self.game.roads, behavior=self.game.behavior)
        return seconds(lambda: solved(self.game)) / seconds(lambda: solved(free), 2)


class TightLimits(_Limited):
    params = [
        sizes("friedrichshain-center", "Anaheim", "Barcelona", "Winnipeg", "ChicagoSketch"),
        BEHAVIORS,
    ]
    param_names = ["network", "behavior"]

    def setup(self, network, behavior):
        roads = public_roads(network)
        self.game = RoutingGame(roads, behavior=behavior, link_limits=tight_limits(roads, behavior))


class BarelyFeasible(_Limited):
    params, param_names = [sizes(*LEAST_FACTOR), BEHAVIORS], ["network", "behavior"]

    def setup(self, network, behavior):
        self.game, self.too_tight = (
            RoutingGame(public_roads(network), behavior=behavior, capacity_factor=factor)
            for factor in LEAST_FACTOR[network] * np.array([1.02, 0.98])
        )

    def time_refusal(self, network, behavior):
        result = sg.solve(self.too_tight, options=ONE_CORE)
        if result.status != "infeasible":
            raise RuntimeError(result.message)


class DistanceCap(_Limited):
    """Halfway between the equilibrium's total distance and the least possible."""

    params, param_names = [sizes("Anaheim", "Winnipeg"), BEHAVIORS], ["network", "behavior"]

    def setup(self, network, behavior):
        roads = public_roads(network)
        shortest = link_flows(replace(roads, free_flow_time=roads.length, b=0, fixed_cost=0))
        flows = 0.5 * (shortest + link_flows(roads, behavior=behavior))
        cap = sg.LinearConstraint(roads.length[None], ub=roads.length @ flows)
        self.game = RoutingGame(roads, behavior=behavior, link_constraints=cap)


class DoubledDemand(_Solves):
    params = [sizes("Anaheim", "Winnipeg", "ChicagoSketch"), BEHAVIORS]
    param_names = ["network", "behavior"]

    def setup(self, network, behavior):
        self.game = RoutingGame(public_roads(network).with_demand_scale(2), behavior=behavior)


class EqualGenerators(_Solves):
    def setup(self):
        self.game = MarketGame(read_matpower(public_data("matpower") / "case1354pegase.m"))
