"""Routing games, markets and sweeps."""

import os
import resource
import tempfile
import time
from dataclasses import replace

import numpy as np

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.batch import run_sweep
from sparsegnep.networks import MarketGame, RoutingGame, VehicleClass

from .measures import (
    ONE_CORE,
    _Solves,
    chicago_regional,
    public_grid,
    public_roads,
    seconds,
    sizes,
    solved,
)


class GeneratedRoads(_Solves):
    params, param_names = [sizes(10, 18, 35), ["nash", "wardrop"]], ["side", "behavior"]

    def setup(self, side, behavior):
        self.game = RoutingGame(gallery.road_network(side, zones=3 * side), behavior=behavior)


class PublicRoads(_Solves):
    params = [
        sizes("SiouxFalls", "Anaheim", "Barcelona", "Winnipeg", "ChicagoSketch"),
        ["nash", "wardrop"],
    ]
    param_names = ["network", "behavior"]

    def setup(self, network, behavior):
        self.game = RoutingGame(public_roads(network), behavior=behavior)


class Berlin(_Solves):
    repeat = 1

    def setup(self):
        if "SPARSEGNEP_SMALLEST" in os.environ:
            raise NotImplementedError("it has no small size")
        self.game = RoutingGame(public_roads("berlin-center"))


class CongestedCities(_Solves):
    params, param_names = [["Hessen", "Austin"], ["nash", "wardrop"]], ["network", "behavior"]
    repeat = 1

    def setup(self, network, behavior):
        if "SPARSEGNEP_SMALLEST" in os.environ:
            raise NotImplementedError("they have no small size")
        self.game = RoutingGame(public_roads(network), behavior=behavior)


class ChicagoRegional:
    """67 million variables. One solve gives all figures."""

    timeout = 3600

    def setup_cache(self):
        if "SPARSEGNEP_SMALLEST" in os.environ:
            raise NotImplementedError("it has no small size")
        roads, started = chicago_regional(), time.perf_counter()
        result = solved(game := RoutingGame(roads), tol=1e-6)
        elapsed, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
        return elapsed, 1024 * peak.ru_maxrss, game.relative_gap(result)

    def track_seconds(self, figures):
        return figures[0]

    def track_peak_bytes(self, figures):
        return figures[1]

    def track_relative_gap(self, figures):
        return figures[2]


class WorkingSets:
    params, param_names = [sizes("Anaheim", "Winnipeg", "ChicagoSketch")], ["network"]
    timeout, unit = 1200, "ratio"

    def setup(self, network):
        self.game = RoutingGame(public_roads(network))

    def track_whole_game_over_working_set(self, network):
        whole = replace(ONE_CORE, working_set=False)
        return seconds(lambda: solved(self.game, options=whole)) / seconds(
            lambda: solved(self.game), 2
        )


class Markets(_Solves):
    params = [sizes("118_ieee", "1354_pegase", "9241_pegase"), ["cournot", "competitive"]]
    param_names = ["case", "behavior"]

    def setup(self, case, behavior):
        self.game = MarketGame(public_grid(case), behavior=behavior)


class Anaheim:
    timeout, unit = 600, "ratio"

    def setup(self):
        self.roads = public_roads("Anaheim")

    def track_quadratic_over_routing_game(self):
        game = RoutingGame(replace(self.roads, power=1))
        zero = np.zeros(len(game.lb))
        y = game._aggregates(zero)
        (Q, U), c = game.jacobian(zero, y), game.gradient(zero, y)
        twin = sg.QuadraticGame(
            game.sizes, Q, c, lb=0, constraints=game.constraints, aggregate=(U, game._aggregate)
        )
        return seconds(lambda: solved(twin), 5) / seconds(lambda: solved(game), 5)

    def track_verify_over_solve(self):
        game = RoutingGame(self.roads)
        x = solved(game).x
        return seconds(lambda: sg.verify(game, x), 3) / seconds(lambda: solved(game), 3)


class TwoCores:
    timeout, unit = 1200, "ratio"

    def track_sweep_speed_up(self):
        """Cases of 31,000 variables, the size of Anaheim."""
        spec = {"kind": "demo", "base": {"side": 15, "zones": 37}, "grid": {"seed": range(48)}}

        def sweep(workers):
            with tempfile.TemporaryDirectory() as out:
                run_sweep(spec, out, workers=workers)

        return seconds(lambda: sweep(1)) / seconds(lambda: sweep(2))


class TollStudies:
    """Three classes, and elastic demand, against one class with fixed trips."""

    params = [sizes("Anaheim", "ChicagoSketch"), ["nash", "wardrop"]]
    param_names, timeout, unit = ["network", "behavior"], 600, "ratio"

    def setup(self, network, behavior):
        self.roads = public_roads(network)
        self.base = RoutingGame(self.roads, behavior=behavior)
        self.skims = self.base.skims(solved(self.base))
        is_charged = np.random.default_rng(0).random(len(self.roads.tail)) < 0.1
        self.charges = 2.0 * is_charged

    def _over_the_base(self, roads, **arguments):
        game = RoutingGame(roads, behavior=self.base.behavior, charges=self.charges, **arguments)
        solved(game)
        return seconds(lambda: solved(game)) / seconds(lambda: solved(self.base))

    def track_three_classes_over_one(self, network, behavior):
        roads = self.roads
        vans, lorries = ((roads.origin, roads.destination, s * roads.demand) for s in (0.15, 0.08))
        classes = [
            VehicleClass("van", vans, pce=1.3, value_of_time=2),
            VehicleClass("lorry", lorries, pce=2.5, value_of_time=1.5, charges=5 * self.charges),
        ]
        return self._over_the_base(roads.with_demand_scale(0.6), classes=classes)

    def track_elastic_over_fixed(self, network, behavior):
        return self._over_the_base(self.roads, elasticity=0.6, reference_costs=self.skims)
