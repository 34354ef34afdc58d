"""Derivatives, warm starts and searches, each beside a cold solve in the same run."""

import warnings

import numpy as np
from scipy import sparse

import sparsegnep as sg
from benchmarks.limits import BEHAVIORS
from benchmarks.measures import ONE_CORE, public_roads, seconds, sizes, solved
from sparsegnep import gallery
from sparsegnep.networks import RoutingGame, best_charges

STEP = 1e-6  # minutes; a longer one brings other routes into use


def quietly(function, *arguments, **keywords):
    """Without the warnings of kinks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return function(*arguments, **keywords)


class Charges:
    params, param_names = [sizes("SiouxFalls", "ChicagoSketch"), BEHAVIORS], ["network", "behavior"]
    timeout = 600

    def setup(self, network, behavior):
        self.game = RoutingGame(public_roads(network), behavior=behavior)
        self.result = solved(self.game)

    def gradient(self):
        return quietly(self.game.total_cost_gradient, self.result)

    def track_gradient_over_solve(self, network, behavior):
        return seconds(self.gradient, 3) / seconds(lambda: solved(self.game), 3)

    def track_error_against_differences(self, network, behavior):
        """The worst of three random directions."""
        gradient, errors = self.gradient(), []
        for direction in np.random.default_rng(0).uniform(-1, 1, (3, len(gradient))):
            games = [self.game.with_charges(sign * STEP * direction) for sign in (1, -1)]
            high, low = (game.total_cost(sg.solve(game, tol=1e-12)) for game in games)
            errors.append(abs((high - low) / (2 * STEP) / (gradient @ direction) - 1))
        return max(errors)

    def track_warm_over_cold_iterations(self, network, behavior):
        """After all charges have risen by 1%."""
        times = self.game.roads.free_flow_time
        charges = np.random.default_rng(0).uniform(0, 0.5, len(times)) * times
        before, after = (self.game.with_charges(factor * charges) for factor in (1, 1.01))
        return sg.solve(after, solved(before)).iterations / solved(after).iterations


class BestCharges:
    timeout = 600

    def track_share_of_the_way_to_the_optimum(self):
        """On all links of Sioux Falls."""
        best = best_charges(public_roads("SiouxFalls"), behavior="wardrop", verbose=False)
        return (best.history[0] - best.value) / (best.history[0] - 7194256.05)

    def track_seconds_for_fifty_links(self):
        """The most loaded of Anaheim."""
        roads = public_roads("Anaheim")
        game = RoutingGame(roads, behavior="wardrop")
        links = np.argsort(-game.link_flows(solved(game)) / roads.capacity)[:50]
        arguments = {"behavior": "wardrop", "verbose": False, "options": ONE_CORE}
        return seconds(lambda: best_charges(roads, links, **arguments))


class LargeGames:
    params = [sizes(10_000, 1_000_000), ["rates", "cournot", "lattice"]]
    param_names, timeout = ["variables", "game"], 600

    def setup(self, variables, game):
        self.game = {
            "rates": lambda: gallery.rate_allocation(variables),
            "cournot": lambda: gallery.cournot_markets(variables // 5),
            "lattice": lambda: gallery.lattice_game([round(variables**0.5)] * 2),
        }[game]()
        self.result = solved(self.game)

    def track_derivative_over_solve(self, variables, game):
        """Of the sum of x, by each entry of the gradient."""
        size = len(self.result.x)
        arguments, shifts = (self.game, self.result, np.ones(size)), sparse.eye_array(size)
        taken = seconds(lambda: quietly(sg.analysis.derivative, *arguments, gradient=shifts))
        return taken / seconds(lambda: solved(self.game))
