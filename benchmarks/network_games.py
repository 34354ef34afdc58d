"""The gallery's games on irregular networks. Two benchmarks include the Model's set-up.

Those are `NetworkPeers` and `NetworkModels`.
"""

import time
from functools import partial

import numpy as np
from scipy import sparse, spatial

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.gallery.networks import drawn
from sparsegnep.gallery.networks.graphs import adding_at

from .measures import (
    ONE_CORE,
    _Solves,
    auto_over_best_forced,
    seconds,
    seconds_per_solve,
    sizes,
    solved,
)
from .peers import QP, measure, network_case
from .potentials import PROGRAMS

SEED, CAP = 1, 60  # the solver was tuned on seed 0; seconds that a peer gets


def differentiated(name, size):
    model = gallery.network_game(name, size, seed=SEED)
    model._as_game()
    return model


class NetworkGames(_Solves):
    params, param_names = [gallery.NETWORK_GAMES, sizes(10**3, 10**5)], ["game", "variables"]

    def setup(self, game, variables):
        self.game = differentiated(game, variables)


class NetworkPeers:
    params, param_names, timeout, unit = [list(PROGRAMS)], ["game"], 3600, "ratio"

    def track_faster_peer_over_ours(self, game):
        case = partial(network_case, game, 10**5, SEED)
        ours, optimum = measure(case, "sparsegnep", self.timeout)
        runs = [measure(case, peer, CAP) for peer in QP]
        for _, theirs in runs:
            if theirs is not None and abs(theirs - optimum) > 1e-6 * abs(optimum):
                raise RuntimeError(f"our optimum is {optimum}, and a peer's {theirs}")
        return min(CAP if theirs is None else elapsed for elapsed, theirs in runs) / ours


class NetworkChoice:
    params, param_names, timeout, unit = [gallery.NETWORK_GAMES], ["game"], 3600, "ratio"

    def track_auto_over_best_forced(self, game):
        return auto_over_best_forced(differentiated(game, 10**5))


class NetworkGrowth:
    params, param_names = [["feeder", "gas_seasons", "supply_chain"]], ["game"]
    timeout = 3600

    def track_time_of_1e6_over_1e5(self, game):
        small, large = (seconds_per_solve(differentiated(game, n), 900, 2) for n in (10**5, 10**6))
        return large / small

    def peakmem_1e6(self, game):
        solved(differentiated(game, 10**6))


class NetworkModels:
    """From the formulas to the answer, and again after a change of the data."""

    params = [gallery.NETWORK_GAMES, sizes(10**3, 10**5, 10**6)]
    param_names, timeout, unit = ["game", "variables"], 3600, "ratio"

    def setup(self, game, variables):
        solved(gallery.network_game("access_tree", 10**5))  # which loads the kernels
        instance, started = drawn(game, variables, SEED), time.perf_counter()
        self.model = instance.model()
        self.model._as_game()
        self.set_up = time.perf_counter() - started
        self.result = solved(self.model)
        self.solve = self.result.seconds["total"]

    def track_set_up_over_solve(self, game, variables):
        return self.set_up / self.solve

    def track_verify_over_solve(self, game, variables):
        def accepts(variational):
            assert sg.verify(self.model, self.result, variational=variational)

        return max(seconds(partial(accepts, flag)) for flag in (False, True)) / self.solve

    def track_second_solve_over_first(self, game, variables):
        rng = np.random.default_rng(SEED)
        for item in self.model._draft.formulas.parameters:
            values = self.model.value(self.result, item.symbol)
            if len(np.unique(values)) > 2:  # signs and masks stay
                self.model.set(item.symbol, values * rng.uniform(0.99, 1.01, values.shape))
        again = solved(self.model, x0=self.result)
        return again.seconds["total"] / (self.set_up + self.solve)


def planar_game(skew, size=10**5):
    """Neighbours on a Delaunay graph pull at each other; with `skew`, one more than the other."""
    rng = np.random.default_rng(SEED)
    starts, other = spatial.Delaunay(rng.random((size, 2))).vertex_neighbor_vertices
    own = np.arange(size).repeat(np.diff(starts))
    pull = sparse.diags_array(1 + skew * np.sign(own - other))
    ends = adding_at(own, size), adding_at(other, size)
    Q = ends[0] @ pull @ (ends[0] - ends[1]).T + sparse.diags_array(0.02 + skew * np.diff(starts))
    return sg.QuadraticGame(np.ones(size, dtype=int), Q, rng.normal(0, 1, size), lb=0)


class WithoutPotential:
    timeout, unit = 600, "ratio"

    def track_lu_over_ldl(self):
        """The time in factorisations and their solves, per iteration."""

        def per_step(skew, name):
            game = planar_game(skew)
            results = [sg.solve(game, linear_solver="direct", options=ONE_CORE) for _ in range(3)]
            assert results[0].success
            assert results[0].linear_solver.endswith(name)
            phases = "factorization", "linear solves"
            least = min(sum(result.seconds[phase] for phase in phases) for result in results)
            return least / results[0].iterations

        return per_step(0.5, "supernodal lu") / per_step(0.0, "supernodal ldl")
