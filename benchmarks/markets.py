"""Markets over many hours, with batteries and a binding emission cap."""

import os
import resource

from sparsegnep.networks import MarketGame

from . import peer_models
from .market_days import day_program, drawn_days, with_binding_cap
from .measures import public_grid, seconds, sizes, solved


def _capped(case, hours, firms, batteries, seed=0, **arguments):
    grid = public_grid(case)
    return grid, with_binding_cap(
        grid, drawn_days(grid, hours, firms, batteries, seed) | arguments, solved
    )


class DayBesidePiqp:
    """Our time includes building the game. PIQP gets its matrices for free.

    Its steps vary severalfold from day to day, and NaN stands for a day that it does not solve.
    """

    params = [sizes("118_ieee", "1354_pegase"), ["cournot", "competitive"], sizes(0, 1, 2)]
    param_names, timeout, unit = ["case", "behavior", "seed"], 1200, "ratio"

    def track_piqp_over_ours(self, case, behavior, seed):
        batteries = {"118_ieee": 10, "1354_pegase": 100}[case]
        grid, study = _capped(case, 24, 10, batteries, seed, behavior=behavior)
        program = day_program(grid, MarketGame(grid, **study).generator_firm, study)
        run, optima = peer_models.program_by_piqp(program), []
        theirs = seconds(lambda: optima.append(run()))
        if optima[0] is None:
            return float("nan")
        return theirs / seconds(lambda: solved(MarketGame(grid, **study)))


def _hours_of_case118(hours):
    """Under a cap for each hour that binds on a day."""
    grid, day = _capped("118_ieee", 24, 5, 10)
    study = day | drawn_days(grid, hours, 5, 10)
    study |= {"emissions": day["emissions"], "storage": day["storage"]}
    study["emission_cap"] *= hours / 24
    return seconds(lambda: solved(MarketGame(grid, **study)))


class ManyHours:
    timeout, unit = 600, "ratio"

    def track_week_over_day(self):
        return _hours_of_case118(7 * 24) / _hours_of_case118(24)


class Year:
    """8,760 hours of case118. One solve gives both figures."""

    timeout = 7200

    def setup_cache(self):
        if "SPARSEGNEP_SMALLEST" in os.environ:
            raise NotImplementedError("it has no small size")
        return _hours_of_case118(8760), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def track_seconds(self, figures):
        return figures[0]

    def track_peak_bytes(self, figures):
        return figures[1]
