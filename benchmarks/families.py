"""The gallery's families, their growth, and the choice of linear solver."""

import time

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.linalg.cholmod import cholmod_problem

from .measures import _Solves, auto_over_best_forced, seconds_per_solve, sizes, solved

FAMILIES = {
    "rates": gallery.rate_allocation,
    "cournot": lambda n: gallery.cournot_markets(n // 5),
    "lattice": lambda n: gallery.lattice_game([round(n**0.5)] * 2),
    "planted": lambda n: gallery.planted_game(n // 4).game,
}


class Families(_Solves):
    params = [["cournot", "lattice", "planted"], sizes(10**4, 10**5, 10**6)]
    param_names = ["family", "variables"]

    def setup(self, family, variables):
        self.game = FAMILIES[family](variables)


class Ratios:
    params, param_names, timeout, unit = [list(FAMILIES)], ["family"], 3600, "ratio"

    def track_time_of_1e6_over_1e5(self, family):
        large, small = (seconds_per_solve(FAMILIES[family](n), 600) for n in (10**6, 10**5))
        return large / small

    def track_auto_over_best_forced(self, family):
        return auto_over_best_forced(FAMILIES[family](10**5))


def _direct_step(game, backend):
    """Seconds per iteration, from the second one, since whole direct solves take too long."""
    times = []
    options = sg.Options(threads=1, backend=backend)
    sg.solve(
        game,
        linear_solver="direct",
        options=options,
        max_iter=2,
        callback=lambda step: times.append(time.perf_counter()),
    )
    return times[1] - times[0]


class Cube:
    timeout, unit = 3600, "ratio"

    def setup(self):
        if cholmod_problem():
            raise NotImplementedError(cholmod_problem())

    def track_cholmod_over_pyamg_per_iteration(self):
        """125,000 players. So little skew lets CHOLMOD apply, the best direct case."""
        game = gallery.lattice_game((50, 50, 50), skew=0.04)
        result = solved(game)
        return _direct_step(game, "cholmod") / (result.seconds["total"] / result.iterations)

    def track_cholmod_over_supernodal_per_iteration(self):
        game = gallery.lattice_game((30, 30, 30), skew=0)
        return _direct_step(game, "cholmod") / _direct_step(game, "supernodal")

    def track_qdldl_over_supernodal_per_iteration(self):
        game = gallery.lattice_game((30, 30, 30), skew=0)
        return _direct_step(game, "qdldl") / _direct_step(game, "supernodal")
